"""The point that breaks a formulation's limits least, and is the best among those."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats
from pyomo_tipa.diagnosis.conflict import attempt
from pyomo_tipa.diagnosis.limits import (
    Firmness,
    Group,
    all_sides,
    dropped,
    with_sides,
    without_costs,
)
from pyomo_tipa.errors import InputError, LimitError
from pyomo_tipa.program.check import violations
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.interrupts import stop_on_interrupt
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.solver.result import Status

# Of the time that is left: for keeping a kind of limit whole, and for breaking it least.
FIRST_TRY = 0.2
SHARES = {Firmness.RULE: 0.3, Firmness.OUTPUT: 0.6}

logger = logging.getLogger(__name__)


def nearest_point(
    formulation: Formulation, groups: Sequence[Group], options: Options, start: Floats | None = None
) -> tuple[Floats, float]:
    """The columns and their objective, where `groups` may give way.

    First the rules' violations are minimised, then those of the outputs. Each limit is then moved
    to where that left it, and the objective is minimised within the moved limits.
    """
    clock = Clock(math.inf if options.time_limit is None else options.time_limit)
    with stop_on_interrupt(clock):
        found = _in_stages(formulation, groups, options, start, clock=clock)
    if clock.interrupt.is_set():
        logger.warning("Interrupted. Another schedule may break the limits less.")
    return found


def _in_stages(
    formulation: Formulation,
    groups: Sequence[Group],
    options: Options,
    start: Floats | None,
    *,
    clock: Clock,
) -> tuple[Floats, float]:
    sides, columns = all_sides(formulation), start
    for firmness, share in SHARES.items():
        elastic = [group for group in groups if group.firmness is firmness]
        if not elastic:
            continue
        wanted = dropped(formulation, sides, (g for g in groups if g.firmness < firmness))
        stage = with_sides(without_costs(formulation), wanted)
        if columns is not None and not violations(stage, columns):
            continue
        # A point that needs no slack at all is found far sooner by asking for just that.
        if (found := attempt(stage, options, FIRST_TRY * clock.remaining)[0]) is not None:
            columns = found
            continue
        loose = dropped(formulation, wanted, elastic)
        stage, slacks = _elastic(formulation, sides, loose, elastic)
        first = None if columns is None else np.r_[columns, slacks.least(columns)]
        usable = first is not None and not violations(stage, first)
        found, report = attempt(stage, options, share * clock.remaining, first if usable else None)
        columns = _required(found, report.status)[: len(formulation.linear)]
        values = np.r_[formulation.rows @ columns, columns]
        for group in elastic:
            for side in group.sides:
                at, wider = (side, group.places), (np.minimum, np.maximum)[side]
                sides[at] = wider(sides[at], values[group.places])
    found, report = attempt(with_sides(formulation, sides), options, clock.remaining, columns)
    return _required(found, report.status), report.objective


def _required(columns: Floats | None, status: Status) -> Floats:
    if status is Status.INFEASIBLE:
        raise InputError("What may not give way is in conflict by itself. find_conflict names it.")
    if status is Status.UNBOUNDED:
        raise InputError("The objective has no minimum.")
    if columns is None and status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if columns is None:
        raise LimitError("No point was found that keeps what may not give way. Raise time_limit.")
    return columns


class _Slacks:
    """The rows `rows @ x - slack <= upper`, one for each finite side of the groups' limits."""

    def __init__(self, formulation: Formulation, sides: Floats, groups: Sequence[Group]) -> None:
        size = len(formulation.linear)
        functions = sp.vstack([formulation.rows, sp.eye_array(size)], format="csr")
        parts, self.count = [], 0
        for group in groups:
            shared = group.places if group.shared is None else group.shared
            slack = self.count + np.unique(shared, return_inverse=True)[1]
            self.count = int(slack.max()) + 1
            for side in group.sides:
                finite = np.isfinite(sides[side, group.places])
                parts.append([np.full(finite.sum(), side), group.places[finite], slack[finite]])
        side_of, places, self.slack = np.hstack(parts)
        rows = functions[places]
        # A row's violation counts in units of its largest coefficient, as a cap does in sources.
        largest = abs(rows).max(axis=1).toarray().ravel()
        scale = (2 * side_of - 1) / np.where(largest > 0, largest, 1)
        self.rows, self.upper = sp.diags_array(scale) @ rows, scale * sides[side_of, places]

    def least(self, columns: Floats) -> Floats:
        slacks = np.zeros(self.count)
        np.maximum.at(slacks, self.slack, self.rows @ columns - self.upper)
        return slacks


def _elastic(
    formulation: Formulation, sides: Floats, loose: Floats, groups: Sequence[Group]
) -> tuple[Formulation, _Slacks]:
    """The formulation under `loose`, which minimises by how much `groups` miss their `sides`."""
    f, slacks = with_sides(without_costs(formulation), loose), _Slacks(formulation, sides, groups)
    size, count, added = len(f.linear), slacks.count, len(slacks.upper)
    taken = sp.csr_array((-np.ones(added), (np.arange(added), slacks.slack)), shape=(added, count))
    family = np.zeros(size, dtype=int) if f.family is None else f.family
    stage = replace(
        f,
        hessian=sp.csr_array((size + count, size + count)),
        linear=np.r_[f.linear, np.ones(count)],
        rows=sp.block_array([[f.rows, None], [slacks.rows, taken]], format="csr"),
        row_lower=np.r_[f.row_lower, np.full(added, -np.inf)],
        row_upper=np.r_[f.row_upper, slacks.upper],
        lower=np.r_[f.lower, np.zeros(count)],
        upper=np.r_[f.upper, np.full(count, np.inf)],
        integer=np.r_[f.integer, np.zeros(count, dtype=bool)],
        family=np.r_[family, np.full(count, family.max(initial=0) + 1)],
        column_name=lambda column: f.column_name(column) if column < size else "a violation",
        row_name=lambda row: f.row_name(row) if row < len(f.row_lower) else "a limit's violation",
    )
    return stage, slacks
