"""The solvers in Pyomo's two interfaces."""
