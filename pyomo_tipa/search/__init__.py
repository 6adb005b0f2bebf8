"""The searches for binary points: beam, annealing, neighbourhoods and their portfolio."""
