"""Simulated annealing on the binaries of a dense program."""
