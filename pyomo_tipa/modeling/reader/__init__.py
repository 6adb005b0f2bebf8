"""A Pyomo model as a formulation."""
