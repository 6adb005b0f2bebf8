"""Nonlinear dynamics: the semilinear heat problem, and five small cases in plain Pyomo."""
