"""On/off control of time-dependent PDEs, as a Pyomo solver."""
