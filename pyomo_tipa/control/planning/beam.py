"""Planning for a target with on/off sources: a new linear term, and one sweep."""

from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.bounds.proofs import SMALL
from pyomo_tipa.control.decision import Outcome
from pyomo_tipa.control.memory import Memory
from pyomo_tipa.control.model import ReducedModel
from pyomo_tipa.control.planning.horizon import Horizon
from pyomo_tipa.control.planning.limits import Limits
from pyomo_tipa.control.planning.proof import Factor, Proof
from pyomo_tipa.control.planning.softening import prices
from pyomo_tipa.control.planning.window import Window
from pyomo_tipa.control.rules.rulebook import KEPT_STRETCHES
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.cache import Cache
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.search.warm_up import warm_up

# Past this many binaries, a dense factor in each step costs more than the solver's recursion.
MOST_BINARIES = 2500
# Each bounded output adds dense rows, which every prefix carries.
MOST_BOUNDED = 12
# Windows are kept up to this many entries of their Hessians.
KEPT_ENTRIES = 2**23
# A plant that forgets within this many steps lives on the rhythm of its sources, so later steps are
# priced along the reference. In any other, a reference that is wrong on average would leave an
# offset. Later steps are then relaxed, and each step improves them by one pass.
RHYTHMIC_MEMORY = 8
# The passes after a new forecast.
FIRST_PASSES = 20


def suits_the_beam(problem: Problem, ahead: int) -> bool:
    bounded = np.isfinite(problem.output_bounds).any(axis=(0, 1)).sum()
    plain = not (problem.terms or problem.continuous or problem.soft_bands)
    few = ahead * problem.system.sources <= MOST_BINARIES and bounded <= MOST_BOUNDED
    return bool(plain and few and problem.weight.nnz)


def _bounded(memory: Memory) -> Ints:
    """The outputs that have a bound in some step."""
    found = (memory.forecast.series.get(name) for name in ("output_lower", "output_upper"))
    tables = [rows for one in found if one for rows in (one.own, one.recent) if rows is not None]
    return np.flatnonzero(np.isfinite(np.vstack(tables)).any(axis=0) if tables else [])


class BeamPlanner:
    # The whole plan sets the rhythm, so it gets the time that a solve of the paper's size takes.
    plan_seconds = 10.0

    def __init__(self, model: ReducedModel, ahead: int, beyond: int, seed: int) -> None:
        self._model, self._ahead, self._beyond, self._seed = model, ahead, beyond, seed
        self._relaxes = model.memory > min(ahead, RHYTHMIC_MEMORY)
        self._at_origin = model.full.system.observation @ model.origin
        kept = KEPT_ENTRIES // (ahead * model.driven.shape[1]) ** 2
        self._horizons: Cache[Horizon] = Cache(1)
        self._windows: Cache[Window | Proof] = Cache(max(min(kept, KEPT_STRETCHES), 1))
        self._factors: Cache[Factor] = Cache(1)
        self._pulses: Cache[Floats] = Cache(1)
        self._bounded = np.zeros(0, dtype=int)

    def prepare(self, memory: Memory, offset: Floats) -> Memory:
        """Do what can be done before the next step, loading the kernels included."""
        # A new forecast has new stretches, so no window of an old one is asked for again.
        self._windows.clear()
        self._bounded = _bounded(memory)
        if self._ahead * len(memory.ledger.previous) > SMALL:
            warm_up(Clock())
        for _ in range(FIRST_PASSES if self._relaxes and memory.relaxed is None else 0):
            memory = replace(memory, relaxed=self._expansion(memory, offset)[2])
        self.plan(memory, offset, Clock())
        return memory

    def plan(self, memory: Memory, offset: Floats, clock: Clock) -> Outcome:
        """`offset` (outputs,) is added to the outputs."""
        now, (shape, horizon) = memory.ledger.step, self._horizon(memory)
        ahead = shape[0]
        stretch, course = (
            memory.course.stretch(memory.book, memory.ledger, ahead),
            memory.course.controls[:ahead],
        )
        starts = [course.ravel(), memory.reference.at(now, ahead).ravel()]
        starts = starts[:1] if np.array_equal(starts[0], starts[1]) else starts
        value, gradient, controls = self._expansion(memory, offset)

        def prepared(rules: Program) -> Window | Proof:
            # A window that shrinks at the end stays with the beam, whose kernels are loaded.
            if self._ahead * course.shape[1] > SMALL:
                return Window(rules, horizon.hessian, ahead)
            factor = self._factors.get(shape, lambda: Factor.of(horizon.hessian, ahead))
            return Proof(rules, horizon.hessian, ahead, factor)

        def search(window: Window | Proof) -> Outcome:
            found = window.search(value, gradient, starts, clock, [self._seed, now])
            plan = found.plan.reshape(course.shape)
            relaxed = np.concatenate([plan, controls[ahead:]]) if self._relaxes else None
            return found._replace(plan=plan, relaxed=relaxed)

        limits = (
            self._limits(memory, horizon, 0 * controls, offset, ahead)
            if len(self._bounded)
            else None
        )
        if limits is None or not len(limits.sides):
            return search(self._windows.get((shape, stretch), lambda: prepared(stretch.program)))
        found = search(prepared(limits.added_to(stretch.program)))
        if found.objective is not None:
            return found
        costs = abs(value) + abs(stretch.rules.linear) @ stretch.columns(course)
        dear = prices(self._model, costs + horizon.hessian.trace() / ahead)[self._bounded]
        found = search(prepared(limits.added_to(stretch.program, dear)))
        return found._replace(softened=True)

    def _horizon(self, memory: Memory) -> tuple[tuple[int, int, float], Horizon]:
        """With the steps ahead, those in all, and the last one's weight."""
        count = int(min(self._ahead + self._beyond, memory.left))
        last_weight = 1 + memory.forecast.problem.terminal_weight * (count == memory.left)
        shape = (min(self._ahead, count), count, last_weight)
        return shape, self._horizons.get(shape, lambda: Horizon(self._model, *shape))

    def _expansion(self, memory: Memory, offset: Floats) -> tuple[float, Floats, Floats]:
        """The cost and its gradient at the course, and the controls with the later ones moved."""
        now, ((ahead, count, _), horizon) = memory.ledger.step, self._horizon(memory)
        course, relaxed = memory.course.controls[:ahead], memory.relaxed
        controls = np.concatenate([course, memory.reference.at(now + ahead, count - ahead)])
        if relaxed is not None and len(relaxed):
            controls[:] = relaxed[len(relaxed) // 2 :].mean(axis=0)
            controls[: len(relaxed)] = relaxed[:count]
        # The reference knew nothing of the unknown load, and is taken to make up for it.
        errors = self._outputs(memory, horizon, controls, offset, count if self._relaxes else ahead)
        errors -= memory.forecast.series["target"].at(now, count)
        outlook = memory.book.outlook(memory.ledger, count)
        value, gradient = horizon.expansion(errors, controls, outlook)
        if relaxed is not None:
            change = (course - controls[:ahead]).ravel()
            moved = horizon.hessian @ change
            value, gradient = value + float(change @ (gradient + moved / 2)), gradient + moved
        return value, gradient, controls

    def _outputs(
        self, memory: Memory, horizon: Horizon, controls: Floats, offset: Floats, loaded: int
    ) -> Floats:
        """(steps, outputs) under `controls`. The unknown load acts in the first `loaded` steps."""
        model, series, span = (
            self._model,
            memory.forecast.series,
            (memory.ledger.step, len(controls)),
        )
        loads = model.loads(series["forcing"]).at(*span)
        loads[:loaded] += model.driven @ memory.estimate.load
        outputs = horizon.outputs(memory.estimate.reduced, memory.ledger.previous, controls, loads)
        return outputs + series["output_offset"].at(*span) + (self._at_origin + offset)

    def _limits(
        self, memory: Memory, horizon: Horizon, off: Floats, offset: Floats, ahead: int
    ) -> Limits:
        series, span, at = memory.forecast.series, (memory.ledger.step, len(off)), self._bounded
        outputs = self._outputs(memory, horizon, off, offset, len(off))[:, at]
        rooms = np.full((2, *outputs.shape), np.inf)
        for side, (name, sign) in enumerate((("output_lower", -1), ("output_upper", 1))):
            if name in series:
                rooms[side] = sign * (series[name].at(*span)[:, at] - outputs)
        pulses = self._pulses.get((horizon, at.tobytes()), lambda: horizon.pulses(at))
        return Limits.of(pulses, ahead, rooms)
