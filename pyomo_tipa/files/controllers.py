"""A controller's memory as strict JSON, and the way back."""

from pyomo_tipa.control.controller import Controller
from pyomo_tipa.control.stored import StoredController, restored, stored
from pyomo_tipa.errors import InputError
from pyomo_tipa.files.atomic import replacing
from pyomo_tipa.files.results import parse_stored, to_json
from pyomo_tipa.files.text import MIB, PathLike, located, read_text, require_shallow
from pyomo_tipa.files.versions import stamp
from pyomo_tipa.problem.problem import Problem

# A forecast of the loads on a large mesh is the bulk.
MOST_BYTES = 1024 * MIB


def write_controller(path: PathLike, controller: Controller) -> None:
    """Save all that a controller carries from step to step, with its arguments and forecasts."""
    if not isinstance(controller, Controller):
        raise InputError(f"controller must be a Controller, not {type(controller).__name__}.")
    text = to_json(stamp("controller") | stored(controller))
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def read_controller(path: PathLike, problem: Problem) -> Controller:
    """A controller that goes on where the saved one was. `problem` is the one it was made for."""
    text = read_text(path, MOST_BYTES)
    require_shallow(text, path)
    with located(path):
        return restored(parse_stored(text, "controller", StoredController), problem)
