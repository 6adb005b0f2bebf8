"""The interior point method and its Newton solvers."""
