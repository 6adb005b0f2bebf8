"""What a controller makes once, and how that takes one memory to the next."""

from dataclasses import replace

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.control.decision import Outcome
from pyomo_tipa.control.estimator import Estimate, Estimator
from pyomo_tipa.control.forecast import Forecast
from pyomo_tipa.control.memory import Memory, whole_periods
from pyomo_tipa.control.model import ReducedModel
from pyomo_tipa.control.planning import depth_first, recursions
from pyomo_tipa.control.planning.beam import BeamPlanner, suits_the_beam
from pyomo_tipa.control.planning.general import GeneralPlanner, present_problem
from pyomo_tipa.control.planning.solving import Job, solve_softly
from pyomo_tipa.control.reference import Reference, period_of
from pyomo_tipa.control.rules.course import Course
from pyomo_tipa.control.rules.ledger import Ledger
from pyomo_tipa.control.rules.mending import thin
from pyomo_tipa.control.rules.rulebook import Rulebook
from pyomo_tipa.control.settings import Settings
from pyomo_tipa.errors import InputError
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.rule_rows import control_bounds
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.compiling import load_kernels
from pyomo_tipa.runtime.options import parse_options
from pyomo_tipa.solver.result import Status

# A whole plan covers at least this many horizons, so that a rhythm can show.
LEAST_HORIZONS = 4


class Engine:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings, self._problem = settings, problem
        self.model = ReducedModel(problem, settings.ahead + settings.beyond)
        self.estimator = Estimator(self.model, settings.noise, settings.drift)
        kind = BeamPlanner if suits_the_beam(problem, settings.ahead) else GeneralPlanner
        seed = settings.options.get("seed", 0)
        self._planner = kind(self.model, settings.ahead, settings.beyond, seed)

    def opening(self, start: Floats | None) -> Memory:
        """Before the first step, with a whole plan that is searched from `start` on."""
        problem = self._problem
        book = Rulebook(Forecast.of(problem, self.settings.afterwards))
        ledger, bounds = Ledger.opening(book.forecast), control_bounds(problem)
        idle = np.clip(np.zeros((problem.steps, 1)), *bounds)
        wish = idle if start is None else np.clip(start, *bounds)
        course = Course.near(book, ledger, wish)
        if course.strained:
            broken = " ".join(book.stretch(ledger, problem.steps).broken(course.controls))
            raise InputError(f"problem: {broken} find_conflict(problem) names them all.")
        memory = Memory(
            book=book,
            before=None,
            ledger=ledger,
            estimate=self.estimator.first(),
            reference=Reference(0, course.controls, problem.steps),
            course=course,
        )
        return self.replanned(memory)

    def replanned(self, memory: Memory) -> Memory:
        """With a new plan for all that is known, and a little past it."""
        book, now, ahead = memory.book, memory.ledger.step, self.settings.ahead
        steps, known = self._problem.steps, memory.forecast.known - now
        cyclic = self.settings.afterwards == "repeat" or bool(book.budgets)
        wanted = max(known, steps) if cyclic else max(known, LEAST_HORIZONS * ahead) + ahead // 2
        # The last steps of a plan are made as if nothing followed, and are dropped.
        count = whole_periods(book, now, wanted + ahead // 2 * (not book.budgets))
        old = memory.course.controls[:count]
        wish = np.vstack([old, memory.reference.at(now + len(old), count - len(old))])
        course, stretch = Course.near(book, memory.ledger, wish), book.stretch(memory.ledger, count)
        stretch = stretch.admitting(course.controls) if course.strained else stretch
        present = replace(memory, estimate=self._predicted(memory))
        problem = present_problem(present, self.model, count, self._offset(present.estimate))
        options = parse_options({"time_limit": self._planner.plan_seconds, **self.settings.options})
        clock = Clock(np.inf if options.time_limit is None else options.time_limit)
        job = Job(problem, stretch, course.controls, count)
        plan = solve_softly(job, self.model, options, clock).plan
        plan = plan if book.budgets or count == memory.left else plan[:wanted]
        period = min(steps, len(plan)) if cyclic else period_of(plan, book.longest)
        return memory.following(plan, period)

    def mended(self, memory: Memory) -> Memory:
        """With a course that keeps the rules again, after they or the ledger have changed."""
        return memory.covering(self.settings.ahead, self.settings.beyond, mend=True)

    def ready(self, memory: Memory) -> Memory:
        """Do what the next step would otherwise have to."""
        memory = memory.covering(self.settings.ahead, self.settings.beyond)
        if memory.book.links:
            none = np.zeros(len(memory.ledger.previous))
            thin(np.zeros((0, len(none))), 0, none, none, memory.book.dwells)
        if not memory.left:
            return memory
        present, prepared = replace(memory, estimate=self._predicted(memory)), []

        def prepare() -> None:
            prepared.append(self._planner.prepare(present, self._offset(present.estimate)))

        kernels = [recursions.run_forward, recursions.run_backward, depth_first.search]
        load_kernels("the controller", kernels, prepare, Clock())
        return replace(memory, relaxed=prepared[0].relaxed)

    def step(
        self, memory: Memory, state: Floats | None, readings: Floats | None, clock: Clock
    ) -> tuple[Memory, Outcome, tuple[str, ...]]:
        """The memory after the step, what was planned, and the rules that had to give way."""
        memory = memory.covering(self.settings.ahead, self.settings.beyond)
        memory = replace(memory, estimate=self._estimate(memory, state, readings))
        book, ledger = memory.book, memory.ledger
        outcome = self._planner.plan(memory, self._offset(memory.estimate), clock)
        course = memory.course.joined(book, ledger, outcome.plan, clock)
        plan = course.controls[: len(outcome.plan)]
        if not np.array_equal(plan[0], outcome.plan[0]):
            status = Status.TIME_LIMIT if clock.expired() else Status.STALLED
            outcome = outcome._replace(plan=plan, objective=None, status=status)
        broken = (
            book.stretch(ledger, len(plan), course.controls).broken(plan) if course.strained else ()
        )
        after = ledger.after(memory.forecast, plan[0].copy())
        rest = Course(course.controls[1:], course.strained)
        relaxed = None if outcome.relaxed is None else outcome.relaxed[1:]
        memory = replace(memory, before=ledger, ledger=after, course=rest, relaxed=relaxed)
        return memory, outcome, broken

    def _estimate(self, memory: Memory, state: Floats | None, readings: Floats | None) -> Estimate:
        estimator, before = self.estimator, memory.before
        if state is not None:
            expected = None
            if before is not None and self.settings.drift:
                controls = (before.previous, memory.ledger.previous)
                expected = estimator.expected(
                    memory.estimate, memory.forecast, before.step, controls
                )
            return estimator.measured(memory.estimate, state, expected)
        estimate = self._predicted(memory)
        if readings is None or np.isnan(readings).all():
            return estimate
        known = memory.forecast.series["output_offset"].at(max(memory.ledger.step - 1, 0), 1)[0]
        return estimator.corrected(estimate, readings - known)

    def _predicted(self, memory: Memory) -> Estimate:
        """At the start of the next step."""
        if (before := memory.before) is None:
            return memory.estimate
        controls = (before.previous, memory.ledger.previous)
        return self.estimator.predicted(memory.estimate, memory.forecast, before.step, controls)

    def _offset(self, estimate: Estimate) -> Floats:
        return estimate.offset[self.model.members]
