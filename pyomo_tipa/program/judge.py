"""A given control, judged against a problem."""

from collections.abc import Iterator

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.band_rows import band_rows
from pyomo_tipa.program.check import missed_bounds, missed_rows
from pyomo_tipa.program.rule_rows import RowGroup, control_bounds, rule_rows


class Judge:
    """Judges controls (steps, sources) of one problem, given their outputs (steps, outputs)."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.rules, self.bands = problem, rule_rows(problem), band_rows(problem)

    def costs(self, control: Floats, outputs: Floats) -> dict[str, float]:
        """The parts of the objective that the problem has, by name."""
        problem, columns = self.problem, self.rules.columns(self.problem, control)
        errors, costs = outputs - problem.target, {}
        if problem.weight.nnz:
            costs["tracking"] = float(np.vdot(errors, stepping.weigh(problem, errors))) / 2
        costs |= {name: float(cost @ columns) for name, cost in self.rules.costs.items()}
        if problem.soft_bands:
            costs["soft_bands"] = self.bands.cost(self.bands.least_slacks(outputs))
        return costs

    def broken_rules(self, control: Floats) -> Iterator[str]:
        yield from _bad_values(self.problem, control)
        columns = self.rules.columns(self.problem, control)
        for group in self.rules.groups:
            yield from _broken_rule(self.problem, group, columns)

    def broken_bounds(self, outputs: Floats) -> Iterator[str]:
        """One sentence for each named output and side."""
        problem, (lower, upper) = self.problem, self.problem.output_bounds
        # The solver's tolerance goes by the outputs' parts, which may nearly cancel.
        offset = 0.0 if problem.output_offset is None else problem.output_offset
        terms = np.abs(outputs - offset)
        for side, bound, missed in (
            ("output_lower", lower, missed_bounds(outputs, lower, np.inf, terms)),
            ("output_upper", upper, missed_bounds(outputs, -np.inf, upper, terms)),
        ):
            missed &= np.isfinite(bound)
            for name, rows in problem.named_outputs.items() if missed.any() else ():
                steps, places = np.nonzero(missed[:, rows])
                if len(steps):
                    most = np.abs(outputs - bound)[steps, rows[places]].max()
                    when = _when(problem, steps)
                    yield f"{side} is broken {when}: {name!r} misses it by up to {most:.3g}."


def _when(problem: Problem, steps: Ints) -> str:
    first, *later = np.unique(steps)
    more = f" and in {len(later)} more step{'s' * (len(later) > 1)}" if later else ""
    return f"in step {first} ({problem.period(first, first)}){more}"


def _bad_values(problem: Problem, control: Floats) -> Iterator[str]:
    lower, upper = control_bounds(problem)
    bad = np.where(problem.on_off, ~np.isin(control, (0, 1)), missed_bounds(control, lower, upper))
    for source in np.flatnonzero(bad.any(axis=0)).tolist():
        steps = np.flatnonzero(bad[:, source])
        between = f"between {lower[source]:g} and {upper[source]:g}"
        yield (
            f"Source {problem.source_names[source]!r} is not "
            f"{'0 or 1' if problem.on_off[source] else between} {_when(problem, steps)}: "
            f"it is {float(control[steps[0], source])!r}."
        )


def _broken_rule(problem: Problem, group: RowGroup, columns: Floats) -> Iterator[str]:
    """One sentence for each source that breaks the rule."""
    missed = missed_rows(group.matrix, *group.sides(problem), columns)
    sources, steps = group.sources[missed], group.steps[missed]
    for source in np.unique(sources):
        who = f" by source {problem.source_names[source]!r}" if source >= 0 else ""
        when = " " + _when(problem, steps[sources == source]) if "step" in group.axes else ""
        yield f"{group.title} is broken{who}{when}."
