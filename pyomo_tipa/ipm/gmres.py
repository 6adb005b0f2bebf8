"""Inexact Newton steps by preconditioned GMRES on the paper's five-block system."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.ipm.kronecker import Blocks, NewtonMatrix, SpaceTime
from pyomo_tipa.ipm.newton import NewtonSolve
from pyomo_tipa.ipm.preconditioners import Inverse, Preconditioner
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.runtime.limits import GIB, available_memory, require_memory

logger = logging.getLogger(__name__)

# The paper's range of eta, the tolerance on the relative residual.
LOOSEST, TIGHTEST = 1e-4, 1e-10
# A restart costs the paper's preconditioner dearly, so the basis may grow this far, and to this
# share of the free memory.
BASIS_BYTES, BASIS_SHARE = 4 * GIB, 0.5
SHORTEST_CYCLE, LONGEST_CYCLE = 20, 2000
# The vectors that a product and a preconditioner hold beside the basis.
WORK_VECTORS = 12
# A cycle that leaves more than this share of the residual has met round-off, or stagnates.
STAGNATION = 0.9


class _StoppedError(Exception):
    """Leaves SciPy's GMRES, which has no other way to stop."""


class GmresNewton:
    """Preconditions from the right, so that GMRES minimises the unpreconditioned residual.

    The tolerance follows the barrier as in the paper's full IPM; `loosest=TIGHTEST` gives its
    MOR-IPM. Once `stop` says so, a solve returns what its finished cycles have found.
    """

    def __init__(
        self,
        objective: TrackingObjective,
        rows: Sparse,
        preconditioner: Preconditioner,
        *,
        loosest: float = LOOSEST,
        stop: Callable[[], bool] = lambda: False,
        basis_bytes: float = BASIS_BYTES,
    ) -> None:
        states = sum(problem.steps * problem.system.states for problem in objective.problems)
        size = 2 * states + len(objective.linear) + 2 * rows.shape[0]
        basis_bytes = min(basis_bytes, BASIS_SHARE * available_memory())
        self._cycle = int(np.clip(basis_bytes // (8 * size), SHORTEST_CYCLE, LONGEST_CYCLE))
        require_memory(
            8 * size * (self._cycle + WORK_VECTORS),
            f"GMRES on {size:,} unknowns",
            "Use newton='direct', or fewer cells or steps.",
        )
        self._space_time, self._rows = SpaceTime(objective), rows
        self._preconditioner, self._loosest, self._stop = preconditioner, loosest, stop
        self.krylov_iterations = 0

    def factor(self, diagonal: Floats, row_diagonal: Floats, barrier: float) -> NewtonSolve:
        matrix = NewtonMatrix(self._space_time, self._rows, diagonal, row_diagonal)
        tolerance = max(min(self._loosest, barrier), TIGHTEST)
        return partial(self._solve, matrix, self._preconditioner(matrix), tolerance)

    def _solve(
        self, matrix: NewtonMatrix, inverse: Inverse, tolerance: float, by_u: Floats, by_q: Floats
    ) -> tuple[Floats, Floats]:
        # The loop simulates states and adjoints, so that their equations have no residual.
        none = np.zeros(self._space_time.shape)
        right = Blocks(none, by_u, np.zeros(matrix.slacks.sum()), none, by_q).flat()
        operator = LinearOperator(
            (len(right),) * 2, lambda w: matrix.times(inverse(matrix.split(w))).flat(), dtype=float
        )
        step, residual, left = np.zeros_like(right), right, np.linalg.norm(right)
        goal = tolerance * left
        while left > goal:
            try:
                found = self._one_cycle(operator, residual, float(goal))
            except _StoppedError:
                break
            step += inverse(matrix.split(found)).flat()
            residual = right - matrix.times(matrix.split(step)).flat()
            before, left = left, np.linalg.norm(residual)
            if left > max(STAGNATION * before, goal):
                logger.info("GMRES stagnated at %.1e times its tolerance.", left / goal)
                break
        blocks = matrix.split(step)
        return blocks.u, blocks.q

    def _one_cycle(self, operator: LinearOperator, right: Floats, goal: float) -> Floats:
        def count(_: float) -> None:
            self.krylov_iterations += 1
            if self._stop():
                raise _StoppedError

        limits = {"rtol": 0.0, "atol": goal, "restart": self._cycle, "maxiter": 1}
        return gmres(operator, right, **limits, callback=count, callback_type="pr_norm")[0]
