"""Finding the states among a plain model's columns, and their order in time."""
