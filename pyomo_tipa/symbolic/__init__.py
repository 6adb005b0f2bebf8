"""Nonlinear expressions: written in Pyomo, differentiated and evaluated by CasADi."""
