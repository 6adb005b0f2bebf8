"""Problems as Pyomo blocks, Pyomo models as formulations, and the solver plugins.

Importing this package registers the plugins.
"""

from pyomo_tipa.modeling.plugins.highs_miqp import HighsMiqpSolver
from pyomo_tipa.modeling.plugins.legacy import register
from pyomo_tipa.modeling.plugins.plugin import TipaSolver

register("tipa", TipaSolver, doc="On/off control of linear systems, and convex MIQPs")
register("highs_miqp", HighsMiqpSolver, doc="Branch and bound for convex MIQPs, on HiGHS")
