"""Generalised balanced truncation: a small system with nearly the outputs of a large one."""

import dataclasses
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem, require_linear
from pyomo_tipa.problem.stepping import observe
from pyomo_tipa.problem.system import LinearSystem, digest
from pyomo_tipa.reduction.balanced import Balanced, UnstableSystemError, balance_over
from pyomo_tipa.runtime.cache import Cache
from pyomo_tipa.runtime.limits import require_memory

# The Krylov space's relative error: enough for sums of Hankel values down to 1e-7 of the first.
KRYLOV_TOLERANCE = 1e-9
# For the search, that error is this share of the accuracy, so that truncation dominates.
SEARCH_SHARE = 0.3
# With neither order nor tolerance: the sum of the dropped Hankel values over the first.
DEFAULT_ACCURACY = 1e-6

Stop = Callable[[], bool] | None

logger = logging.getLogger(__name__)
_balancings: Cache[Balanced] = Cache(size=2)
NOT_REDUCIBLE = "Balanced truncation", "Leave it out: the solver reduces such a problem by itself."

_search_reductions: Cache["Reduction"] = Cache(size=4)


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduction:
    """A reduced system, and the way back to the full one.

    Attributes:
        system: The reduced system, with the full one's sources and outputs.
        hankel_singular_values: The full system's, descending, down to its numerical rank.
        error_bound: From rest, the outputs' error is at most this times the control, both in
            the L2 norm over time. It is twice the sum of the dropped Hankel values plus, for a
            large system, an allowance for the estimated error of its Krylov space.
        basis: (states, order).
        fingerprint: That of the full system.
    """

    system: LinearSystem
    hankel_singular_values: Floats
    error_bound: float
    basis: Floats
    fingerprint: str

    @property
    def order(self) -> int:
        return self.system.states

    def reconstruct(self, states: Floats) -> Floats:
        """Full states (..., states) from reduced ones (..., order), accurate where observed."""
        shape = (None,) * (np.ndim(states) - 1) + (self.order,)
        states = checks.array("states", states, shape)
        size = states.size // self.order * len(self.basis)
        require_memory(8 * size, "Reconstructing the states", "Pass fewer at a time.")
        return states @ self.basis.T


def hankel_singular_values(system: LinearSystem, *, stop: Stop = None) -> Floats:
    """The Hankel singular values, descending, down to the numerical rank."""
    return _balancing(system, stop).values.copy()


def reduce_system(
    system: LinearSystem,
    *,
    order: int | None = None,
    tolerance: float | None = None,
    horizon: float | None = None,
    stop: Stop = None,
) -> Reduction:
    """Truncate to `order` states, or to the fewest whose error bound is at most `tolerance`.

    An order above the numerical rank gives that rank. With neither argument, the dropped Hankel
    values sum to a millionth of the largest. The work is shared by all calls on one system.
    It ends with a `TimeoutError` once `stop` returns true.

    With a `horizon`, what happens after about that time is discounted, and the error bound holds up
    to it. The system may then be insulated, or grow mildly.
    """
    if order is not None and tolerance is not None:
        raise InputError("Give order or tolerance, not both.")
    order = None if order is None else checks.count("order", order, least=1)
    tolerance = None if tolerance is None else checks.number("tolerance", tolerance, positive=True)
    horizon = None if horizon is None else checks.number("horizon", horizon, positive=True)
    balanced = _balancing(system, stop, horizon)
    if tolerance is not None:
        if tolerance < balanced.error_bounds[-1]:
            raise InputError(
                f"tolerance {tolerance:g} is below {balanced.error_bounds[-1]:.2g}, the least "
                "error bound that can be had for this system. Raise it, or use the full model."
            )
        order = int(np.argmax(balanced.error_bounds <= tolerance))
    elif order is None:
        order = _order_for(balanced, DEFAULT_ACCURACY)
    elif order > len(balanced.values):
        logger.info("Order %d is cut to the numerical rank, %d.", order, len(balanced.values))
    return _truncate(system, balanced, order)


def reduce_for_search(problem: Problem, accuracy: float, stop: Stop = None) -> Reduction:
    """The lowest order whose dropped Hankel values sum to at most `accuracy` times the largest.

    Hankel values and error bound are those of the outputs in the norm of `problem.weight`, over
    the problem's horizon. Raises `TimeoutError` once `stop` says so, and `InputError` for a system
    that grows too fast.
    """
    system, accuracy = problem.system, checks.number("accuracy", accuracy, positive=True)

    horizon = float(problem.times[-1])

    def compute() -> Reduction:
        tolerance = max(SEARCH_SHARE * accuracy, KRYLOV_TOLERANCE)
        balanced = balance_over(horizon, system, problem.weight, tolerance, partial(_poll, stop))
        return _truncate(system, balanced, _order_for(balanced, accuracy))

    key = (system.fingerprint, digest(problem.weight), accuracy, horizon)
    return _search_reductions.get(key, compute)


def reduce_to_order(problem: Problem, order: int) -> Reduction:
    """Over all time if the system comes to rest, and else over the problem's horizon."""
    require_linear(problem, *NOT_REDUCIBLE)
    try:
        return reduce_system(problem.system, order=order)
    except UnstableSystemError:
        return reduce_system(problem.system, order=order, horizon=problem.times[-1])


def reduce_problem(problem: Problem, reduction: Reduction) -> Problem:
    """The problem on the reduced system. Its geometry still describes the full one.

    The outputs with all sources off are the full problem's: the response to initial state,
    forcing and previous control is computed exactly, and goes into `output_offset`.
    """
    require_linear(problem, *NOT_REDUCIBLE)
    if not isinstance(reduction, Reduction):
        raise InputError(f"reduction must be a Reduction, not {type(reduction).__name__}.")
    if reduction.fingerprint != problem.system.fingerprint:
        raise InputError(
            "reduction was made for another system. Make one with reduce_system(problem.system)."
        )
    reduced = dataclasses.replace(
        problem, system=reduction.system, initial_state=None, forcing=None
    )
    if all(v is None for v in (problem.initial_state, problem.forcing, problem.previous_control)):
        return reduced
    off = np.zeros((problem.steps, problem.system.sources))
    # The rules need previous_control to stay, so the reduced response to it is taken off.
    counted = observe(dataclasses.replace(reduced, output_offset=None), off)
    return dataclasses.replace(reduced, output_offset=observe(problem, off) - counted)


def _poll(stop: Stop) -> None:
    if stop is not None and stop():
        raise TimeoutError("The reduction was stopped.")


def _balancing(system: LinearSystem, stop: Stop, horizon: float | None = None) -> Balanced:
    if not isinstance(system, LinearSystem):
        raise InputError(
            f"system must be a LinearSystem, such as problem.system, not {type(system).__name__}."
        )
    return _balancings.get(
        (system.fingerprint, horizon),
        lambda: balance_over(horizon, system, None, KRYLOV_TOLERANCE, partial(_poll, stop)),
    )


def _order_for(balanced: Balanced, accuracy: float) -> int:
    return int(np.argmax(balanced.tails <= accuracy * balanced.values.max(initial=0.0)))


def _truncate(system: LinearSystem, balanced: Balanced, order: int) -> Reduction:
    order = min(max(order, 1), len(balanced.values))
    stiffness, load = balanced.stiffness[:order, :order], balanced.load[:order]
    basis = balanced.basis @ balanced.right[:, :order]
    if not order:
        # No source reaches an output, and a system needs a state: one that stays at rest.
        stiffness, load = np.ones((1, 1)), np.zeros((1, system.sources))
        basis = np.zeros((system.states, 1))
    basis.setflags(write=False)
    return Reduction(
        system=LinearSystem(stiffness=stiffness, load=load, observation=system.observation @ basis),
        hankel_singular_values=checks.array("Hankel values", balanced.values, (None,)),
        error_bound=float(balanced.error_bounds[order]),
        basis=basis,
        fingerprint=system.fingerprint,
    )
