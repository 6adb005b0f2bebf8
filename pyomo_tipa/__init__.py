"""On/off control of time-dependent PDEs, as a Pyomo solver."""

from pyomo_tipa.modeling.access import get_control, get_states, set_control, set_parameters
from pyomo_tipa.modeling.block import build_model, control_block

__all__ = [
    "build_model",
    "control_block",
    "get_control",
    "get_states",
    "set_control",
    "set_parameters",
]
