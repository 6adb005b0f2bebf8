"""A controller in closed loop with a simulated plant."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_tipa.answers.prediction import initial_outputs
from pyomo_tipa.arrays import Floats
from pyomo_tipa.control.controller import Controller
from pyomo_tipa.control.decision import Decision
from pyomo_tipa.control.estimator import advance
from pyomo_tipa.control.forecast import Forecast
from pyomo_tipa.problem.newton import linearized
from pyomo_tipa.problem.problem import Problem, first_state
from pyomo_tipa.program.rule_rows import control_bounds, previous_control


def perturbed(
    problem: Problem, mismatch: float, disturbance: float, rng: np.random.Generator
) -> Problem:
    """A plant whose sources are weaker and whose mass is larger, by the share `mismatch`.

    In each step a random load acts beside each source, of the share `disturbance` of its range.
    """
    system, forcing = problem.system, problem.forcing
    if disturbance:
        spans = np.nan_to_num(np.ptp(control_bounds(problem), axis=0), posinf=1.0)
        shares = disturbance * spans * rng.normal(size=(problem.steps, system.sources))
        forcing = shares @ linearized(problem).system.load.T + (0 if forcing is None else forcing)
    system = replace(system, load=(1 - mismatch) * system.load, mass=(1 + mismatch) * system.mass)
    return replace(problem, system=system, forcing=forcing)


def closed_loop(
    controller: Controller, plant: Problem, errors: Floats | None
) -> Iterator[tuple[Decision, Floats]]:
    """Each step's decision, and the readings (outputs,) at its start.

    `errors` (steps, outputs) are added to those. Without them, the controller gets the state.
    """
    forecast, outputs = Forecast.of(plant, "stop"), initial_outputs(plant)
    state, before = first_state(plant), previous_control(plant)
    for step in range(plant.steps):
        readings = outputs + (np.nan if errors is None else errors[step])
        now = controller.step(state=state) if errors is None else controller.step(readings=readings)
        assert controller.last is not None
        yield controller.last, readings
        state, before = advance(forecast, step, state, (before, now), 0 * state), now
        outputs = plant.system.observation @ state + forecast.series["output_offset"].at(step, 1)[0]
