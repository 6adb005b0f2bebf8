"""From controls that break a rule to similar ones that keep all."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.control.rules.ledger import BUDGETS
from pyomo_tipa.control.rules.rulebook import DWELLS
from pyomo_tipa.control.rules.stretch import Stretch
from pyomo_tipa.program.objective import linear_objective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.rule_rows import DEFINITIONS, RowGroup
from pyomo_tipa.program.sparse import selector
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.compiling import compiled
from pyomo_tipa.subproblems.completion import mend
from pyomo_tipa.subproblems.linear import solve_linear

# Where rules conflict, a budget gives way before a dwell time, and that before a limit that holds
# in one step, such as a fuse. All changes to the controls together cost less than 1.
BUDGET_PRICE, DWELL_PRICE, LIMIT_PRICE = 1.0, 1e2, 1e4
# Nearly the nearest controls will do.
GAP = 0.25


@compiled()
def thin(controls: Floats, first: int, previous: Floats, held: Floats, dwells: Ints) -> None:
    """Make the controls from the step `first` on keep `dwells`, by dropping and cutting runs.

    A source is put on only to finish a run that began before `first`, and no other starts
    meanwhile. So limits on the running sources that held before mostly still hold.
    """
    sources = np.arange(controls.shape[1])
    for t in range(len(controls)):
        finishing = False
        for i in sources:
            finishing |= previous[i] > 0 and held[i] < dwells[0, i] and controls[t, i] == 0
        for i in sources:
            up, down, most = dwells[0, i], dwells[1, i], dwells[2, i]
            if t >= first and previous[i] == 0:
                starts = held[i] >= down and not finishing and (most < 0 or up <= most)
                for later in range(t + 1, min(t + up, len(controls))):
                    starts &= controls[later, i] > 0
                controls[t, i] *= starts
            elif t >= first and held[i] < up:
                controls[t, i] = 1.0
            elif t >= first and 0 <= most < held[i] + 1:
                controls[t, i] = 0.0
            held[i] = held[i] + 1 if controls[t, i] == previous[i] else 1.0
            previous[i] = controls[t, i]


def nearest(
    stretch: Stretch, wish: Floats, weights: Floats, clock: Clock, *, elastic: bool = False
) -> Floats | None:
    """Controls near `wish` (steps, sources) that keep the rules, if any are found in time.

    A change in a step counts `weights` (steps,) times, and none is made where that is infinite.
    If `elastic`, the rules give way as far as they have to.
    """
    base, wished = stretch.program, wish.ravel()
    weight, size = weights.repeat(wish.shape[1]), wish.size
    pinned, whole = np.isinf(weight), base.integer[:size]
    span = np.nan_to_num((base.upper - base.lower)[:size], posinf=1.0)
    weight = np.where(pinned, 0.0, weight) / np.where(span > 0, span, 1.0)
    weight /= 2 * (weight @ span or 1.0) if elastic else 1.0
    lower, upper, cost = base.lower.copy(), base.upper.copy(), np.zeros(base.size)
    lower[:size][pinned] = upper[:size][pinned] = wished[pinned]
    cost[:size] = whole * weight * (1 - 2 * wished)

    # A continuous source's distance from its wish is a row that always gives way.
    real, groups = np.flatnonzero(~whole), stretch.rules.groups
    prices = [np.full(len(g.index), _price(stretch, g) if elastic else np.inf) for g in groups]
    price = np.concatenate([*prices, weight[real]])
    rows = sp.vstack([base.rows, selector(real, base.size)], format="csr")
    giving = np.flatnonzero(np.isfinite(price))
    slacks, extra = selector(giving, len(price)).T, 2 * len(giving)
    program = Program(
        objective=linear_objective(np.zeros(base.size + extra)),
        rows=sp.hstack([rows, slacks, -slacks], format="csr"),
        row_lower=np.r_[base.row_lower, wished[real]],
        row_upper=np.r_[base.row_upper, wished[real]],
        lower=np.r_[lower, np.zeros(extra)],
        upper=np.r_[upper, np.full(extra, np.inf)],
        integer=np.pad(base.integer, (0, extra)),
        stage=np.pad(base.stage, (0, extra)),
        track=np.pad(base.track, (0, extra), constant_values=-1),
    )
    costs, constant = np.r_[cost, price[giving], price[giving]], float((whole * weight) @ wished)
    options: dict[str, Any] = {"mip_rel_gap": GAP * (not elastic)}
    x = solve_linear(program, costs, clock, constant=constant, gap=GAP * elastic, **options).x
    x = None if x is None else mend(program, x, clock)
    if x is None:
        return None
    # What the solver leaves of a source that has to be off is round-off.
    control = np.where(np.abs(x[:size]) < 1e-9 * span, 0.0, x[:size]).reshape(wish.shape)
    return control if elastic or not stretch.missed(control).any() else None


def _price(stretch: Stretch, group: RowGroup) -> float:
    if group.name.startswith(DEFINITIONS):
        return np.inf
    rule = stretch.problem.rules[group.position] if group.position >= 0 else None
    if isinstance(rule, BUDGETS):
        return BUDGET_PRICE
    return DWELL_PRICE if isinstance(rule, DWELLS) else LIMIT_PRICE
