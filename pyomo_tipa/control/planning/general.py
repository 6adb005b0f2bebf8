"""Planning for any problem, by the solver: whole steps ahead, and relaxed ones beyond."""

import logging
import math
from concurrent.futures import Future, ThreadPoolExecutor, wait

from pyomo_tipa.arrays import Floats
from pyomo_tipa.control.decision import Outcome
from pyomo_tipa.control.memory import Memory
from pyomo_tipa.control.model import ReducedModel
from pyomo_tipa.control.planning.solving import Job, solve_softly
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.search.warm_up import warm_up
from pyomo_tipa.solver.result import Status

# A step has few integers and starts from the last plan, so a short search and the tree do.
STEP_OPTIONS = {
    "effort": 0.1,
    "rel_gap": 1e-4,
    "threads": 1,
    "skip": ("penalty", "annealing", "patterns", "windows"),
}
# A step without a deadline is searched for this long at most.
STEP_SECONDS = 3.0
# The solver ends a little late, so it is told this share of the time.
SOLVER_SHARE = 0.8

logger = logging.getLogger(__name__)


class GeneralPlanner:
    # The whole plan is only the first course here, since each step looks as far.
    plan_seconds = 1.0

    def __init__(self, model: ReducedModel, ahead: int, beyond: int, seed: int) -> None:
        self._model, self._ahead, self._beyond = model, ahead, beyond
        self._options = Options.model_validate(STEP_OPTIONS | {"seed": seed})
        self._running: Future[Outcome] | None = None

    def prepare(self, memory: Memory, offset: Floats) -> Memory:
        warm_up(Clock())
        return memory

    def plan(self, memory: Memory, offset: Floats, clock: Clock) -> Outcome:
        """Under a deadline the solver runs in a thread, and is not waited for past it."""
        if clock.limit == math.inf:
            return self._solve(memory, offset, Clock(STEP_SECONDS))
        if self._running is None or wait([self._running], clock.remaining).done:
            pool, own = ThreadPoolExecutor(1), Clock(SOLVER_SHARE * clock.remaining)
            self._running = pool.submit(self._solve, memory, offset, own)
            pool.shutdown(wait=False)
            if wait([self._running], clock.remaining).done:
                return self._running.result()
        return Outcome(memory.course.controls[: self._ahead], None, -math.inf, Status.TIME_LIMIT)

    def _solve(self, memory: Memory, offset: Floats, clock: Clock) -> Outcome:
        count = int(min(self._ahead + self._beyond, memory.left))
        stretch = memory.course.stretch(memory.book, memory.ledger, count)
        # Relaxed controls keep a minimum time nearly for free, so its rows would only cost time.
        stretch = stretch.loosened(self._ahead)
        problem = present_problem(memory, self._model, count, offset)
        start = memory.course.controls[:count]
        try:
            found = solve_softly(
                Job(problem, stretch, start, self._ahead), self._model, self._options, clock
            )
        except NumericalError as error:
            logger.warning("Step %d keeps to the last plan. %s", memory.ledger.step, error)
            found = Outcome(start, None, -math.inf, Status.STALLED)
        return found._replace(plan=found.plan[: self._ahead])


def present_problem(memory: Memory, model: ReducedModel, count: int, offset: Floats) -> Problem:
    """The next steps, from the estimate and under its disturbances. Its rules do not count."""
    now, series = memory.ledger.step, memory.forecast.series
    forcing = series["forcing"].at(now, count) + model.full.system.load @ memory.estimate.load
    offsets = series["output_offset"].at(now, count) + offset
    return memory.forecast.over(
        now,
        count,
        initial_state=memory.estimate.state,
        previous_control=memory.ledger.previous,
        forcing=forcing if forcing.any() else None,
        output_offset=offsets if offsets.any() else None,
    )
