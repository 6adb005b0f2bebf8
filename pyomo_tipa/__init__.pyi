"""The public names. Whatever is listed here keeps working in every later release."""

from . import files, plots
from .answers.finer import check_steps
from .answers.prediction import predict
from .answers.summary import summarize
from .answers.survey import survey
from .answers.thermostat import thermostat
from .comparison.compare import Entry, compare
from .comparison.table import Comparison
from .control.controller import Controller
from .errors import InputError, LimitError, NumericalError, TipaError, UnsupportedModelError
from .fem.mesh import Mesh
from .fem.mesh_problem import mesh_problem
from .fem.square import convection_diffusion, poisson
from .modeling.blocks.access import get_control, get_states, set_control, set_parameters
from .modeling.blocks.block import build_model, control_block
from .modeling.blocks.condensed import build_condensed_model
from .modeling.diagnosing.api import find_conflict, solve_least_violating
from .problem.outputs import SoftBand
from .problem.problem import Problem
from .problem.rules import (
    Available,
    Forbidden,
    Knapsack,
    MaxSwitches,
    MaxUp,
    MinDown,
    MinUp,
    OnTime,
    PeakPower,
    RunningCost,
    SwitchingCost,
    Tariff,
)
from .problem.stepping import simulate
from .problem.system import LinearSystem
from .program.formulate import evaluate
from .reduction.truncation import Reduction, hankel_singular_values, reduce_problem, reduce_system
from .solver.api import solve, solve_targets
from .solver.result import Result, Status

__all__ = [
    "Available",
    "Comparison",
    "Controller",
    "Entry",
    "Forbidden",
    "InputError",
    "Knapsack",
    "LimitError",
    "LinearSystem",
    "MaxSwitches",
    "MaxUp",
    "Mesh",
    "MinDown",
    "MinUp",
    "NumericalError",
    "OnTime",
    "PeakPower",
    "Problem",
    "Reduction",
    "Result",
    "RunningCost",
    "SoftBand",
    "Status",
    "SwitchingCost",
    "Tariff",
    "TipaError",
    "UnsupportedModelError",
    "build_condensed_model",
    "build_model",
    "check_steps",
    "compare",
    "control_block",
    "convection_diffusion",
    "evaluate",
    "files",
    "find_conflict",
    "get_control",
    "get_states",
    "hankel_singular_values",
    "mesh_problem",
    "plots",
    "poisson",
    "predict",
    "reduce_problem",
    "reduce_system",
    "set_control",
    "set_parameters",
    "simulate",
    "solve",
    "solve_least_violating",
    "solve_targets",
    "summarize",
    "survey",
    "thermostat",
]
