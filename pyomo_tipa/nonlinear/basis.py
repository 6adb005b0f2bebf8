"""A reduced basis for the small changes of a trajectory.

It is the proper orthogonal decomposition of the responses to random controls along that
trajectory, and of their adjoints. With both, the outputs' error is the product of two errors.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.problem.factor import Factor, factorize
from pyomo_tipa.problem.newton import control_matrix, side_matrix
from pyomo_tipa.problem.problem import SCHEMES, Problem
from pyomo_tipa.runtime.clock import Stop, poll
from pyomo_tipa.runtime.limits import require_memory

# Singular values below these shares of the largest are dropped, of responses and of adjoints.
RESPONSE_ACCURACY, ADJOINT_ACCURACY = 1e-3, 1e-2
MOST_RESPONSES, MOST_ADJOINTS = 300, 100
# A basis only has to span, so the matrices are frozen over this many parts of the horizon.
PARTS = 6
# Snapshots in all and for each source, and the fewest random controls that they come from.
SNAPSHOTS, SNAPSHOTS_PER_SOURCE, LEAST_SAMPLES = 300, 12, 4


class _Frozen(NamedTuple):
    implicit: Factor
    explicit: Sparse
    loads: Floats


def reduced_basis(
    problem: Problem, states: Floats, control: Floats, probes: Sparse, stop: Stop
) -> Floats:
    """(states, order), orthonormal. `control` (steps, sources) acts, and leads to `states`."""
    system, steps, rng = problem.system, problem.steps, np.random.default_rng(0)
    wanted = max(SNAPSHOTS, min(SNAPSHOTS_PER_SOURCE * system.sources, 4 * MOST_RESPONSES))
    require_memory(8 * 6 * wanted * system.states, "The reduced basis", "Use a coarser mesh.")
    samples = max(-(-wanted // steps), LEAST_SAMPLES)
    # Steps drawn at random, since a fixed stride could keep time with the control.
    kept = np.sort(rng.permutation(steps)[: -(-wanted // samples)]).tolist()
    frozen: list[_Frozen] = []
    for part in np.array_split(np.arange(steps), min(PARTS, steps)):
        poll(stop)
        frozen += [_freeze(problem, states, control, int(part[len(part) // 2]))] * len(part)

    response: Floats = np.zeros((system.states, samples))
    responses = []
    for t, step in enumerate(frozen):
        poll(stop)
        noise = step.loads @ rng.normal(size=(system.sources, samples))
        response = step.implicit.solve(step.explicit @ response) + noise
        responses += [response] * (t in kept)
    snapshots = np.hstack(responses)

    tracked = system.observation.T @ (problem.weight @ (system.observation @ snapshots))
    pulls = _normalized(tracked) + _normalized(probes.T @ _normalized((probes @ snapshots).T).T)
    adjoint: Floats = np.zeros_like(response)
    adjoints = []
    for t, step in reversed(list(enumerate(frozen))):
        poll(stop)
        pull = np.take(pulls, rng.integers(snapshots.shape[1], size=samples), axis=1)
        adjoint = step.implicit.solve(step.explicit.T @ adjoint + pull, "T")
        adjoints += [adjoint] * (t in kept)
    first = _modes(snapshots, np.zeros((system.states, 0)), RESPONSE_ACCURACY, MOST_RESPONSES)
    second = _modes(np.hstack(adjoints), first, ADJOINT_ACCURACY, MOST_ADJOINTS)
    basis = np.hstack([first, second])
    return basis if basis.size else np.eye(system.states, 1)


def _freeze(problem: Problem, states: Floats, control: Floats, t: int) -> _Frozen:
    """A step's matrices, and each source's first effect at length one."""
    new = SCHEMES[problem.scheme].state * problem.time_step
    implicit, explicit = (
        side_matrix(problem, states[t], t, control[t], length)
        for length in (new, new - problem.time_step)
    )
    factor = factorize(implicit)
    loads = factor.solve(control_matrix(problem, states[t], t))
    return _Frozen(factor, explicit, _normalized(loads))


def _normalized(columns: Floats) -> Floats:
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > 0, lengths, 1.0)


def _modes(snapshots: Floats, known: Floats, accuracy: float, most: int) -> Floats:
    """The leading directions of the snapshots that the orthonormal `known` lacks."""
    snapshots = _normalized(np.nan_to_num(snapshots, posinf=0.0, neginf=0.0))
    gram, inside = snapshots.T @ snapshots, known.T @ snapshots
    largest = eigh(gram, eigvals_only=True, subset_by_index=[len(gram) - 1] * 2)[0]
    values, vectors = eigh(gram - inside.T @ inside)
    chosen = np.flatnonzero(values > accuracy**2 * largest)[-most:]
    mixture = vectors[:, chosen] / np.sqrt(values[chosen])
    return snapshots @ mixture - known @ (inside @ mixture)
