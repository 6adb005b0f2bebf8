"""From a formulation to the program that has the same feasible points and objective, and back."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.condensing.convexify import convexify, fold_fixed, is_convex
from pyomo_tipa.condensing.draft import Draft, Infeasible, Postsolve, begin, retire, shifted
from pyomo_tipa.condensing.elimination.states import find_states
from pyomo_tipa.condensing.forms import Form, is_sparse
from pyomo_tipa.condensing.integers import keep_integers, to_bits
from pyomo_tipa.condensing.plant_rows import write_plants
from pyomo_tipa.condensing.presolve import presolve, shrink_big_coefficients
from pyomo_tipa.condensing.probes import ProbeResponse, detach_probes
from pyomo_tipa.condensing.scaling import scale
from pyomo_tipa.condensing.stages import final_stages, spread_stages
from pyomo_tipa.condensing.substitute import BYTES_PER_ENTRY, RESPONSE_ERROR, substitute
from pyomo_tipa.errors import LimitError, UnsupportedModelError
from pyomo_tipa.program.deferred import Deferred
from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.objective import (
    MAX_DENSE_VARIABLES,
    DenseObjective,
    Objective,
    SparseObjective,
)
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.sparse import by_row, mask, placed, tidy
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.program.units import units_of
from pyomo_tipa.runtime.clock import Stop, poll
from pyomo_tipa.runtime.limits import require_memory


@dataclass(frozen=True, eq=False)
class Condensed:
    """A program, and how its points stand for the formulation's.

    Attributes:
        reason: Why no point is feasible, where that is evident. The program is then an empty one.
        deferred: The rows that the program lacks so far.
    """

    program: Program
    postsolves: tuple[Postsolve, ...]
    reason: str = ""
    deferred: tuple[Deferred, ...] = ()

    @property
    def infeasible(self) -> bool:
        return bool(self.reason)

    def expand(self, x: Floats) -> Floats:
        """The formulation's columns, states included, at a point of the program."""
        x = np.array(x, dtype=float)
        for postsolve in reversed(self.postsolves):
            x = postsolve.back(x)
        return x

    def compress(self, columns: Floats) -> Floats:
        """The program's point. Eliminated states are ignored, and any other NaN stays NaN."""
        x = np.array(columns, dtype=float)
        for postsolve in self.postsolves:
            x = postsolve.forward(x)
        return x


def condense(
    formulation: Formulation, stop: Stop = lambda: False, form: Form = "condensed"
) -> Condensed:
    """Scale and presolve, eliminate states and probes unless the form is sparse, and convexify.

    Raises:
        TimeoutError: Once `stop()` is true.
        UnsupportedModelError, LimitError, NumericalError: For a model outside the solver's class,
            its limits, or double precision.
    """
    if formulation.nonlinearity:
        raise UnsupportedModelError(
            f"This method is for linear models, and this one has {formulation.nonlinearity}. "
            "Use the solver 'tipa' with its default variant."
        )
    try:
        given = detach_probes(scale(begin(formulation), units_of(formulation)))
        poll(stop)
        draft = shrink_big_coefficients(fold_fixed(presolve(given)))
        poll(stop)
        return (
            _keep_states(draft, stop) if is_sparse(draft, form) else _condense(given, draft, stop)
        )
    except Infeasible as proof:
        return _nothing(len(formulation.lower), str(proof))


def _keep_states(draft: Draft, stop: Stop) -> Condensed:
    draft = keep_integers(presolve(write_plants(draft)) if draft.plants else draft)
    if not is_convex(draft.hessian):
        draft = presolve(convexify(to_bits(draft), stop))
    draft = _without_spare(draft)
    order = np.flatnonzero(~draft.gone)
    hessian = draft.hessian[order][:, order] if draft.gone.any() else draft.hessian
    return _finish(draft, order, SparseObjective(hessian, draft.linear[order], draft.constant))


def _condense(given: Draft, draft: Draft, stop: Stop) -> Condensed:
    tracking = _is_tracking(draft)
    if not tracking:
        _require_size(draft.integer | draft.controls, draft)
    convex = is_convex(draft.hessian) and all(plant.cost_factor >= 0 for plant in draft.plants)
    draft, states = find_states(draft, tracking, stop)
    if states is not None:
        if not tracking:
            _require_size(mask(draft.size, states.inputs) & ~draft.probes, draft)
        draft = substitute(draft, states, stop)
    # Presolve has dropped some of the rows that tie a variable to its step.
    ties = given.rows[~by_row(np.logical_or, given.rows, draft.gone[given.rows.indices], False)]
    draft = replace(draft, stage=spread_stages(ties, draft.stage, short=True))
    if not tracking:
        _require_size(~(_spare(draft) | draft.probes), draft)
    for plant in draft.plants:
        if len(plant.probe_columns):
            draft = substitute(draft, ProbeResponse(plant), stop)
    if not tracking:
        draft = _with_tracking_costs(draft, stop)
    draft = to_bits(presolve(draft))
    if not convex:
        _require_size(~_spare(draft), draft)
        draft = convexify(draft, stop)
    draft = shrink_big_coefficients(presolve(draft))
    return _tracking_program(draft) if tracking else _dense_program(draft)


def _is_tracking(draft: Draft) -> bool:
    """Whether the objective can stay a sum of tracking costs and linear terms."""
    controls = draft.controls
    return bool(
        len({plant.problem.steps for plant in draft.plants}) == 1
        and all(plant.cost_factor >= 0 for plant in draft.plants)
        and controls.sum() == sum(plant.controls.size for plant in draft.plants)
        and not draft.hessian.nnz
        and (draft.binary | draft.fixed | ~draft.integer)[controls].all()
    )


def _require_size(columns: Bools, draft: Draft) -> None:
    if (size := int(columns.sum())) <= MAX_DENSE_VARIABLES:
        return
    way_out = "state the dynamics as a Problem and put it into the model with control_block"
    if draft.plants:
        way_out = (
            "give all control blocks the same number of steps and controls of their own, and add "
            "only linear terms to their costs"
        )
    raise LimitError(
        f"The model has {size:,} variables besides the states that could be eliminated safely, and "
        f"the limit for a general objective is {MAX_DENSE_VARIABLES:,}. "
        f"Use fewer steps, or {way_out}."
    )


def _spare(draft: Draft) -> Bools:
    """The continuous columns, other than controls, that are fixed or have no effect."""
    used = mask(draft.size, draft.rows.indices, draft.hessian.indices) | (draft.linear != 0)
    kept = draft.integer | draft.controls | mask(draft.size, *draft.pinned)
    return draft.gone | (~kept & (draft.fixed | ~used))


def _with_tracking_costs(draft: Draft, stop: Stop) -> Draft:
    for plant in draft.plants:
        poll(stop)
        at = plant.controls.ravel()
        what = f"The Hessian of {len(at):,} controls"
        require_memory(BYTES_PER_ENTRY * len(at) ** 2, what, "Use fewer steps.")
        cost = TrackingObjective((plant.problem,), (1.0,), np.zeros(len(at)), 0.0).dense()
        hessian = plant.cost_factor * cost.hessian
        draft = replace(
            draft,
            hessian=tidy(draft.hessian + placed(hessian, at, at, draft.hessian.shape)),
            hessian_noise=draft.hessian_noise + RESPONSE_ERROR * np.abs(hessian).max(),
            linear=draft.linear + np.bincount(at, plant.cost_factor * cost.linear, draft.size),
            constant=draft.constant + plant.cost_factor * cost.constant,
        )
    return draft


def _tracking_program(draft: Draft) -> Condensed:
    controls = np.hstack([plant.controls for plant in draft.plants]).ravel()
    order = np.append(controls, np.flatnonzero(~(draft.gone | draft.controls)))
    problems = tuple(plant.problem for plant in draft.plants)
    factors = tuple(plant.cost_factor for plant in draft.plants)
    return _finish(
        draft, order, TrackingObjective(problems, factors, draft.linear[order], draft.constant)
    )


def _without_spare(draft: Draft) -> Draft:
    spare = _spare(draft) & ~draft.gone
    if not spare.any():
        return draft
    values = np.where(spare, np.clip(0.0, draft.lower, draft.upper), 0.0)
    return retire(shifted(draft, values), spare, Postsolve(lambda x: x + values))


def _dense_program(draft: Draft) -> Condensed:
    draft = _without_spare(draft)
    _require_size(~draft.gone, draft)
    order = np.flatnonzero(~draft.gone)
    what = f"The Hessian of {len(order):,} variables"
    require_memory(24 * len(order) ** 2, what, "Use fewer variables.")
    hessian = draft.hessian[order][:, order].toarray()
    return _finish(draft, order, DenseObjective(hessian, draft.linear[order], draft.constant))


def _finish(draft: Draft, order: Ints, objective: Objective) -> Condensed:
    """The program whose variables are the columns `order`."""
    size, sparse = draft.size, isinstance(objective, SparseObjective)
    rows = draft.rows if np.array_equal(order, np.arange(size)) else tidy(draft.rows[:, order])
    program = Program(
        objective=objective,
        rows=rows,
        row_lower=draft.row_lower,
        row_upper=draft.row_upper,
        lower=draft.lower[order],
        upper=draft.upper[order],
        integer=draft.integer[order],
        stage=np.zeros(len(order), int)
        if sparse and (draft.stage < 0).all()
        else final_stages(rows, draft.stage[order]),
        track=draft.track[order],
    )

    def back(x: Floats) -> Floats:
        columns = np.zeros(size)
        columns[order] = x
        return columns

    postsolves = (*draft.postsolves, Postsolve(back, lambda x: x[order]))
    deferred = tuple(rows.on_columns(order, size) for rows in draft.deferred)
    return Condensed(program, postsolves, deferred=deferred)


def _nothing(columns: int, reason: str) -> Condensed:
    """No variables, and the row `0 >= 1`."""
    none = np.zeros(0)
    program = Program(
        objective=DenseObjective(np.zeros((0, 0)), none, 0.0),
        rows=sp.csr_array((1, 0)),
        row_lower=np.ones(1),
        row_upper=np.full(1, np.inf),
        lower=none,
        upper=none,
        integer=none.astype(bool),
        stage=none.astype(int),
        track=none.astype(int),
    )
    return Condensed(
        program, (Postsolve(lambda _: np.full(columns, np.nan), lambda _: none),), reason
    )
