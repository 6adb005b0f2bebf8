"""Plain data: the linear system, the time scheme, the target and the rules."""
