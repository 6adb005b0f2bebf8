"""The object that a user steps."""

import logging
import math
import time
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.control import news
from pyomo_tipa.control.decision import Decision
from pyomo_tipa.control.engine import Engine
from pyomo_tipa.control.rules.rulebook import Rulebook
from pyomo_tipa.control.settings import by_output, checked_settings
from pyomo_tipa.errors import InputError
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.runtime.blas import one_blas_thread
from pyomo_tipa.runtime.clock import Clock

# The search gets this share of a deadline. The rest is for ending it, and for the rules.
SEARCH_SHARE = 0.8

logger = logging.getLogger(__name__)


class Controller:
    """Runs a problem in closed loop: each `step` plans a few steps ahead, and returns the first.

    Making one reduces the model, plans the whole problem, and prepares the search.

    Args:
        ahead: The steps that are planned.
        beyond: The steps after those that are priced. As many as the problem has if left out,
            but at most 192, and at least three times `ahead`.
        deadline: The seconds that a step may take.
        afterwards: What follows the last step that is known: "hold" its values, "repeat" the
            problem, or "stop".
        noise: The standard deviation of a reading: a number, (outputs,) or by name. A twentieth of
            what one step of a source does to that output if left out.
        drift: How much an unknown load changes in a step, as a share of a source. With 0, none is
            estimated.
        start: (steps, sources) a schedule from which the search for the whole plan starts.
        options: The solver's, for the whole plan.

    Attributes:
        last: What the last step found, or None.
    """

    last: Decision | None = None

    def __init__(
        self,
        problem: Problem,
        ahead: int = 8,
        *,
        beyond: int | None = None,
        deadline: float | None = None,
        afterwards: str = "hold",
        noise: Any = None,
        drift: float = 0.01,
        start: Floats | None = None,
        **options: Any,
    ) -> None:
        given: dict[str, Any] = {"ahead": ahead, "beyond": beyond, "deadline": deadline}
        given |= {"afterwards": afterwards, "noise": noise, "drift": drift, "options": options}
        settings = checked_settings(problem, given)
        if start is not None:
            start = checked_controls(
                "start", start, problem, (problem.steps, problem.system.sources)
            )
        with one_blas_thread():
            self._engine = Engine(problem, settings)
            self._memory = self._engine.ready(self._engine.opening(start))

    @property
    def problem(self) -> Problem:
        """The problem that the controller was made for."""
        return self._memory.forecast.problem

    @property
    def next_step(self) -> int:
        """How many steps have been taken."""
        return self._memory.ledger.step

    def step(self, *, state: Floats | None = None, readings: Any = None) -> Floats:
        """The control (sources,) for the next step, from what is measured at its start.

        With neither argument, the model's prediction stands in.

        Args:
            state: (states,).
            readings: (outputs,) or by name. NaN, None or a name left out is a missing reading.
        """
        began, problem, deadline = time.perf_counter(), self.problem, self._engine.settings.deadline
        self._require_steps_left()
        if state is not None and readings is not None:
            raise InputError("Give state or readings, not both.")
        if state is not None:
            state = checks.array("state", state, (problem.system.states,))
        if readings is not None:
            readings = by_output("readings", readings, problem, missing=True)
        clock = Clock(SEARCH_SHARE * deadline if deadline else math.inf, began)
        with one_blas_thread():
            memory, outcome, violations = self._engine.step(self._memory, state, readings, clock)
        if violations and not (self.last and self.last.violations == violations):
            logger.warning("Step %d: %s", self.next_step, " ".join(violations))
        self.last = Decision(
            plan=outcome.plan.copy(),
            objective=outcome.objective,
            bound=outcome.bound,
            status=outcome.status,
            softened=outcome.softened,
            step=self.next_step,
            state=memory.estimate.state.copy(),
            violations=violations,
            seconds=time.perf_counter() - began,
        )
        self._memory = memory
        return memory.ledger.previous.copy()

    def override(self, control: Floats) -> None:
        """Say that `control` (sources,) is applied in place of what the last step returned.

        It may break the rules. Dwell times, budgets and the estimate go on from it.
        """
        memory = self._memory
        if memory.before is None:
            raise InputError(
                "There is no step to override yet. What ran before the first is the problem's "
                "previous_control."
            )
        control = checked_controls("control", control, self.problem, (self.problem.system.sources,))
        if not np.array_equal(control, memory.ledger.previous):
            memory = replace(memory, ledger=memory.before.after(memory.forecast, control))
            with one_blas_thread():
                self._memory = self._engine.mended(memory)

    def forecast(
        self,
        problem: Problem | None = None,
        *,
        target: Any = None,
        tariff: Any = None,
        forcing: Any = None,
        replan: bool = True,
    ) -> None:
        """Take new values from the next step on. Those for later steps than given stay.

        A value that is not given by step holds from now on.

        Args:
            problem: The same plant and rules, with its step 0 at the controller's next step. All
                that varies over time is taken from it.
            target: (steps, outputs), (steps, 1), (outputs,), a number, or by name.
            tariff: (steps,) or a number, for the problem's `Tariff`.
            forcing: (steps, states) or (states,), the known loads such as the weather's.
            replan: Whether to make the whole plan again, which takes as long as at the start.
        """
        self._require_steps_left()
        memory, now, replan = self._memory, self.next_step, checks.flag("replan", replan)
        forecast = memory.forecast
        if problem is not None:
            forecast = forecast.updated(now, news.from_problem(forecast, problem))
        forecast = forecast.updated(now, news.from_arrays(forecast, now, target, tariff, forcing))
        with one_blas_thread():
            memory = self._engine.mended(replace(memory, book=Rulebook(forecast), relaxed=None))
            self._memory = self._engine.ready(self._engine.replanned(memory) if replan else memory)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Controller is not pickled or copied. Use files.write_controller.")

    def _require_steps_left(self) -> None:
        if not self._memory.left:
            raise InputError(
                f"All {self.next_step} steps of the problem have been taken. To go on past its "
                "end, make the controller with afterwards='hold' or 'repeat'."
            )


def checked_controls(name: str, values: Any, problem: Problem, shape: checks.Shape) -> Floats:
    controls = checks.array(name, values, shape).copy()
    if not np.isin(controls[..., problem.on_off], (0, 1)).all():
        raise InputError(f"{name} must be 0 or 1 for every on/off source.")
    return controls
