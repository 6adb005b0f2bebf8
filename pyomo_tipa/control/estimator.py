"""The state and the unknown loads, from readings or from measured states.

It is a Kalman filter on the reduced model, with two kinds of integrating disturbances: a load in
the shape of each source, and an offset on each named output. The covariance and the gain are the
reduced model's. The estimate itself takes one step of the full model, so that known loads and
nonlinear terms act on it exactly.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pyomo_tipa.arrays import Floats
from pyomo_tipa.control.forecast import Forecast
from pyomo_tipa.control.model import ReducedModel
from pyomo_tipa.errors import NumericalError, SimulationError
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.problem import SCHEMES

# Standard deviations, as shares of a source's range: of a load that lasts one step, and of one that
# has acted before the start.
JITTER, PAST_LOAD = 0.1, 0.5
# A lasting load is at first as uncertain as after this many steps of drift.
FIRST_DRIFTS = 400
# A reading's error if none is given, and the drift of its offset for a drift of 1, as shares of
# what one step of a source does to that output. Loads should explain what they can first.
NOISE_SHARE, OFFSET_SHARE = 0.05, 0.5
# Loads whose effects on a measured state differ by less than this share are not told apart.
ALIKE = 0.03


@dataclass(frozen=True, eq=False)
class Estimate:
    """Attributes:
    state: (states,).
    reduced: (order,) its projection.
    load: (sources,) what acts beside the control, in the same unit.
    offset: (named outputs,) what is added to each.
    covariance: Of the reduced state, the load and the offset. None if the state was measured.
    """

    state: Floats
    reduced: Floats
    load: Floats
    offset: Floats
    covariance: Floats | None


class Estimator:
    def __init__(self, model: ReducedModel, noise: Floats | None, drift: float) -> None:
        self._model, span = model, model.spans
        driven, sources, members = model.driven * span, len(span), model.members
        self._noise = NOISE_SHARE * model.ripples if noise is None else noise
        ripples = np.zeros(members.max() + 1)
        ripples[members] = model.ripples
        totals = np.cumsum(model.pulses, axis=0)
        past = PAST_LOAD**2 * np.tensordot(totals, totals, ([0, 2], [0, 2])) / len(totals)

        drifts = np.diag((drift * np.r_[span, OFFSET_SHARE * ripples]) ** 2)
        self._process = block_diag(JITTER**2 * driven @ driven.T, drifts)
        self._first = block_diag(past, FIRST_DRIFTS * drifts)
        self._transition = block_diag(model.free, np.eye(len(drifts)))
        self._transition[: model.order, model.order : model.order + sources] = model.driven
        idle = np.zeros((len(members), sources))
        sensors = np.hstack([model.observation, idle, np.eye(len(ripples))[members]])
        self._sensors = sensors / self._noise[:, None]

        shown = driven.T @ model.gramian
        gram = shown @ driven
        gram += (ALIKE**2 * gram.diagonal().max() or 1.0) * np.eye(sources)
        # The steady gain of a filter for a random walk under jitter.
        rate = 2 / (1 + np.sqrt(1 + 4 * (JITTER / drift) ** 2)) if drift else 0.0
        self._learning = rate * span[:, None] * np.linalg.solve(gram, shown)

    def first(self) -> Estimate:
        model = self._model
        loads, offsets = np.zeros(model.driven.shape[1]), np.zeros(model.members.max() + 1)
        return Estimate(model.origin, np.zeros(model.order), loads, offsets, self._first)

    def predicted(
        self, estimate: Estimate, forecast: Forecast, step: int, controls: tuple[Floats, Floats]
    ) -> Estimate:
        """After a step, under its control and the one before it."""
        load = self._model.full.system.load @ estimate.load
        state, covariance = advance(forecast, step, estimate.state, controls, load), None
        if estimate.covariance is not None:
            covariance = self._transition @ estimate.covariance @ self._transition.T + self._process
        return Estimate(
            state, self._model.project(state), estimate.load, estimate.offset, covariance
        )

    def measured(self, estimate: Estimate, state: Floats, expected: Floats | None) -> Estimate:
        """With the state known. Loads are blamed for its distance from the `expected` one."""
        load, reduced = estimate.load, self._model.project(state)
        if expected is not None:
            load = load + self._learning @ (reduced - expected)
        return Estimate(state, reduced, load, 0 * estimate.offset, None)

    def expected(
        self, estimate: Estimate, forecast: Forecast, step: int, controls: tuple[Floats, Floats]
    ) -> Floats | None:
        """The reduced state after a step, without the full model where that is linear."""
        model, (before, now) = self._model, controls
        if forecast.problem.terms:
            try:
                return self.predicted(estimate, forecast, step, controls).reduced
            except SimulationError:
                return None
        acting = before + SCHEMES[forecast.problem.scheme].control * (now - before) + estimate.load
        known = model.loads(forecast.series["forcing"]).at(step, 1)[0]
        return model.free @ estimate.reduced + model.driven @ acting + known

    def corrected(self, estimate: Estimate, readings: Floats) -> Estimate:
        """By `readings` (outputs,) without their known offset, of which NaN are missing."""
        model, present = self._model, ~np.isnan(readings)
        covariance = self._process if estimate.covariance is None else estimate.covariance
        expected = model.full.system.observation @ estimate.state + estimate.offset[model.members]
        surprise, sensors = ((readings - expected) / self._noise)[present], self._sensors[present]
        if len(sensors) > len(covariance):
            # The nodes of a region say no more than these few mixtures of them.
            triangle = np.asarray(np.linalg.qr(np.column_stack([sensors, surprise]), mode="r"))
            sensors, surprise = triangle[:-1, :-1], triangle[:-1, -1]
        seen = sensors @ covariance
        gain = np.linalg.solve(seen @ sensors.T + np.eye(len(seen)), seen).T
        # Joseph's form stays positive definite under round-off.
        left = np.eye(len(covariance)) - gain @ sensors
        covariance = left @ covariance @ left.T + gain @ gain.T
        change = gain @ surprise
        if not np.isfinite(change).all():
            raise NumericalError("The estimate has grown without bound. Give step a state.")
        reduced, load, offset = np.split(change, np.cumsum([model.order, len(estimate.load)]))
        state = estimate.state + model.lift(reduced)
        return Estimate(
            state=state,
            reduced=model.project(state),
            load=estimate.load + load,
            offset=estimate.offset + offset,
            covariance=(covariance + covariance.T) / 2,
        )


def advance(
    forecast: Forecast, step: int, state: Floats, controls: tuple[Floats, Floats], load: Floats
) -> Floats:
    """The state after a step, under the control before it and its own, and a further load."""
    problem = forecast.problem
    forcing, (before, now) = forecast.series["forcing"].at(step, 1)[0] + load, controls
    if problem.terms:
        one = forecast.over(step, 1, initial_state=state, previous_control=before, forcing=forcing)
        return next(stepping.march(one, now[None]))
    stepper, share = stepping.stepper(problem), SCHEMES[problem.scheme].control
    acting = share * now + (1 - share) * before
    return stepper.advance(state, stepper.load @ acting + problem.time_step * forcing)
