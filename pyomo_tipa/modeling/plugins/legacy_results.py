"""A solve's results in the form of Pyomo's legacy interface."""

from typing import Any

from pyomo.core.base import SymbolMap
from pyomo.core.base.label import NumericLabeler
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_tipa.modeling.blocks.lazy import Entries, attach_symbols, note_solution
from pyomo_tipa.modeling.plugins.loader import Loader
from pyomo_tipa.solver.result import Status

OUTCOMES = {
    Status.OPTIMAL: (SolverStatus.ok, TerminationCondition.optimal),
    Status.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.UNBOUNDED: (SolverStatus.warning, TerminationCondition.unbounded),
    Status.STALLED: (SolverStatus.ok, TerminationCondition.feasible),
    Status.TIME_LIMIT: (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    Status.INTERRUPTED: (SolverStatus.aborted, TerminationCondition.userInterrupt),
}


def legacy_results(model: Any, results: Any) -> Any:
    """The `SolverResults`, which hold the point only if it was not loaded."""
    loader = results.solution_loader
    legacy = _summary(model, results)
    attach_symbols(legacy, None)
    if loader.get_number_of_solutions():
        solution = Solution()
        optimal = results.report.status is Status.OPTIMAL
        solution.status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
        solution.gap = abs(results.report.objective - results.report.bound)
        if results.solver_config.load_solutions:
            note_solution(model, solution, *_entries(model, loader, loader.parsed.existing()))
        else:
            attach_symbols(legacy, _fill(solution, *_entries(model, loader, None)))
            legacy.solution.insert(solution)
    return legacy


def _summary(model: Any, results: Any) -> Any:
    report, parsed = results.report, results.solution_loader.parsed
    legacy = SolverResults()
    legacy.solver.name = results.solver_name
    legacy.solver.status, legacy.solver.termination_condition = OUTCOMES[report.status]
    if report.status is Status.STALLED and not results.solution_loader.get_number_of_solutions():
        legacy.solver.status = SolverStatus.warning
        legacy.solver.termination_condition = TerminationCondition.noSolution
    legacy.solver.termination_message = str(report.status)
    legacy.solver.wallclock_time = report.seconds
    problem, formulation = legacy.problem, parsed.formulation
    states = sum(len(variable) for variable in parsed.states)
    probes = sum(len(plant.probe_columns) for plant in formulation.plants)
    problem.name = model.name
    problem.number_of_variables = len(formulation.lower) - probes + states
    problem.number_of_integer_variables = int(formulation.integer.sum())
    problem.number_of_constraints = len(parsed.constraints) + states
    problem.number_of_objectives = int(parsed.objective is not None)
    if parsed.objective is not None:
        problem.sense = parsed.objective.sense
        sides = (float(report.bound), float(report.objective))
        problem.lower_bound, problem.upper_bound = sides[:: parsed.sense]
    # An ordinary attribute would become a section of the results file.
    vars(legacy).update(report=report, timing_info=results.timing_info.value())
    return legacy


def _entries(model: Any, loader: Loader, wanted: list[Any] | None) -> tuple[Entries, Entries]:
    """The wanted variables, or all, and the constraints that have duals."""
    duals, costs = (
        get() if model.component(name) is not None and loader.multipliers is not None else {}
        for name, get in (("dual", loader.get_duals), ("rc", loader.get_reduced_costs))
    )
    variables = [
        (
            variable,
            {"Value": value} | ({"Rc": costs[variable]} if costs and variable in costs else {}),
        )
        for variable, value in loader.get_vars(wanted).items()
    ]
    return variables, [(constraint, {"Dual": value}) for constraint, value in duals.items()]


def _fill(solution: Any, variables: Entries, constraints: Entries) -> Any:
    """Write the point into a legacy solution, and return the map from its symbols."""
    symbols = SymbolMap(NumericLabeler("x"))
    for table, entries in ((solution.variable, variables), (solution.constraint, constraints)):
        for item, values in entries:
            table[symbols.getSymbol(item)] = values
    return symbols
