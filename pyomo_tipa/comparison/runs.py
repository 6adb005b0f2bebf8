"""Running any solver on a trial model, and collecting what it says."""

import math
import shutil
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition

from pyomo_tipa.arrays import Floats
from pyomo_tipa.comparison.bonmin import run_bonmin
from pyomo_tipa.comparison.roundings import ROUNDINGS, round_nonlinear_relaxation, round_relaxation
from pyomo_tipa.comparison.subjects import Trial
from pyomo_tipa.errors import unknown_name
from pyomo_tipa.modeling.plugins.legacy import LegacyWrapper
from pyomo_tipa.modeling.plugins.plugin import FormulationSolver
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.runtime.cache import clear_caches
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.solver.driver import run
from pyomo_tipa.solver.result import Report

VARIANTS = {"tipa": {}, "mor-tipa": {"variant": "mor-tipa"}, "full-tipa": {"variant": "tipa"}}
OWN_SOLVERS = (*VARIANTS, *ROUNDINGS, "highs_miqp")
# Pyomo's name for the executable, which is used where there is one.
BONMIN = "bonmin"
ENDINGS = {
    TerminationCondition.optimal: "optimal",
    TerminationCondition.globallyOptimal: "optimal",
    TerminationCondition.infeasible: "infeasible",
    TerminationCondition.unbounded: "unbounded",
    TerminationCondition.maxTimeLimit: "time limit",
    TerminationCondition.userInterrupt: "interrupted",
    TerminationCondition.resourceInterrupt: "interrupted",
    TerminationCondition.feasible: "",
    TerminationCondition.noSolution: "",
}


class MissingSolver(Exception):
    """The message says why the solver can't be had."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Claim:
    """What a solver says, in the trial's terms and unchecked.

    Attributes:
        ending: One of the values of `ENDINGS`, or Pyomo's word for another.
        points: (seconds, values of the trial's variables), in order of time.
        trace: (seconds, objective) of earlier points whose values are gone.
    """

    ending: str
    seconds: float
    bounds: tuple[Any, Any]
    points: list[tuple[float, Floats]]
    trace: list[tuple[float, float]] = field(default_factory=list)
    note: str = ""


class _Reference(LegacyWrapper, FormulationSolver):
    rounding: Any

    def run(
        self, formulation: Formulation, options: Options, **arguments: Any
    ) -> tuple[Floats | None, Report]:
        del arguments["executor"], arguments["reduction"]
        if formulation.nonlinearity:
            method, arguments["form"] = round_nonlinear_relaxation, None
        else:
            method = round_relaxation
        return run(
            formulation,
            options,
            lambda tracker, _: method(tracker, rounding=self.rounding),
            **arguments,
        )


def find_solver(name: str) -> Any:
    """The solver of that name with Pyomo's classic interface, `run_bonmin`, or `MissingSolver`."""
    if name in ROUNDINGS:
        solver = _Reference()
        solver.rounding = ROUNDINGS[name]
        return solver
    if name in VARIANTS:
        return pyo.SolverFactory("tipa")
    if name == BONMIN and shutil.which(name) is None:
        return run_bonmin
    # Pyomo takes any other name for that of an AMPL solver's executable.
    if name not in pyo.SolverFactory and shutil.which(name) is None:
        known = [known for known in pyo.SolverFactory if not known.startswith("_")]
        raise MissingSolver(unknown_name("solver", name, {*OWN_SOLVERS, BONMIN, *known}))
    solver = pyo.SolverFactory(name)
    if not solver.available(exception_flag=False):
        hint = " Use scip_direct, after pip install pyscipopt." * name.startswith("scip")
        raise MissingSolver(f"It is not installed, or has no licence.{hint}")
    return solver


def run_solver(
    solver: Any, trial: Trial, options: Mapping[str, Any], time_limit: float | None
) -> Claim:
    # No run gains from an earlier one's reduction or factors.
    clear_caches()
    own, began = isinstance(solver, FormulationSolver), time.perf_counter()
    if solver is run_bonmin:
        ending, values = run_bonmin(trial.model, trial.variables, options, time_limit)
        seconds = time.perf_counter() - began
        found_at = [] if values is None else [(seconds, values)]
        return Claim(ending=ending, seconds=seconds, bounds=(None, None), points=found_at)
    # Some solvers' command lines take whole seconds only.
    limit = {"timelimit": time_limit if time_limit % 1 else int(time_limit)} if time_limit else {}
    results = solver.solve(trial.model, options=dict(options), load_solutions=own, **limit)
    seconds = time.perf_counter() - began
    points, trace, note = _scip_points(solver, trial, seconds), [], ""
    if own:
        trace = [(one.seconds, one.objective) for one in results.report.trace]
        found = math.isfinite(results.report.objective)
        first = (one.stage for one in results.report.trace if one.objective == trace[-1][1])
        note = "nothing better than all off" * (next(first, None) == "all off")
    elif found := len(results.solution) > 0 and len(results.solution(0).variable) > 0:
        # Pyomo warns of, or refuses, a solution whose solver did not finish.
        results.solver.status = pyo.SolverStatus.ok
        trial.model.solutions.load_from(results)
    if found:
        points.append((seconds, np.array([v.value for v in trial.variables], dtype=float)))
    condition = results.solver.termination_condition
    return Claim(
        ending=ENDINGS.get(condition, str(condition)),
        seconds=seconds,
        bounds=(results.problem.lower_bound, results.problem.upper_bound),
        points=points,
        trace=trace,
        note=note,
    )


def _scip_points(solver: Any, trial: Trial, seconds: float) -> list[tuple[float, Floats]]:
    """SCIP's stored solutions. Pyomo's interface has no public way to their times."""
    scip = getattr(solver, "_solver_model", None)
    columns = getattr(solver, "_pyomo_var_to_solver_var_map", None)
    if columns is None or not hasattr(scip, "getSolTime"):
        return []
    assert scip is not None
    # What is not SCIP's own time went into handing the model over.
    delay = seconds - scip.getSolvingTime()

    def values(solution: Any) -> Floats:
        found = [solution[columns[v]] if v in columns else v.value for v in trial.variables]
        return np.array(found, dtype=float)

    return [
        (delay + scip.getSolTime(s), values(s)) for s in sorted(scip.getSols(), key=scip.getSolTime)
    ]
