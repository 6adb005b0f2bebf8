"""Problems as Pyomo blocks, Pyomo models as formulations, and the solver plugins."""
