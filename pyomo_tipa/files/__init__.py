"""Reading problems and their data, and saving results. Nothing is pickled or executed."""

from pyomo_tipa.files.by_step import write_outputs
from pyomo_tipa.files.controllers import read_controller, write_controller
from pyomo_tipa.files.matrices import read_matrix, read_system
from pyomo_tipa.files.meshes import read_mesh
from pyomo_tipa.files.paraview import write_states
from pyomo_tipa.files.problem_file import read_options, read_problem
from pyomo_tipa.files.reductions import read_reduction, write_reduction
from pyomo_tipa.files.results import read_result, write_result
from pyomo_tipa.files.schedule import read_schedule, write_schedule
from pyomo_tipa.files.tables.series import read_readings, read_series

__all__ = [
    "read_controller",
    "read_matrix",
    "read_mesh",
    "read_options",
    "read_problem",
    "read_readings",
    "read_reduction",
    "read_result",
    "read_schedule",
    "read_series",
    "read_system",
    "write_controller",
    "write_outputs",
    "write_reduction",
    "write_result",
    "write_schedule",
    "write_states",
]
