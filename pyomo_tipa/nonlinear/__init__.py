"""Nonlinear dynamics: simulated in full to judge a point, and linearised to find a better one."""
