"""Which of the two forms of a program suits a model.

The condensed form has no states, and suits the beam: few or no continuous decisions, or far more
states than decisions. The sparse form keeps its states and its general integers. It suits models
whose continuous decisions or limited states are about as many as the binaries, where the condensed
rows would fill in.
"""

from typing import Literal

import numpy as np

from pyomo_tipa.arrays import Bools
from pyomo_tipa.condensing.convexify import is_convex
from pyomo_tipa.condensing.draft import Draft
from pyomo_tipa.condensing.plant_rows import entries_as_rows
from pyomo_tipa.program.objective import MAX_DENSE_VARIABLES
from pyomo_tipa.program.sparse import by_row, mask, per_entry

Form = Literal["condensed", "sparse", "cheaper", "sparse if linear"]

# With this many states for each decision, eliminating them pays.
MANY_STATES = 4
# Past this many decisions, a dense Hessian has to be repaid by as many more states.
CHEAP_DECISIONS = 1000
# The beam is the better search where this many binaries drive states for each continuous choice.
DRIVING = 2
# An entry that links steps through a state costs about this many entries of a condensed row.
STATE_ENTRY_COST = 2


def is_sparse(draft: Draft, form: Form) -> bool:
    if form in ("condensed", "sparse"):
        return form == "sparse"
    curved = bool(draft.hessian.nnz) or any(
        plant.cost_factor and plant.problem.weight.nnz for plant in draft.plants
    )
    if curved and form == "sparse if linear":
        return False
    real = ~(draft.integer | draft.fixed | draft.probes)
    equations = _holding(draft, real & ~draft.controls) & (draft.row_lower == draft.row_upper)
    states = min(int(equations.sum()), int(real.sum()))
    choices = int((real & ~_counters(draft, real)).sum()) - states
    decisions = int((real | (draft.integer & ~draft.fixed)).sum()) - states
    convex = is_convex(draft.hessian) and all(plant.cost_factor >= 0 for plant in draft.plants)
    if draft.plants:
        as_rows = STATE_ENTRY_COST * sum(map(entries_as_rows, draft.plants))
        controls = sum(plant.controls.size for plant in draft.plants)
        limited = np.isfinite(draft.lower) | np.isfinite(draft.upper)
        rows = _holding(draft, draft.probes).sum() + (limited & draft.probes).sum()
        dense = controls * (rows / 2 + curved * controls)
        return (
            convex
            and (DRIVING * choices > (draft.controls & draft.binary).sum() or not curved)
            and as_rows < dense
        )
    if decisions > MAX_DENSE_VARIABLES:
        return True
    if not convex or states > MANY_STATES * decisions * max(decisions / CHEAP_DECISIONS, 1):
        return False
    driving = mask(draft.size, draft.rows.indices[per_entry(draft.rows, equations)]) & draft.binary
    return (
        DRIVING * choices > driving.sum()
        or not curved
        or bool((draft.integer & ~draft.binary & ~draft.fixed).any())
    )


def _holding(draft: Draft, columns: Bools) -> Bools:
    return by_row(np.logical_or, draft.rows, columns[draft.rows.indices], False)


def _counters(draft: Draft, real: Bools) -> Bools:
    """The continuous columns that only count what integers do, as switch indicators do."""
    rows = draft.rows
    others = (real | draft.probes) & (draft.owned | (draft.hessian.diagonal() != 0))
    others |= mask(draft.size, rows.indices[per_entry(rows, draft.row_lower == draft.row_upper)])
    others &= ~draft.integer & ~draft.fixed
    return (
        real & ~others & ~mask(draft.size, rows.indices[per_entry(rows, _holding(draft, others))])
    )
