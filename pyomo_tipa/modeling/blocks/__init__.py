"""A problem as Pyomo components."""
