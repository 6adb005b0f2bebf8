"""What thermostats would do, as a yardstick for a schedule."""

import itertools
from dataclasses import dataclass

import numpy as np

from pyomo_tipa.answers.prediction import all_bounds, initial_outputs, means, tracked
from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.problem import Problem, require_linear
from pyomo_tipa.program.check import USUAL_SHARE
from pyomo_tipa.program.judge import Judge
from pyomo_tipa.program.rule_rows import RuleRows, control_bounds, previous_control
from pyomo_tipa.program.steps import row_spans
from pyomo_tipa.runtime.limits import require_memory

# The settings that are tried, in multiples of what one step of a source does to its sensor: how
# far the set point is raised, the width of the dead band, and how far apart the set points of
# sources that share a sensor are.
SHIFTS = (0.0, 0.25, 0.5, 1.0, 1.5, 2.5, -0.5, -1.0, -2.0)
DEAD_BANDS = (0.0, 0.5, 1.0)
STAGES = (0.0, 0.5, 1.0)
# By how many steps the timer runs ahead of the set point.
LEADS = (0, 1, 2, 4, 8, 16)
# The outputs of the settings that are tried at once.
BATCH_BYTES = 2**26


def thermostat(problem: Problem) -> Floats:
    """The control (steps, sources) of a thermostat on each source, tuned for this problem.

    A source is switched at the start of each step, by the named output that it moves most among
    those with a target or a band. Where not all may run, the coldest and then the strongest goes
    first. Dwell times and availability are kept. Of a few hundred settings for set point, dead band
    and timer, that one is taken which breaks the least, and then has the least objective.
    """
    return _tuned(problem)[0]


def thermostat_on(problem: Problem, plant: Problem, errors: Floats) -> Floats:
    """The control of the thermostats that were tuned for `problem`, on another plant.

    `errors` (steps, outputs) are those of the readings at the start of each step. Where one is NaN,
    the reading before stands.
    """
    _, wiring, interlocks, setting = _tuned(problem)
    return _run(plant, _Plant(plant), wiring, interlocks, setting[None], errors)[0][0]


def _tuned(problem: Problem) -> tuple[Floats, "_Wiring", "_Interlocks", Floats]:
    """The best setting's control, how it is wired and interlocked, and that setting."""
    require_linear(problem, "Tuning a thermostat")
    if not has_set_point(problem):
        raise InputError("A thermostat needs an output with a target or a band.")
    plant, judge = _Plant(problem), Judge(problem)
    wiring, interlocks = _wire(problem, plant), _Interlocks(problem, judge.rules)
    stages = STAGES if wiring.ranks.any() else STAGES[:1]
    settings = np.array(list(itertools.product(LEADS, SHIFTS, DEAD_BANDS, stages)))
    batch, (lower, upper) = max(BATCH_BYTES // plant.idle.nbytes, 1), problem.output_bounds
    trials = []
    for first in range(0, len(settings), batch):
        runs = _run(problem, plant, wiring, interlocks, settings[first : first + batch])
        for control, outputs in zip(*runs, strict=True):
            allowed = USUAL_SHARE * np.abs(outputs).max(axis=0)
            excess = (np.maximum(lower - outputs, outputs - upper) - allowed).clip(0)
            broken = sum(1 for _ in judge.broken_rules(control))
            cost = sum(judge.costs(control, outputs).values())
            trials.append(((broken, excess.sum(), cost), control))
    best = min(range(len(trials)), key=lambda trial: trials[trial][0])
    return trials[best][1].copy(), wiring, interlocks, settings[best]


def has_set_point(problem: Problem) -> bool:
    return bool(tracked(problem).any() or np.isfinite(all_bounds(problem)).any())


class _Plant:
    """Attributes:
    idle: (steps, outputs) with all sources off.
    response: (steps, outputs, sources) to one step of each source.
    """

    def __init__(self, problem: Problem) -> None:
        size = 16 * problem.target.size * problem.system.sources
        require_memory(size, "Tuning a thermostat", "Observe a smaller region.")
        self.idle = stepping.observe(problem, np.zeros((problem.steps, problem.system.sources)))
        self.response = stepping.impulse_response(problem, problem.system.observation)
        self._latest_last = np.hstack(list(self.response[::-1]))

    def outputs(self, controls: Floats) -> Floats:
        """(trials, outputs) at the end of the last step of `controls` (trials, steps, sources)."""
        past = controls.reshape(len(controls), -1)
        return self.idle[controls.shape[1] - 1] + past @ self._latest_last[:, -past.shape[1] :].T


@dataclass(frozen=True, eq=False, kw_only=True)
class _Wiring:
    """Each source's thermostat. Its reading and set point are negated if the source cools.

    Attributes:
        sensors: (sources, outputs).
        set_points: (steps, sources), minus infinity where there is none.
        ripples: (sources,) the most that one step of a source adds to its reading.
        ranks: (sources,) how many stronger sources share the sensor.
        levels: (2, sources) the control when off and when on.
    """

    sensors: Floats
    set_points: Floats
    ripples: Floats
    ranks: Ints
    levels: Floats


def _wire(problem: Problem, plant: _Plant) -> _Wiring:
    least, most = control_bounds(problem)
    off = np.clip(0.0, least, most)
    on = np.where(most > off, most, least)
    on = np.where(np.isfinite(on), on, off)
    mean, groups = means(problem), list(problem.named_outputs.values())
    pulses = np.array([mean @ response for response in plant.response]) * (on - off)
    effects = pulses.sum(axis=0)
    lower, upper = all_bounds(problem)
    # (steps, named outputs) each: what heating and what cooling aim at.
    heat = np.column_stack([lower[:, rows].max(axis=1) for rows in groups])
    cool = np.column_stack([-upper[:, rows].min(axis=1) for rows in groups])
    aimed, targets = mean @ tracked(problem) > 0, (mean @ problem.target.T).T
    heat, cool = np.where(aimed, targets, heat), np.where(aimed, -targets, cool)
    wanted = [np.isfinite(aims).any(axis=0)[:, None] for aims in (heat, cool)]
    chosen = (np.abs(effects) * np.where(effects > 0, *wanted)).argmax(axis=0)
    sources = np.arange(len(chosen))
    signs = np.sign(effects[chosen, sources])
    set_points = np.where(signs > 0, heat[:, chosen], cool[:, chosen])
    ripples = np.abs(pulses[:, chosen, sources]).max(axis=0)
    order = np.argsort(np.argsort(-ripples, kind="stable"))
    shared = (chosen == chosen[:, None]) & (signs == signs[:, None])
    return _Wiring(
        sensors=signs[:, None] * mean[chosen].toarray(),
        set_points=np.where(signs == 0, -np.inf, set_points),
        ripples=np.where(ripples > 0, ripples, 1.0),
        ranks=(shared & (order < order[:, None])).sum(axis=1),
        levels=np.array([off, on]),
    )


class _Interlocks:
    """The rules' rows on the controls alone, each checked in the last step that it holds."""

    def __init__(self, problem: Problem, rules: RuleRows) -> None:
        width = problem.system.sources
        size = problem.steps * width
        self._rows: list[list[tuple[Sparse, Floats]]] = [[] for _ in range(problem.steps)]
        self._width = width
        for group in rules.groups:
            upper = group.sides(problem)[1]
            _, last = row_spans(group.matrix, np.arange(group.matrix.shape[1]) // width)
            usable = np.isfinite(upper) & (last < problem.steps)
            for step in np.unique(last[usable]):
                rows = np.flatnonzero(usable & (last == step))
                self._rows[step].append((group.matrix[rows][:, :size], upper[rows]))

    def allow(self, step: int, controls: Floats, calls: Bools, order: Ints, levels: Floats) -> None:
        """Set `controls` (trials, steps, sources) in `step`, serving `calls` in `order`."""
        off, on = levels
        now, here = controls[:, step], slice(step * self._width, (step + 1) * self._width)
        now[:] = off if self._rows[step] else np.where(calls, on, off)
        if not self._rows[step]:
            return
        flat, trials = controls.reshape(len(controls), -1), np.arange(len(controls))
        room = np.vstack([upper[:, None] - rows @ flat.T for rows, upper in self._rows[step]]).T
        uses = np.vstack([rows[:, here].toarray() for rows, _ in self._rows[step]]) * (on - off)
        room += USUAL_SHARE * np.abs(uses).max(axis=1)
        owed = (room < 0) @ (uses < 0)
        now[:] = np.where(owed, on, off)
        room -= owed @ uses.T
        for source in order.T:
            use = uses.T[source]
            fits = ((use <= 0) | (use <= room)).all(axis=1)
            served = fits & (calls & ~owed)[trials, source]
            now[trials[served], source[served]] = on[source[served]]
            room -= served[:, None] * use


def _run(
    problem: Problem,
    plant: _Plant,
    wiring: _Wiring,
    interlocks: _Interlocks,
    settings: Floats,
    errors: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The controls and the outputs, each (trials, steps, ...), for settings (trials, 4)."""
    leads, (shift, dead_band, stage) = settings[:, 0].astype(int), settings.T[1:, :, None]
    controls = np.zeros((len(settings), problem.steps, problem.system.sources))
    outputs = np.empty((len(settings), *problem.target.shape))
    seen, last = initial_outputs(problem), previous_control(problem)
    read = seen
    for step in range(problem.steps):
        read = (
            seen if errors is None else np.where(np.isnan(errors[step]), read, seen + errors[step])
        )
        ahead = np.maximum.accumulate(wiring.set_points[step : step + leads.max() + 1])
        lack = ahead[np.minimum(leads, len(ahead) - 1)] - read @ wiring.sensors.T
        need = lack / wiring.ripples + shift - stage * wiring.ranks
        calls = need > np.where(last == wiring.levels[0], dead_band, -dead_band) / 2
        order = np.lexsort((np.broadcast_to(wiring.ranks, lack.shape), -lack))
        interlocks.allow(step, controls, calls, order, wiring.levels)
        seen = outputs[:, step] = plant.outputs(controls[:, : step + 1])
        last = controls[:, step]
    return controls, outputs
