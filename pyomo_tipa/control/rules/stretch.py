"""The rules over the next steps, as rows that have the past and the later steps in their sides."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.check import missed_rows
from pyomo_tipa.program.objective import linear_objective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.rule_rows import RuleRows, control_bounds
from pyomo_tipa.program.sparse import by_row


@dataclass(frozen=True, eq=False)
class Stretch:
    """Attributes:
    problem: Has the steps, the sources and their rules, and no dynamics.
    floors: (peaks,) the kilowatts that are charged for anyway.
    """

    problem: Problem
    rules: RuleRows
    floors: Floats

    @cached_property
    def program(self) -> Program:
        """Over the rules' columns, with their costs. Each row's largest entry is 1."""
        problem, groups, size = self.problem, self.rules.groups, len(self.rules.linear)
        rows = sp.vstack([sp.csr_array((0, size)), *(g.matrix for g in groups)], format="csr")
        sides = np.hstack([np.zeros((2, 0)), *(group.sides(problem) for group in groups)])
        sizes = by_row(np.maximum, rows, np.abs(rows.data), 1.0)
        rows.data /= np.repeat(sizes, np.diff(rows.indptr))
        controls, first_peak = problem.steps * problem.system.sources, size - len(self.floors)
        lower, upper, integer = np.zeros(size), np.ones(size), np.zeros(size, bool)
        lower[:controls], upper[:controls] = np.tile(control_bounds(problem), problem.steps)
        lower[first_peak:], upper[first_peak:] = self.floors, np.inf
        integer[:controls] = np.tile(problem.on_off, problem.steps)
        index = np.arange(size)
        return Program(
            objective=linear_objective(self.rules.linear),
            rows=rows,
            row_lower=sides[0] / sizes,
            row_upper=sides[1] / sizes,
            lower=lower,
            upper=upper,
            integer=integer,
            stage=self.rules.stages(problem),
            track=np.where(index < controls, index % problem.system.sources, -1),
        )

    def columns(self, control: Floats) -> Floats:
        """Under a control (steps, sources), each as low as it can be."""
        if control.size == len(self.rules.linear):
            return control.ravel()
        return np.maximum(self.rules.columns(self.problem, control), self.program.lower)

    def missed(self, control: Floats) -> Bools:
        """(rows,) which ones a control breaks."""
        program = self.program
        return missed_rows(
            program.rows, program.row_lower, program.row_upper, self.columns(control)
        )

    def broken(self, control: Floats) -> tuple[str, ...]:
        """A sentence for each rule that a control breaks."""
        groups = self.rules.groups
        owners = np.repeat(np.arange(len(groups)), [len(group.index) for group in groups])
        titles = (groups[k].title for k in np.unique(owners[self.missed(control)]))
        return tuple(f"{title} cannot be kept beside the other rules." for title in titles)

    def loosened(self, whole: int) -> "Stretch":
        """Without the minimum times that start from the step `whole` on."""
        groups = [
            group.where(group.index[:, 0] < whole) if "ahead" in group.axes else group
            for group in self.rules.groups
        ]
        return replace(self, rules=replace(self.rules, groups=tuple(groups)))

    def admitting(self, control: Floats) -> "Stretch":
        """With the sides moved as far as it takes for a control to keep them."""
        columns, groups = self.columns(control), []
        for group in self.rules.groups:
            activity = group.matrix @ columns + group.previous @ self.problem.previous_control
            lower, upper = np.minimum(group.lower, activity), np.maximum(group.upper, activity)
            groups.append(replace(group, lower=lower, upper=upper))
        return replace(self, rules=replace(self.rules, groups=tuple(groups)))
