"""A program cut down to the range of numbers that a solver with fixed tolerances can take.

HiGHS drops tiny entries, takes large bounds for none, and crashes on rows that span 1e15. So those
changes are made here, where it is known whether the result still relaxes the program.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats
from pyomo_tipa.program.objective import MatrixObjective, SparseObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.propagation import term_ranges
from pyomo_tipa.program.sparse import by_row, per_entry

# The range of a row's entries, and the largest bound or side.
SMALLEST_ENTRY, LARGEST_ENTRY, LARGEST_BOUND = 1e-9, 1e5, 1e10
# A big M past the largest entry is cut to this, which a binary that is nearly zero cannot exploit.
CUT_ENTRY = 1e3
# The objective's coefficients in its unit. Usual ones are well clear of absolute tolerances.
SMALLEST_COST, USUAL_COST, LARGEST_COST = 1e-3, 32.0, 1e6


@dataclass(frozen=True, eq=False)
class TameRows:
    """Attributes:
    factors: (rows,) from the tame rows' multipliers to the program's. Zero for a cut row.
    relaxes: Whether every feasible point of the program is one of the tame program.
    """

    program: Program
    factors: Floats
    relaxes: bool


def tame_rows(program: Program) -> TameRows:
    rows, lower, upper = program.rows, program.row_lower, program.row_upper
    factors, relaxes, sizes = np.ones(len(lower)), True, np.abs(rows.data)
    if sizes.max(initial=1) > LARGEST_ENTRY or sizes.min(initial=1) < SMALLEST_ENTRY:
        rows = rows.copy()
        rows.eliminate_zeros()
        sign = np.isfinite(upper) * 1.0 - np.isfinite(lower)
        switch = program.binary[rows.indices] & per_entry(rows, sign != 0)
        usual = per_entry(rows, by_row(np.maximum, rows, np.abs(rows.data) * ~switch, 0.0))
        usual = np.where(usual > 0, np.maximum(usual, 1.0), CUT_ENTRY)
        big = switch & (np.abs(rows.data) > LARGEST_ENTRY * usual)
        cut = np.where(big, CUT_ENTRY * usual * np.sign(rows.data), rows.data)
        on_side = big & (per_entry(rows, sign) * rows.data > 0)
        moved, back = (by_row(np.add, rows, on_side * entries, 0.0) for entries in (rows.data, cut))
        largest = by_row(np.maximum, rows, np.abs(cut), 1.0)
        factors = 2.0 ** np.floor(np.log2(np.clip(1.0, 1e-3 / largest, LARGEST_ENTRY / largest)))
        lower, upper = (factors * (side - moved + back) for side in (lower, upper))
        rows.data = cut * per_entry(rows, factors)

        factors[by_row(np.logical_or, rows, big, False)] = 0

        tiny = np.abs(rows.data) < SMALLEST_ENTRY
        ends = [np.where(tiny, end, 0.0) for end in term_ranges(rows, program.lower, program.upper)]
        low, high = (by_row(np.add, rows, np.where(np.isinf(e), 0.0, e), 0.0) for e in ends)
        # HiGHS's own tolerance is wider than most of these, and an equality should stay one.
        wide = high - low > SMALLEST_ENTRY / 100
        lower, upper = lower - np.where(wide, high, low), upper - low
        rows.data[tiny] = 0
        rows.eliminate_zeros()
        relaxes = bool(np.isfinite(ends).all() and not big.any())
    limits: dict[str, Any] = {
        "lower": program.lower,
        "upper": program.upper,
        "row_lower": lower,
        "row_upper": upper,
    }
    for name, values in limits.items():
        way = -1 if name.endswith("lower") else 1
        relaxes &= not np.any(way * values < -(LARGEST_BOUND**1.5))
        kept = np.clip(values, -(LARGEST_BOUND**1.5), LARGEST_BOUND**1.5)
        limits[name] = np.where(way * values > LARGEST_BOUND, way * np.inf, kept)
    return TameRows(replace(program, rows=rows, **limits), factors, bool(relaxes))


class Costs:
    """A program's objective in one unit or another, with the largest penalties capped.

    A variable's own terms are least at `rest`. Capping them only lowers the objective, and changes
    no optimum at which the variable rests.
    """

    def __init__(self, program: Program, objective: MatrixObjective) -> None:
        self._objective, linear, hessian = objective, objective.linear, objective.hessian
        self._curvature = curvature = hessian.diagonal()
        with np.errstate(divide="ignore", invalid="ignore"):
            rest = np.clip(
                np.nan_to_num(-linear / curvature, posinf=np.inf, neginf=-np.inf),
                program.lower,
                program.upper,
            )
        self._cappable = objective.separate & (np.abs(rest) <= LARGEST_ENTRY)
        self._rest = np.where(self._cappable, rest, 0.0)
        self._weights = np.abs(linear + curvature * self._rest) + curvature
        self._counted = self._weights[(self._weights > 0) & (program.lower < program.upper)]

    def unit(self, x: Floats | None = None) -> float:
        """The unit that suits the least costs, and also those that x pays."""
        if not len(self._counted):
            return float(self._weights.max(initial=0.0)) or 1.0
        least, most = self._counted.min(), self._counted.max()
        paid = ~self._cappable if x is None else ~self._cappable | self._moved(x)
        usual = np.clip(
            np.exp(np.log(self._counted).mean()) / USUAL_COST, most / LARGEST_COST, None
        )
        needed = self._weights[paid].max(initial=0.0) / LARGEST_COST
        return float(2.0 ** np.ceil(np.log2(max(min(usual, least / SMALLEST_COST), needed))))

    def caps(self, unit: float) -> bool:
        return bool(self._weights.max(initial=0.0) > LARGEST_COST * unit)

    def in_unit(self, unit: float) -> MatrixObjective:
        """A function that is nowhere above the objective over `unit`."""
        objective, rest = self._objective, self._rest
        if not self.caps(unit):
            parts = objective.hessian / unit, objective.linear / unit, objective.constant / unit
            return type(objective)(*parts)
        shares = LARGEST_COST * unit / np.maximum(self._weights, LARGEST_COST * unit)
        at_rest = rest * (objective.linear + self._curvature * rest / 2)
        constant = (objective.constant + (1 - shares) @ at_rest) / unit
        hessian = objective.hessian * (shares / unit)
        hessian = sp.csr_array(hessian) if isinstance(objective, SparseObjective) else hessian
        return type(objective)(hessian, objective.linear * shares / unit, float(constant))

    def _moved(self, x: Floats) -> Bools:
        return np.abs(x - self._rest) > 1e-8
