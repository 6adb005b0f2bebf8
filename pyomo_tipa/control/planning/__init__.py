"""The search of one step: by a prepared beam where that applies, and else by the solver."""
