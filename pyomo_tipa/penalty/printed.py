"""tIPA and MOR-tIPA as the paper prints them."""

import logging
import math
from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError, UnsupportedModelError
from pyomo_tipa.ipm.deflated import DeflatedNewton
from pyomo_tipa.ipm.dense import DenseNewton
from pyomo_tipa.ipm.direct import direct_newton
from pyomo_tipa.ipm.duality import dual_bound
from pyomo_tipa.ipm.gmres import LOOSEST, TIGHTEST, GmresNewton
from pyomo_tipa.ipm.loop import Penalty, minimize
from pyomo_tipa.ipm.newton import NewtonSolver
from pyomo_tipa.ipm.preconditioners import block_preconditioner, reduced_preconditioner
from pyomo_tipa.ipm.printed_barrier import COLD_MARGIN, PrintedBarrier
from pyomo_tipa.penalty.loop import PenaltyRecord, Work, penalty_loop
from pyomo_tipa.penalty.perturbation import BasinHopping, Perturbation, neighbours
from pyomo_tipa.penalty.rounding import smart_round
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.objective import MAX_DENSE_VARIABLES
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.state_space import state_space
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.reduction.truncation import (
    Reduction,
    hankel_singular_values,
    reduce_problem,
    reduce_system,
)
from pyomo_tipa.runtime.clock import Stop
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.subproblems.completion import complete

logger = logging.getLogger(__name__)

# The paper's parameters, from its section 5.
EPS0, SIGMA, GAMMA = 1e6, 0.5, 1e-6
HANKEL_TAIL = 1e-5
ACTIVE_PER_FLIP = 20
# Up to this size, a product with the Hessian costs less than the recursion.
DEFLATED_SIZE = 1500
# A reduced system's Gramian is diagonal up to this share of its Lyapunov equation's terms.
BALANCE_TOLERANCE = 1e-8


def run_printed(
    tracker: Tracker, options: Options, reduction: Reduction | None = None
) -> tuple[tuple[PenaltyRecord, ...], int | None]:
    """Run `options.variant` on the tracker's program, which is offered each rounded iterate.

    Returns the history, and the order of the reduced model if that was the one searched.
    Raises `TimeoutError` if the clock runs out during the reduction.
    """
    exact = tracker.exact
    near = neighbours(exact, options.radius)
    if tracker.done():
        return (), None
    program, newton, order = local_solver(exact, options, reduction, tracker.done)

    def local_solve(start: Floats, eps: float) -> tuple[Floats, Work]:
        before, penalty = newton.krylov_iterations, Penalty(eps, options.gamma or GAMMA)
        found = minimize(program, newton, PrintedBarrier(), start, penalty, tracker.done)
        return found.point.x, Work(1, found.iterations, newton.krylov_iterations - before)

    def improve(x: Floats, eps: float) -> tuple[Floats, Work]:
        x, work = hop(x, eps)
        _offer(tracker, x, "penalty")
        return x, work

    cold, off = PrintedBarrier(COLD_MARGIN), np.zeros(exact.size)
    relaxed = minimize(program, newton, cold, off, stop=tracker.done).point
    _offer(tracker, relaxed.x, "relaxation")
    tracker.raise_bound(dual_bound(exact, relaxed.x, relaxed.row_multipliers), "relaxation")

    per_step = options.perturbation == "per-step"
    theta = options.theta or (1 if per_step else _spread_flips(exact, relaxed.x))
    perturb = Perturbation(exact, near, theta, per_step, np.random.default_rng(options.seed))
    tolerance = options.feasibility_tolerance
    hop = BasinHopping(program, local_solve, perturb, options.p_max, tolerance, tracker.done)
    _, history = penalty_loop(
        program,
        relaxed.x,
        improve,
        eps0=options.eps0 or EPS0,
        sigma=options.sigma or SIGMA,
        feasibility_tolerance=tolerance,
        stop=tracker.done,
    )
    return history, order


def _offer(tracker: Tracker, x: Floats, stage: str) -> None:
    program = tracker.exact
    rounded = smart_round(program, x)
    tracker.offer(rounded, stage)
    if not program.binary.all():
        completed = complete(program, rounded, tracker.clock)
        if completed is not None:
            tracker.offer(completed, stage)


def _spread_flips(program: Program, relaxed: Floats) -> int:
    """Variant 2: 5 % of steps times max_active or, without that limit, of what is switched on."""
    objective, active = program.objective, float(relaxed[program.binary].sum())
    if isinstance(objective, TrackingObjective):
        limited = [p.steps * p.max_active for p in objective.problems if p.max_active is not None]
        active = sum(limited) if len(limited) == len(objective.problems) else active
    return max(math.ceil(active / ACTIVE_PER_FLIP), 1)


def local_solver(
    exact: Program, options: Options, reduction: Reduction | None, stop: Stop
) -> tuple[Program, NewtonSolver, int | None]:
    """The program that the variant searches, its Newton solver, and its order if it is reduced."""
    full, mor = exact.objective, options.variant == "mor-tipa"
    if not isinstance(full, TrackingObjective):
        if mor or options.newton not in (None, "direct"):
            raise UnsupportedModelError(
                ("Variant 'mor-tipa'" if mor else f"Newton solver {options.newton!r}")
                + " needs the dynamics as matrices: unedited control blocks, whose tracking costs"
                " are the only quadratic terms. Use variant='tipa' with newton='direct', or the"
                " default variant."
            )
        return *_dense(exact), None

    name = options.newton or ("direct" if mor else "gmres")
    reduced = full
    if mor or name == "gmres-reduced":
        reduced = _reduce(full, options.reduced_order, reduction, stop)
    order = sum(problem.system.states for problem in reduced.problems) if mor else None
    if name == "direct":
        return *(_direct(exact, reduced) if mor else _dense(exact)), order
    preconditioner = (
        block_preconditioner
        if name == "gmres"
        else reduced_preconditioner(_direct(exact, reduced)[1])
    )
    searched, loosest = (reduced, TIGHTEST) if mor else (full, LOOSEST)
    newton = GmresNewton(searched, exact.rows, preconditioner, loosest=loosest, stop=stop)
    return replace(exact, objective=searched), newton, order


def _dense(program: Program) -> tuple[Program, NewtonSolver]:
    if program.size > MAX_DENSE_VARIABLES:
        raise UnsupportedModelError(
            f"The direct Newton solver takes up to {MAX_DENSE_VARIABLES:,} variables on this "
            f"model, which has {program.size:,}. Use newton='gmres', or the default variant."
        )
    program = replace(program, objective=program.objective.dense())
    return program, DeflatedNewton(program)


def _direct(program: Program, reduced: TrackingObjective) -> tuple[Program, NewtonSolver]:
    program = replace(program, objective=state_space(reduced))
    newton = direct_newton(program)
    dense = isinstance(newton, DenseNewton) or program.size <= DEFLATED_SIZE
    return _dense(program) if dense else (program, newton)


def _reduce(
    full: TrackingObjective, order: int | None, reduction: Reduction | None, stop: Stop
) -> TrackingObjective:
    """Each plant by the reduction made for it, or else truncated to `order` or the paper's tail."""
    systems = {problem.system.fingerprint for problem in full.problems}
    if reduction is not None and reduction.fingerprint not in systems:
        raise InputError("reduction was made for another system. Leave it out.")

    def smaller(problem: Problem) -> Problem:
        system = problem.system
        if reduction is not None and reduction.fingerprint == system.fingerprint:
            return reduce_problem(problem, reduction)
        if _is_reduced(problem):
            if order not in (None, system.states):
                logger.warning("The model is reduced already, and keeps order %d.", system.states)
            return problem
        tails = np.cumsum(hankel_singular_values(system, stop=stop)[::-1])
        kept = order or max(int((tails > HANKEL_TAIL).sum()), 1)
        return reduce_problem(problem, reduce_system(system, order=kept, stop=stop))

    return replace(full, problems=tuple(map(smaller, full.problems)))


def _is_reduced(problem: Problem) -> bool:
    """Told by the mesh or, without one, by the diagonal Gramian of a balanced system."""
    system = problem.system
    if problem.geometry is not None:
        return len(problem.geometry.state_nodes) != system.states
    stiffness, load, ones = system.stiffness, system.load, np.ones(system.states)
    if stiffness.nnz < system.states**2 / 2 or (stiffness.diagonal() <= 0).any():
        return False
    gramian = load.power(2).sum(axis=1) / (2 * stiffness.diagonal())
    miss = stiffness @ gramian + gramian * (ones @ stiffness) - load @ (ones @ load)
    return bool(np.abs(miss).max() <= BALANCE_TOLERANCE * (abs(stiffness) @ gramian).max())
