"""Beam searches with randomly drawn guides, since no one guide wins on every target."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.program.steps import row_spans
from pyomo_tipa.search.beam.marginals import refined_guide
from pyomo_tipa.search.beam.plan import make_plan
from pyomo_tipa.search.beam.scoring import Guide, make_scoring
from pyomo_tipa.search.beam.sweep import Widths, sweep
from pyomo_tipa.search.implied import Implied, search_objective
from pyomo_tipa.search.relaxation import Relaxed, short_rows

# The variance of a binary that the relaxation puts at a bound, which keeps its spring finite.
LEAST_VARIANCE = 0.003
# Powers of ten between which a spring's energy is drawn, in units of a stage's rounding cost.
SPRING_ENERGIES = (-2.5, -0.7)
# The same for a refined guide; its least variance against that; and its rounds.
TEMPERATURES, FLOORS, REFINEMENTS = (-1.0, -0.3), (1, 5), (4, 11)
# The same for the price of a switch under a budget, which a beam would otherwise spend at once.
BUDGET_PRICES = (-1.0, 1.0)
# Sources are ordered by strength times this power of their variance. At 0, a strong source goes
# early even though the relaxation leaves it off.
VARIANCE_POWERS = (0.0, 0.5, 1.0, 1.0)
MERGE_DEPTHS = (1, 2, 2, 3)
# Those settings suit a control whose effect lasts about this many steps.
USUAL_MEMORY = 2.5
# A spring this much stiffer than the Hessian holds a fixed variable still.
RIGID = 1e6
# A prefix whose rows take this many entries per variable costs about twice as much as a bare one.
ENTRIES_PER_COST = 3
# Long rows leave few prefixes alive, so that their entries cost this share of the others'.
LONG_ENTRY_COST = 0.1


@dataclass(frozen=True)
class BeamSize:
    """Attributes:
    width: The prefixes kept, on a program with few rows.
    stage_cost: What rounding is expected to cost in one stage, above the relaxation.
    memory: See `memory_of`. The springs of that many stages act together, so each is softer.
    merging: Whether the stages are steps of time, so that equal last ones mean equal states.
    refined: Whether the guide is moved from the relaxation to where rounding is cheap.
    """

    width: int
    stage_cost: float
    memory: float
    merging: bool = True
    refined: bool = False


def guided_beam(
    program: Program,
    implied: Implied,
    relaxed: Relaxed,
    size: BeamSize,
    rng: np.random.Generator,
    stop: Callable[[], bool],
) -> Floats | None:
    """The best vector of one sweep, or None if the rows or `stop` ended it."""
    span = np.where(np.isfinite(program.upper - program.lower), program.upper - program.lower, 0.0)
    within = np.where(span > 0, relaxed.x - np.where(span > 0, program.lower, 0.0), 0.0)
    reach = np.where(span > 0, span, 1 + np.abs(relaxed.x))
    variance = np.where(span > 0, within * (span - within), reach**2)
    variance += LEAST_VARIANCE * (reach / size.memory) ** 2
    curvature, fixed = own_curvature(program), program.lower == program.upper

    energy = (
        size.stage_cost
        / size.memory
        * 10 ** rng.uniform(*TEMPERATURES if size.refined else SPRING_ENERGIES)
    )
    springs = np.where(fixed, RIGID * (curvature + energy), energy / variance)
    room = np.minimum(
        program.row_upper - program.rows @ relaxed.x, program.rows @ relaxed.x - program.row_lower
    )
    row_springs = rng.choice([0.0, 10.0]) * energy / (room**2 + 1)
    row_springs[program.row_lower == program.row_upper] = energy / LEAST_VARIANCE
    multipliers = relaxed.row_multipliers + _budget_prices(program, implied, size, rng)

    rounding_cost = curvature * variance ** rng.choice(VARIANCE_POWERS) * ~fixed
    plan = make_plan(program, implied, _priority(program, rounding_cost, rng))
    guide = Guide(relaxed.x, multipliers, springs, row_springs)
    if size.refined:
        floor, rounds = (
            LEAST_VARIANCE / size.memory**2 * rng.uniform(*FLOORS),
            rng.integers(*REFINEMENTS),
        )
        guide = refined_guide(program, guide, energy, floor, int(rounds), stop)
    short = np.diff(program.rows.indptr)[short_rows(program)].sum()
    entries = (short + LONG_ENTRY_COST * (len(plan.entries) - short)) / program.size
    width = max(int(size.width * (ENTRIES_PER_COST + 1) / (ENTRIES_PER_COST + entries)), 16)
    depth = round(rng.choice(MERGE_DEPTHS) * np.sqrt(size.memory)) * size.merging
    widths = Widths(width, width // 2, depth)
    return sweep(plan, make_scoring(program, implied, plan, guide), widths, stop).x


def own_curvature(program: Program) -> Floats:
    """(variables,) the Hessian's diagonal; in state-space form, that of the first step."""
    objective = search_objective(program)
    if isinstance(objective, StateSpaceObjective):
        diagonal = np.tile(objective.hessian_block(0, 1).diagonal(), objective.steps)
        return np.pad(diagonal, (0, program.size - objective.controls))
    return objective.hessian.diagonal()


def memory_of(program: Program) -> float:
    """For how many times the usual number of stages a control has an effect; from 1 up.

    The Hessian's diagonal sums that effect over the horizon in the first stage, and sees a single
    stage of it in the last.
    """
    objective = search_objective(program)
    if isinstance(objective, StateSpaceObjective):
        first, last = (
            objective.hessian_block(0, 1).trace(),
            objective.own_costs[-1].sum(),
        )
    else:
        by_stage = np.bincount(program.stage, objective.hessian.diagonal() * (program.track >= 0))
        first, last = by_stage.max(), by_stage[by_stage > 0][-1:].sum()
    stages = program.stage.max() + 1.0
    return max(min(first / last, stages) / USUAL_MEMORY, 1.0) if last > 0 else 1.0


def _priority(program: Program, rounding_cost: Floats, rng: np.random.Generator) -> Floats:
    """What is dearest to round goes first, so that the rest can still make up for it."""
    objective, noise = search_objective(program), rng.choice([0.0, 0.5, 1.5])
    group = np.where(
        program.track >= 0, program.track, program.track.max() + 1 + np.arange(program.size)
    )
    if isinstance(objective, StateSpaceObjective):
        group = np.arange(program.size)
        group[: objective.controls] %= objective.width
    group = np.unique(group, return_inverse=True)[1]
    cost = np.bincount(group, rounding_cost * program.binary) / np.bincount(group)
    return (cost * np.exp(noise * rng.normal(size=len(cost))))[group]


def _budget_prices(
    program: Program, implied: Implied, size: BeamSize, rng: np.random.Generator
) -> Floats:
    first, last = row_spans(program.rows, program.stage)
    budget = (last > first + 1) & (implied.defines < 0) & (abs(program.rows) @ implied.mask > 0)
    side = np.where(np.isfinite(program.row_upper), 1.0, -1.0)
    return budget * side * size.stage_cost * 10 ** rng.uniform(*BUDGET_PRICES)
