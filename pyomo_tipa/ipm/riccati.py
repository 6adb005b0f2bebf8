"""Newton steps by a Riccati recursion, in time linear in the number of steps."""

import numpy as np
from scipy.linalg import cho_solve

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.ipm.newton import NewtonSolve
from pyomo_tipa.program.causal import RiccatiFactor, lower_root
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.program.steps import step_blocks, within_one_step

# A row is folded into its step as a spring at most this much stiffer than the softest of its
# variables, or round-off would wipe that variable out. The IPM's next step mends the small miss.
MAX_STIFFNESS_RATIO = 1e10


class RiccatiNewton:
    """Rows within a step join the recursion. Rows that link steps get a Schur complement."""

    krylov_iterations = 0

    def __init__(self, objective: StateSpaceObjective, rows: Sparse) -> None:
        self._objective = objective
        self._local = within_one_step(rows, objective.width)
        self._springs = rows[self._local]
        self._squares = self._springs.power(2)
        self._links = rows[~self._local].toarray()
        self._own_curvature = objective.own_costs.ravel()

    def factor(self, diagonal: Floats, row_diagonal: Floats, barrier: float) -> NewtonSolve:
        springs, links, local = self._springs, self._links, self._local
        softness = self._squares @ (1 / np.maximum(diagonal + self._own_curvature, 1e-300))
        stiffness = 1 / np.maximum(row_diagonal[local], softness / MAX_STIFFNESS_RATIO)
        blocks = step_blocks(springs, stiffness, diagonal, self._objective.width)
        factor = RiccatiFactor(self._objective, blocks)
        if len(links):
            reach = factor.solve(links.T)
            schur = lower_root(links @ reach + np.diag(row_diagonal[~local]))[::-1, ::-1], False

        def solve(right: Floats, row_right: Floats) -> tuple[Floats, Floats]:
            dx = factor.solve(right + springs.T @ (stiffness * row_right[local]))
            dy = np.empty_like(row_right)
            if len(links):
                misses = links @ dx - row_right[~local]
                dy[~local] = cho_solve(schur, misses[::-1], check_finite=False)[::-1]
                dx -= reach @ dy[~local]
            dy[local] = stiffness * (springs @ dx - row_right[local])
            return dx, dy

        return solve
