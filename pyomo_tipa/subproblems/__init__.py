"""What the methods ask of a program with some variables fixed or relaxed."""
