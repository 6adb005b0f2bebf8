"""The order of the beam's decisions, and the rows as it meets them on the way."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.program.steps import row_spans
from pyomo_tipa.search.beam import kernel
from pyomo_tipa.search.beam.limits import EarlyEntries, split_rows
from pyomo_tipa.search.implied import Implied, hessian_variables, search_objective
from pyomo_tipa.search.relaxation import short_rows

# A prefix carries an entry for each variable of a segment, so long stages are cut up.
MAX_SEGMENT = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """Attributes:
    order: (variables,) the variable that is decided at each position.
    starts: (segments + 1,) the first position of each segment.
    in_factor: (variables,) by position: whether it has a row in the causal factor.
    pointers: (variables + 1,) by position: where its matrix entries start.
    entries: (entries, 3) the kernel's COEFFICIENT, LEAST and MOST.
    places: (entries, 2) the kernel's SLOT and ROLE.
    closing: (rows,) each row's last entry, or -1.
    closed_slots: By segment, the slots whose rows end in it.
    slots: The length of a node up to the end of its activities.
    early: The entries of long rows that the kernel does not meet.
    row_slots: (rows,).
    """

    order: Ints
    starts: Ints
    in_factor: Bools
    pointers: Ints
    entries: Floats
    places: Ints
    closing: Ints
    closed_slots: list[Ints]
    slots: int
    early: EarlyEntries | None
    row_slots: Ints

    @property
    def longest(self) -> int:
        return int(np.diff(self.starts).max())

    @property
    def probes(self) -> bool:
        """Whether a row from an earlier segment can force a variable that a knapsack counts."""
        roles = self.places[:, kernel.ROLE]
        return bool((roles == kernel.PROBED).any() and (roles == kernel.RESERVED).any())


def make_plan(program: Program, implied: Implied, priority: Floats) -> Plan:
    """Stage by stage, high `priority` (variables,) first, and implied ones as early as possible.

    A state-space objective needs the same priorities in each step.
    """
    in_factor = hessian_variables(program)
    order, segment = _order(program, implied, priority, in_factor)
    starts = np.searchsorted(segment, np.arange(segment[-1] + 2))
    sign = np.isfinite(program.row_upper) * 1.0 - np.isfinite(program.row_lower)
    matrix, early = split_rows(
        sp.csr_array(program.rows[:, order]), ~short_rows(program), sign, segment
    )
    matrix.sort_indices()
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    position, coefficient = matrix.indices, matrix.data
    ends = coefficient * np.array([program.lower, program.upper])[:, order[position]]
    least = program.row_lower[row] - _sum_after(ends.max(axis=0), matrix.indptr, row, np.inf)
    most = program.row_upper[row] - _sum_after(ends.min(axis=0), matrix.indptr, row, -np.inf)

    first, last = row_spans(matrix, segment)
    slot, closed = _assign_slots(first, last, len(starts) - 1, int(np.diff(starts).max()))
    group = np.cumsum(~implied.mask[order])[position]
    opens = np.r_[True, (row[1:] != row[:-1]) | (np.diff(segment[position]) != 0)][: len(row)]
    alone = group == group[np.maximum.accumulate(np.where(opens, np.arange(len(row)), 0))]
    role = np.where(alone & (first[row] < segment[position]), kernel.PROBED, kernel.PLAIN)
    knapsack = (first == last)[row] & (coefficient > 0) & (implied.defines[row] < 0)
    role[knapsack & program.binary[order[position]]] = kernel.RESERVED

    by_position = np.argsort(position, kind="stable")
    closing = np.r_[np.argsort(by_position), -1][matrix.indptr[1:] - 1]
    return Plan(
        order=order,
        starts=starts,
        in_factor=in_factor[order],
        pointers=np.searchsorted(position[by_position], np.arange(program.size + 1)),
        entries=np.column_stack([coefficient, least, most])[by_position],
        places=np.column_stack([slot[row], role])[by_position],
        closing=np.where(np.diff(matrix.indptr) > 0, closing, -1),
        closed_slots=closed,
        early=early,
        row_slots=slot,
        slots=int(slot.max(initial=np.diff(starts).max() - 1)) + 1,
    )


def _order(
    program: Program, implied: Implied, priority: Floats, in_factor: Bools
) -> tuple[Ints, Ints]:
    """The variables in order, and each position's segment."""
    objective, stage = search_objective(program), program.stage.copy()
    # Continuous variables come after the binaries, whose roughness they can then make up for.
    late = ~program.binary
    if isinstance(objective, StateSpaceObjective):
        stage[in_factor] = np.arange(objective.controls) // objective.width
        stage = np.clip(stage, 0, objective.steps - 1)
        late = ~in_factor
    leaders = np.lexsort((-priority, ~in_factor & late, late, stage))
    rank = np.empty(program.size, dtype=np.int64)
    rank[leaders] = np.arange(program.size)
    defining = implied.defines >= 0
    _, latest = row_spans(program.rows[defining], np.where(implied.mask, 0, rank))
    rank[implied.defines[defining]] = 0
    np.maximum.at(rank, implied.defines[defining], latest)
    order = np.lexsort((implied.mask, rank))
    stage = stage[leaders][rank[order]]
    if isinstance(objective, StateSpaceObjective):
        return order, stage
    decided = np.cumsum(~implied.mask[order], dtype=np.int64)
    within = decided - decided[np.searchsorted(stage, stage)]
    return order, np.cumsum(np.r_[0, (np.diff(stage) > 0) | (np.diff(within // MAX_SEGMENT) > 0)])


def _sum_after(values: Floats, pointers: Ints, row: Ints, infinity: float) -> Floats:
    """For each entry of a CSR matrix, the sum of `values` over the later entries of its row."""
    infinite = np.isinf(values)
    finite = np.where(infinite, 0.0, values).astype(np.longdouble)
    sums, counts = np.cumsum(finite), np.cumsum(infinite)
    last = pointers[1:][row] - 1
    return np.where(counts[last] > counts, infinity, (sums[last] - sums).astype(float))


def _assign_slots(first: Ints, last: Ints, segments: int, offset: int) -> tuple[Ints, list[Ints]]:
    """A slot for each row, shared by rows that are never open in the same segment."""
    opening, closing = (
        np.split(np.argsort(when, kind="stable"), np.cumsum(np.bincount(when, minlength=segments)))
        for when in (first, last)
    )
    slot, free = np.empty(len(first), dtype=np.int64), np.empty(0, dtype=np.int64)
    closed: list[Ints] = []
    for opened, ended in zip(opening[:segments], closing, strict=False):
        missing = max(len(opened) - len(free), 0)
        free, offset = np.concatenate([free, offset + np.arange(missing)]), offset + missing
        slot[opened] = free[: len(opened)]
        closed.append(slot[ended])
        free = np.concatenate([closed[-1], free[len(opened) :]])
    return slot, closed
