"""Why a formulation has no feasible point, and which point comes nearest."""
