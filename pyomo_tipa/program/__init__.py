"""The formulation, the program that every algorithm sees, and their objectives."""
