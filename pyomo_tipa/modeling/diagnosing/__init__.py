"""Conflicts and compromises, for problems and for Pyomo models."""
