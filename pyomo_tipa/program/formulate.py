"""A problem as a formulation, and a given control judged against it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.errors import SimulationError
from pyomo_tipa.problem import checks, stepping
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.band_rows import band_rows
from pyomo_tipa.program.formulation import Formulation, Plant
from pyomo_tipa.program.judge import Judge
from pyomo_tipa.program.rule_rows import RuleRows, control_bounds, rule_rows


class Evaluation(NamedTuple):
    """A control's objective, all costs included, and what it breaks, in words."""

    objective: float
    violations: tuple[str, ...]


def formulate(problem: Problem) -> Formulation:
    return Layout(problem).formulation()


def complete(problem: Problem, control: Floats) -> Floats:
    """The columns of `formulate(problem)` under a control (steps, sources), at their least cost."""
    control = checks.array("control", control, (problem.steps, problem.system.sources))
    return Layout(problem).columns(control)


def evaluate(problem: Problem, control: Floats) -> Evaluation:
    """Simulate a control (steps, sources), and check it against every rule and bound."""
    control = checks.array("control", control, (problem.steps, problem.system.sources))
    try:
        judge, outputs = Judge(problem), stepping.observe(problem, control)
    except SimulationError as error:
        return Evaluation(np.inf, (str(error),))
    violations = (*judge.broken_rules(control), *judge.broken_bounds(outputs))
    return Evaluation(sum(judge.costs(control, outputs).values(), 0.0), violations)


class Layout:
    """Where a problem's parts lie in its formulation.

    The columns are those of the rules, which start with the controls step by step, then the
    probes, then the bands' slacks. The rows are those of the rules, then those of the bands.

    Attributes:
        steps, outputs: (probes,) the outputs that a bound or a band needs. A probe is `C y`,
            which lacks the offset.
        probes, slacks: Their columns.
    """

    def __init__(self, problem: Problem, rules: RuleRows | None = None) -> None:
        """`rules` take the place of the problem's own."""
        self.problem, self.bands = problem, band_rows(problem)
        self.rules = rules or rule_rows(problem)
        offset = 0.0 if problem.output_offset is None else problem.output_offset
        self.offset = np.broadcast_to(offset, problem.target.shape)
        needed = np.logical_or(*np.isfinite(problem.output_bounds))
        needed[self.bands.step, self.bands.output] = True
        self.steps, self.outputs = np.nonzero(needed)
        self.controls = np.arange(problem.steps * problem.system.sources).reshape(problem.steps, -1)
        self.probes = len(self.rules.linear) + np.arange(len(self.steps))
        self.size = len(self.rules.linear) + len(self.steps) + len(self.bands.slacks)
        self.slacks = np.arange(self.size - len(self.bands.slacks), self.size)

    def columns(self, control: Floats) -> Floats:
        """Those under a control (steps, sources), at their least cost."""
        problem = self.problem
        columns = self.rules.columns(problem, control)
        if not len(self.steps):
            return columns
        observation = problem.system.observation
        try:
            outputs = np.array([observation @ y for y in stepping.march(problem, control)])
        except SimulationError:
            return np.pad(columns, (0, self.size - len(columns)), constant_values=np.nan)
        slacks = self.bands.least_slacks(outputs + self.offset)
        return np.concatenate([columns, outputs[self.steps, self.outputs], slacks])

    def formulation(self) -> Formulation:
        problem, rules, bands, size = self.problem, self.rules, self.bands, self.size
        lower, upper, integer = np.zeros(size), np.full(size, np.inf), np.zeros(size, dtype=bool)
        upper[: len(rules.linear) - len(rules.peaks)] = 1
        lower[self.controls], upper[self.controls] = control_bounds(problem)
        at = (self.steps, self.outputs)
        lower[self.probes], upper[self.probes] = (
            side[at] - self.offset[at] for side in problem.output_bounds
        )
        integer[self.controls] = problem.on_off
        empty = sp.csr_array((0, len(rules.linear)))
        rows = sp.vstack([empty, *(group.matrix for group in rules.groups)], format="csr")
        rows.resize(rows.shape[0], size)
        band_matrix, band_sides = self._band_rows()
        sides = np.hstack([*(group.sides(problem) for group in rules.groups), band_sides])
        hessian = sp.csr_array((bands.curvature, (self.slacks, self.slacks)), shape=(size, size))
        hessian.eliminate_zeros()
        plant = Plant(
            problem=problem,
            controls=self.controls,
            cost_factor=1.0,
            probe_columns=self.probes,
            probe_steps=self.steps,
            probe_rows=self.outputs,
            probes=problem.system.observation,
        )
        return Formulation(
            hessian=hessian,
            linear=np.concatenate([rules.linear, np.zeros(len(self.probes)), bands.linear]),
            constant=0.0,
            rows=sp.vstack([rows, band_matrix], format="csr"),
            row_lower=sides[0],
            row_upper=sides[1],
            lower=lower,
            upper=upper,
            integer=integer,
            family=self._families(),
            plants=(plant,),
            column_name=self.column_name,
            row_name=self.row_name,
        )

    def _families(self) -> Ints:
        """Each source is one, and so are the switches, the peaks, the probes and the slacks."""
        rules, sources = len(self.rules.linear), self.controls.shape[1]
        starts = [
            self.controls.size,
            rules - len(self.rules.peaks),
            rules,
            rules + len(self.probes),
        ]
        family = sources + np.searchsorted(starts, np.arange(self.size), side="right")
        family[self.controls] = np.arange(sources)
        return family

    def _band_rows(self) -> tuple[Sparse, Floats]:
        bands, width, count = self.bands, self.problem.system.outputs, len(self.bands.step)
        place = np.searchsorted(
            self.steps * width + self.outputs, bands.step * width + bands.output
        )
        columns = np.column_stack([self.probes[place], self.slacks[bands.slack]])
        values = np.column_stack([bands.sign, np.full(count, -1.0)])
        entries = (values.ravel(), columns.ravel(), 2 * np.arange(count + 1))
        upper = bands.sign * (bands.bound - self.offset[bands.step, bands.output])
        sides = np.array([np.full(count, -np.inf), upper])
        return sp.csr_array(entries, shape=(count, self.size)), sides

    def column_name(self, column: int) -> str:
        if column < self.controls.size:
            return "u[{},{}]".format(*divmod(column, self.controls.shape[1]))
        rules, probe = self.rules, column - len(self.rules.linear)
        if probe >= len(self.probes):
            return "outside[{},{},{}]".format(*self.bands.slacks[probe - len(self.probes)])
        if probe >= 0:
            return f"output[{self.steps[probe]},{self._output_names[self.outputs[probe]]}]"
        if -probe <= len(rules.peaks):
            return f"peak[{rules.peaks[probe]}]"
        step, place = divmod(column - self.controls.size, len(rules.switched))
        return f"switch[{step},{rules.switched[place]}]"

    def row_name(self, row: int) -> str:
        for group in self.rules.groups:
            if row < len(group.index):
                index = f"[{','.join(map(str, group.index[row]))}]" if group.axes else ""
                return group.name + index
            row -= len(group.index)
        return "soft_bands[{},{},{}]".format(*self.bands.slacks[self.bands.slack[row]])

    @cached_property
    def _output_names(self) -> tuple[str | int, ...]:
        return tuple(self.problem.output_names or range(self.problem.system.outputs))
