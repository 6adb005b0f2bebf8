"""On/off control of time-dependent PDEs, as a Pyomo solver.

Importing the package registers `SolverFactory("tipa")` and `SolverFactory("highs_miqp")`. The
public names are listed in `__init__.pyi`, and are imported when they are first used.
"""

import lazy_loader

import pyomo_tipa.modeling
import pyomo_tipa.moved  # noqa: F401

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
