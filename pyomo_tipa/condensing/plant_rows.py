"""A small plant's dynamics and tracking cost as columns and rows, for the sparse form."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.condensing.draft import Draft, Postsolve, add_columns, add_rows
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.problem import SCHEMES, Problem
from pyomo_tipa.program.formulation import Plant
from pyomo_tipa.program.sparse import by_row, placed, selector, tidy

# No larger system is written out, since all its states' responses are worked out here.
MOST_STATES = 400
# A state that the controls hardly reach is scaled as if they reached it by this share.
LEAST_REACH = 1e-6
# Entries of a dense step below this share of their row's largest are round-off.
NEGLIGIBLE = 1e-15
# The states' bounds lie this far outside their reach, so that they never bind.
MARGIN = 1e-3


def entries_as_rows(plant: Plant) -> float:
    """The entries that `write_plants` would add."""
    problem = plant.problem
    if problem.system.states > MOST_STATES:
        return np.inf
    used = np.diff(plant.probes.indptr)[plant.probe_rows].sum()
    return float(problem.steps * sum(matrix.nnz for matrix in _step(problem)) + used)


def write_plants(draft: Draft) -> Draft:
    """The same problem without plants. Each state gets a column: what the controls add to it."""
    for plant in draft.plants:
        draft = _write(draft, plant)
    return replace(draft, plants=())


def _step(problem: Problem) -> tuple[Sparse, Sparse, Sparse]:
    """A step's matrices by its state, the state before and the control, in the sparser form."""
    implicit, explicit = stepping.step_matrices(problem)
    load, states = problem.time_step * problem.system.load, problem.system.states
    if implicit.nnz + explicit.nnz + load.nnz <= states * (1 + states + load.shape[1]):
        return implicit, explicit, load
    solved = np.linalg.solve(implicit.toarray(), sp.hstack([explicit, load]).toarray())
    return sp.eye_array(states, format="csr"), *map(sp.csr_array, np.hsplit(solved, [states]))


def _write(draft: Draft, plant: Plant) -> Draft:
    problem, size, controls = plant.problem, draft.size, plant.controls.ravel()
    steps, states, off = problem.steps, problem.system.states, np.zeros(plant.controls.shape)
    unit, lower, upper = _ranges(problem, draft.lower[plant.controls], draft.upper[plant.controls])
    owners = np.repeat(plant.controls[:, 0], states)
    draft = add_columns(draft, owners, lower.ravel(), upper.ravel(), integer=False)
    own, units = np.arange(size, draft.size), sp.diags_array(unit)
    by_state, by_control = selector(own, draft.size), selector(controls, draft.size)

    implicit, explicit, load = _step(problem)
    now, before, share = (
        sp.eye_array(steps),
        sp.eye_array(steps, k=-1),
        SCHEMES[problem.scheme].control,
    )
    march = (sp.kron(now, implicit @ units) - sp.kron(before, explicit @ units)) @ by_state
    march = tidy(march - sp.kron(share * now + (1 - share) * before, load) @ by_control)
    march = tidy(sp.diags_array(1 / by_row(np.maximum, march, np.abs(march.data), 1.0)) @ march)
    march.data[np.abs(march.data) < NEGLIGIBLE] = 0
    draft = add_rows(draft, march, 0.0, 0.0, owners)

    idle = np.array([plant.probes @ state for state in stepping.march(problem, off)])
    at = plant.probe_steps * plant.probes.shape[0] + plant.probe_rows
    probes = sp.csr_array(sp.kron(now, plant.probes @ units))[at] @ by_state
    rows, sides = selector(plant.probe_columns, draft.size) - probes, idle.ravel()[at]
    draft = add_rows(draft, rows, sides, sides, plant.probe_columns)

    outputs, errors = (
        problem.system.observation @ units,
        stepping.observe(problem, off) - problem.target,
    )
    slopes = plant.cost_factor * stepping.weigh(problem, errors)
    weights = sp.diags_array(plant.cost_factor * problem.step_weights)
    hessian = sp.kron(weights, outputs.T @ problem.weight @ outputs)
    draft.linear[own] = (slopes @ outputs).ravel()

    def forward(x: Floats) -> Floats:
        added = stepping.march(problem, x[plant.controls], homogeneous=True)
        return np.append(x, np.array(list(added)) / unit)

    return replace(
        draft,
        hessian=tidy(
            draft.hessian + placed((hessian + hessian.T) / 2, own, own, draft.hessian.shape)
        ),
        constant=draft.constant + float(np.vdot(slopes, errors)) / 2,
        postsolves=(*draft.postsolves, Postsolve(lambda x: x[:size], forward)),
    )


def _ranges(problem: Problem, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
    """Each state's unit (states,), and bounds (steps, states) in it that no control can reach."""
    everything = sp.eye_array(problem.system.states, format="csr")
    response = stepping.impulse_response(problem, everything)
    rising, falling = response.clip(min=0).cumsum(axis=0), response.clip(max=0).cumsum(axis=0)
    response, lower, upper = rising - falling, lower.min(axis=0), upper.max(axis=0)
    unit = response[-1].sum(axis=1)
    # An unstable plant is held near the sizes of its first steps, not at those of its last.
    unit = np.minimum(unit, len(response) * response[min(len(response) - 1, 3)].sum(axis=1).max())
    unit = np.maximum(unit, LEAST_REACH * unit.max()) if unit.any() else unit + 1
    if not np.isfinite(upper - lower).all():
        endless = np.full(response.shape[:2], np.inf)
        return unit, -endless, endless
    least, most = rising @ lower + falling @ upper, rising @ upper + falling @ lower
    margin = MARGIN * (1 + (most - least) / unit)
    return unit, least / unit - margin, most / unit + margin
