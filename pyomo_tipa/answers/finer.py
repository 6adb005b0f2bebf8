"""Whether a schedule does in continuous time what its steps promise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_tipa.answers.prediction import all_bounds, initial_outputs, outputs_under, tracked
from pyomo_tipa.arrays import Floats
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.exponential import DENSE_STATES
from pyomo_tipa.problem.newton import NewtonStepper
from pyomo_tipa.problem.problem import Problem, first_state
from pyomo_tipa.problem.stepping import fastest, stepper
from pyomo_tipa.program.judge import Judge

# The substeps are exact, so their number decides only how closely a swing is seen. On a large
# system each costs as much as a step.
SUBSTEPS, LARGE_SUBSTEPS = 20, 4
# A nonlinear substep is Crank-Nicolson's, tilted so that stiff modes do not ring.
NEW_SHARE = 0.55
# As shares of the outputs' range: a difference that always matters, and one that never does.
LARGE, NEGLIGIBLE = 1e-2, 1e-3
# Between the two, it matters if it breaks a hard bound or adds this share to the objective.
WORSE = 0.1
# Outputs that lag behind their sources always swing a little past the ends of a step.
LARGE_SWING = 2e-2


@dataclass(frozen=True, kw_only=True)
class StepCheck:
    """A schedule simulated in substeps, with its controls held over each step.

    Attributes:
        difference: The most by which an output at the end of a step differs from the prediction.
        swing: The most by which an output, within a step, passes its values at both ends.
        objective: With the outputs of the substeps.
        warnings: Each difference that matters, with its remedy. Empty if the schedule holds.
    """

    substeps: int
    difference: float
    swing: float
    objective: float
    warnings: tuple[str, ...]


def check_steps(problem: Problem, control: Floats, *, substeps: int | None = None) -> StepCheck:
    """Simulate a control (steps, sources) in finer steps: 20 to each, or 4 on a large system."""
    predicted, control = outputs_under(problem, control), np.asarray(control, dtype=float)
    if substeps is None:
        substeps = SUBSTEPS if problem.system.states <= DENSE_STATES else LARGE_SUBSTEPS
    substeps = checks.count("substeps", substeps, least=1)
    ends, lowest, highest = _simulate(problem, control, substeps)
    edges = np.vstack([initial_outputs(problem), ends])
    # Outputs that hardly move have the range of their round-off.
    span = max(np.ptp(edges, axis=0).max(), 1e-6 * np.abs(edges).max())
    low, high = np.minimum(edges[:-1], ends), np.maximum(edges[:-1], ends)
    swings = np.maximum(low - lowest, highest - high)
    judge, differences = Judge(problem), np.abs(ends - predicted)
    promised, objective = (sum(judge.costs(control, y).values(), 0.0) for y in (predicted, ends))
    worse = objective - promised > WORSE * abs(promised)
    worse |= _excess(problem, ends) > _excess(problem, predicted) + NEGLIGIBLE * span
    warnings = []
    if differences.max() > (NEGLIGIBLE if worse else LARGE) * span:
        remedy = (
            "Use shorter steps"
            if problem.scheme == "exact" or problem.terms
            else 'Set scheme = "exact"'
        )
        warnings.append(
            f"In {substeps} substeps, {_worst(problem, differences, 'is {} off the prediction')}, "
            f"and the objective is {objective:.6g} instead of {promised:.6g}. {remedy}, and "
            "solve again."
        )
    else:
        beyond = np.minimum(_beyond_bands(problem, lowest, highest), swings)
        warnings += _swing_warnings(problem, swings, beyond, span)
    return StepCheck(
        substeps=substeps,
        difference=float(differences.max()),
        swing=float(swings.max(initial=0.0)),
        objective=objective,
        warnings=tuple(warnings),
    )


def _simulate(problem: Problem, control: Floats, substeps: int) -> Floats:
    """(3, steps, outputs): the outputs at each step's end, and their least and most within it."""
    length = problem.time_step / substeps
    advance, observation = _substep(problem, length), fastest(problem.system.observation)
    state = first_state(problem)
    result = np.empty((3, *problem.target.shape))
    for t, now in enumerate(control):
        seen = []
        for _ in range(substeps):
            state = advance(state, t, now)
            seen.append(observation @ state)
        result[:, t] = seen[-1], np.min(seen, axis=0), np.max(seen, axis=0)
    return result if problem.output_offset is None else result + problem.output_offset


def _substep(problem: Problem, length: float) -> Callable[[Floats, int, Floats], Floats]:
    """From a state, its step and the control to the state that much later."""
    if problem.terms:
        return NewtonStepper(problem, length, NEW_SHARE).advance
    step, forcing = stepper(replace(problem, time_step=length, scheme="exact")), problem.forcing
    return lambda state, t, now: step.advance(
        state, step.load @ now + (0 if forcing is None else length * forcing[t])
    )


def _excess(problem: Problem, outputs: Floats) -> float:
    lower, upper = problem.output_bounds
    return float(np.maximum(lower - outputs, outputs - upper).max(initial=0.0))


def _beyond_bands(problem: Problem, lowest: Floats, highest: Floats) -> Floats:
    """(steps, outputs) how far they get outside the looser of the bands at a step's two ends."""
    lower, upper = all_bounds(problem)
    lower = np.minimum(lower, np.vstack([lower[:1], lower[:-1]]))
    upper = np.maximum(upper, np.vstack([upper[:1], upper[:-1]]))
    return np.maximum(lower - lowest, highest - upper)


def _swing_warnings(problem: Problem, swings: Floats, beyond: Floats, span: float) -> Iterator[str]:
    within = "Between the ends of the steps, where nothing is optimised"
    if beyond.max() > LARGE * span:
        yield (
            f"{within}, {_worst(problem, beyond, 'leaves its band by {}')}. Use shorter steps, or "
            "narrow the band by that much."
        )
    elif (swings := np.where(tracked(problem), swings, 0.0)).max() > LARGE_SWING * span:
        yield f"{within}, {_worst(problem, swings, 'swings by {}')}. Use shorter steps."


def _worst(problem: Problem, sizes: Floats, verb: str) -> str:
    step, row = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
    what = verb.format(f"{sizes[step, row]:.3g}")
    return f"{problem.row_names[row]!r} {what} in step {step} ({problem.period(step, step)})"
