"""The plugins as `pyo.SolverFactory` gives them out, with its arguments and results."""

from typing import Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.base import SymbolMap
from pyomo.core.base.label import NumericLabeler
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_tipa.modeling.config import option_values
from pyomo_tipa.modeling.lazy import attach_symbols, note_solution
from pyomo_tipa.modeling.loader import Loader
from pyomo_tipa.modeling.plugin import FormulationSolver
from pyomo_tipa.solver.result import Status

# These concern the files through which other solvers get a model.
FILE_ARGUMENTS = ("keepfiles", "solnfile", "solver_io", "file_determinism", "writer_config")
OUTCOMES = {
    Status.OPTIMAL: (SolverStatus.ok, TerminationCondition.optimal),
    Status.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.UNBOUNDED: (SolverStatus.warning, TerminationCondition.unbounded),
    Status.STALLED: (SolverStatus.ok, TerminationCondition.feasible),
    Status.TIME_LIMIT: (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    Status.INTERRUPTED: (SolverStatus.aborted, TerminationCondition.userInterrupt),
}


class LegacyWrapper(LegacySolverWrapper):
    """Pyomo's own wrapper keeps one call's options for the next, and refuses several arguments."""

    def __init__(self, **keywords: Any) -> None:
        keywords.pop("solver_io", None)
        super().__init__(**keywords)

    def solve(self, model: Any, *, suffixes: Any = None, **keywords: Any) -> Any:
        """Solve a model as it now stands. `results.report` has the details, in the model's sense.

        No outcome raises an exception. Suffixes are filled where the model declares them.
        """
        keywords = {name: v for name, v in keywords.items() if name not in FILE_ARGUMENTS}
        results = self._solve(model, keywords)
        loader = results.solution_loader
        legacy = _legacy_results(model, results)
        attach_symbols(legacy, None)
        if loader.get_number_of_solutions():
            solution = Solution()
            optimal = results.report.status is Status.OPTIMAL
            solution.status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
            solution.gap = abs(results.report.objective - results.report.bound)
            if results.solver_config.load_solutions:
                note_solution(model, solution)
            else:
                attach_symbols(legacy, _fill(solution, model, loader))
                legacy.solution.insert(solution)
        return legacy

    def set_options(self, options: Any) -> None:
        """Set options for all later calls, from a mapping or a string such as "seed=1 effort=2"."""
        for name, value in option_values(options).items():
            self.options[name] = value

    def warm_start_capable(self) -> bool:
        return True


def register(name: str, solver: type[FormulationSolver], *, doc: str) -> None:
    """Put a solver into both of Pyomo's factories."""
    legacy = type(f"Legacy{solver.__name__}", (LegacyWrapper, solver), {"__doc__": doc})
    SolverFactory.register(name, doc=doc)(solver, legacy)


def _legacy_results(model: Any, results: Any) -> Any:
    report, reading = results.report, results.solution_loader.reading
    legacy = SolverResults()
    legacy.solver.name = results.solver_name
    legacy.solver.status, legacy.solver.termination_condition = OUTCOMES[report.status]
    if report.status is Status.STALLED and not results.solution_loader.get_number_of_solutions():
        legacy.solver.status = SolverStatus.warning
        legacy.solver.termination_condition = TerminationCondition.noSolution
    legacy.solver.termination_message = str(report.status)
    legacy.solver.wallclock_time = report.seconds
    problem, formulation = legacy.problem, reading.formulation
    states = sum(len(variable) for variable in reading.states)
    probes = sum(len(plant.probe_columns) for plant in formulation.plants)
    problem.name = model.name
    problem.number_of_variables = len(formulation.lower) - probes + states
    problem.number_of_integer_variables = int(formulation.integer.sum())
    problem.number_of_constraints = len(reading.constraints) + states
    problem.number_of_objectives = int(reading.objective is not None)
    if reading.objective is not None:
        problem.sense = reading.objective.sense
        sides = (float(report.bound), float(report.objective))
        problem.lower_bound, problem.upper_bound = sides[:: reading.sense]
    # An ordinary attribute would become a section of the results file.
    vars(legacy).update(report=report, timing_info=results.timing_info.value())
    return legacy


def _fill(solution: Any, model: Any, loader: Loader) -> Any:
    """Write the point into a legacy solution, and return the map from its symbols."""
    symbols = SymbolMap(NumericLabeler("x"))
    for variable, value in loader.get_vars().items():
        solution.variable[symbols.getSymbol(variable)] = {"Value": value}
    if model.component("dual") is not None and loader.multipliers is not None:
        for constraint, value in loader.get_duals().items():
            solution.constraint[symbols.getSymbol(constraint)] = {"Dual": value}
    if model.component("rc") is not None and loader.multipliers is not None:
        for variable, value in loader.get_reduced_costs().items():
            solution.variable[symbols.getSymbol(variable)]["Rc"] = value
    return symbols
