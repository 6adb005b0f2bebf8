from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_tipa.errors import LimitError
from pyomo_tipa.ipm.dense import DenseNewton
from pyomo_tipa.ipm.gmres import GmresNewton
from pyomo_tipa.ipm.loop import RIGID
from pyomo_tipa.ipm.preconditioners import block_preconditioner, reduced_preconditioner
from pyomo_tipa.ipm.riccati import RiccatiNewton
from pyomo_tipa.program.state_space import state_space
from pyomo_tipa.reduction.truncation import reduce_problem, reduce_system
from tests.support.printed import program_of, rod, tracking, written_out

PROBLEM = rod(cells=12, steps=12)


def solver(name, program, **settings):
    if name == "dense":
        return DenseNewton(program)
    if name == "riccati":
        return RiccatiNewton(state_space(program.objective), program.rows)
    preconditioner = block_preconditioner
    if name == "gmres-reduced":
        small = tracking(reduce_problem(PROBLEM, reduce_system(PROBLEM.system, order=5)))
        preconditioner = reduced_preconditioner(DenseNewton(replace(program, objective=small)))
    return GmresNewton(program.objective, program.rows, preconditioner, **settings)


def system(awkward=False):
    """A program, diagonals, right-hand sides, and the step by the paper's formulas."""
    rng, program = np.random.default_rng(1), program_of(PROBLEM)
    diagonal, row_diagonal = 10 ** rng.uniform(-4, 2, 36), 10 ** rng.uniform(-3, 3, 12)
    if awkward:
        link = rng.random((1, 36))
        program = replace(
            program,
            rows=sp.vstack([program.rows, link], format="csr"),
            row_lower=np.append(program.row_lower, 1.0),
            row_upper=np.append(program.row_upper, 1.0),
        )
        diagonal[[3, 7]], row_diagonal = (RIGID, 0.0), np.append(row_diagonal, 0.0)
    (k, phi, m), a = written_out(PROBLEM), program.rows.toarray()
    response = np.linalg.solve(k, phi)
    hessian = response.T @ m @ response + np.diag(diagonal)
    right = rng.normal(size=36 + len(a))
    step = np.linalg.solve(np.block([[hessian, a.T], [a, -np.diag(row_diagonal)]]), right)
    return program, (diagonal, row_diagonal), (right[:36], right[36:]), step


def error(newton, barrier=1e-12, awkward=False):
    _, diagonals, right, step = system(awkward)
    found = np.concatenate(newton.factor(*diagonals, barrier)(*right))
    return np.linalg.norm(found - step) / np.linalg.norm(step)


@pytest.mark.parametrize("awkward", [False, True], ids=["paper", "fixed, free and equality"])
@pytest.mark.parametrize("name", ["dense", "riccati", "gmres", "gmres-reduced"])
def test_all_newton_solvers_give_the_same_step(name, awkward):
    assert error(solver(name, system(awkward)[0]), awkward=awkward) < 1e-7


def test_the_tolerance_follows_the_barrier_between_the_papers_limits():
    def iterations(barrier, **settings):
        newton = solver("gmres", program_of(PROBLEM), **settings)
        error(newton, barrier)
        return newton.krylov_iterations

    assert iterations(1.0) == iterations(1e-4) < iterations(1e-7) < iterations(1e-10)
    assert iterations(1e-10) == iterations(1e-15) == iterations(1.0, loosest=1e-10)


def test_a_small_basis_restarts_and_still_gives_the_step():
    whole, short = (solver("gmres", program_of(PROBLEM), basis_bytes=b) for b in (2**22, 2**17))
    assert max(error(whole), error(short)) < 1e-7
    assert whole.krylov_iterations < short.krylov_iterations


def test_stops_within_one_iteration_of_being_asked():
    newton = solver("gmres", program_of(PROBLEM), stop=lambda: newton.krylov_iterations >= 3)
    assert np.isfinite(error(newton))
    assert newton.krylov_iterations == 3


def test_a_basis_past_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr("pyomo_tipa.runtime.limits.USABLE_SHARE", 1e-9)
    with pytest.raises(LimitError, match="newton='direct'"):
        solver("gmres", program_of(PROBLEM))
