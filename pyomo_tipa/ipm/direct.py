"""The choice between the direct Newton solvers."""

from pyomo_tipa.ipm.dense import DenseNewton
from pyomo_tipa.ipm.newton import NewtonSolver
from pyomo_tipa.ipm.riccati import RiccatiNewton
from pyomo_tipa.ipm.sparse import SparseNewton
from pyomo_tipa.program.objective import SparseObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.program.steps import within_one_step

# Operations per second of the recursion's small products, relative to a large Cholesky's.
SMALL_PRODUCT_SPEED = 1.0
# The interpreter's share of one step of the recursion, in operations.
STEP_OVERHEAD = 1e6


def direct_newton(program: Program) -> NewtonSolver:
    """A sparse factorisation, the Riccati recursion or Cholesky, as suits the objective."""
    objective = program.objective
    if isinstance(objective, SparseObjective):
        return SparseNewton(objective.hessian, program.rows)
    if isinstance(objective, StateSpaceObjective) and objective.controls == program.size:
        pair = objective.order + objective.width
        links = int((~within_one_step(program.rows, objective.width)).sum())
        products = objective.steps * 4 * pair**2 * (objective.order + links)
        recursion = products / SMALL_PRODUCT_SPEED + objective.steps * STEP_OVERHEAD
        if recursion + 2 * links**2 * program.size < program.size**3 / 3 + 100 * program.size**2:
            return RiccatiNewton(objective, program.rows)
    return DenseNewton(program)
