"""A controller's memory as plain data, and the way back."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from pyomo_tipa.arrays import Floats
from pyomo_tipa.control.controller import Controller, checked_controls
from pyomo_tipa.control.engine import Engine
from pyomo_tipa.control.estimator import Estimate
from pyomo_tipa.control.forecast import Forecast
from pyomo_tipa.control.identity import differences, identity, sums_of
from pyomo_tipa.control.memory import Memory
from pyomo_tipa.control.reference import Reference
from pyomo_tipa.control.rules.course import Course
from pyomo_tipa.control.rules.ledger import Ledger
from pyomo_tipa.control.rules.rulebook import Rulebook
from pyomo_tipa.control.settings import checked_settings
from pyomo_tipa.errors import InputError
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.runtime.blas import one_blas_thread
from pyomo_tipa.runtime.options import Options

# JSON has no infinity, and a source that has been held for this many steps owes nothing either.
LONG_AGO = 1e15


class _Part(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class _Settings(_Part):
    ahead: int
    beyond: int
    deadline: float | None
    afterwards: str
    noise: list[float] | None
    drift: float
    options: dict[str, Any]


class _Ledger(_Part):
    previous: list[float]
    held: list[float]
    settled: list[bool]
    used: dict[int, list[float]]


class _Recent(_Part):
    first: int
    lasting: bool
    values: list[list[float | None]]


class StoredController(_Part):
    """The entries that are read back. Others may be added without a new version."""

    problem: dict[str, str | list[float]]
    settings: _Settings
    next_step: int
    ledger: _Ledger
    ledger_before: _Ledger | None
    state: list[float]
    load: list[float]
    offset: list[float]
    covariance: list[list[float]] | None
    basis: list[float]
    forecasts: dict[str, _Recent]
    reference: list[list[float]]
    reference_first: int
    reference_period: int
    course: list[list[float]]
    relaxed: list[list[float]] | None


def stored(controller: Controller) -> dict[str, Any]:
    """Infinite values of a forecast are left to become null."""
    engine, memory = controller._engine, controller._memory
    estimate, reference = memory.estimate, memory.reference
    forecasts = {
        name: {
            "first": one.first,
            "lasting": one.lasting,
            "values": one.recent.reshape(len(one.recent), -1),
        }
        for name, one in memory.forecast.series.items()
        if one.recent is not None
    }
    return {
        "problem": identity(controller.problem),
        "settings": asdict(engine.settings),
        "next_step": memory.ledger.step,
        "ledger": _ledger_entry(memory.ledger),
        "ledger_before": memory.before and _ledger_entry(memory.before),
        "state": estimate.state,
        "load": estimate.load,
        "offset": estimate.offset,
        "covariance": estimate.covariance,
        "basis": _basis_sums(engine),
        "forecasts": forecasts,
        "reference": reference.controls,
        "reference_first": reference.first,
        "reference_period": reference.period,
        "course": memory.course.controls,
        "relaxed": memory.relaxed,
    }


def restored(saved: StoredController, problem: Problem) -> Controller:
    given = saved.settings.model_dump()
    # An option of another release only says how the next whole plan is to be found.
    given["options"] = {k: v for k, v in given["options"].items() if k in Options.model_fields}
    settings = checked_settings(problem, given)
    if changed := differences(identity(problem), saved.problem):
        raise InputError(
            f"This controller was saved for a problem with other {', '.join(changed)}. "
            "Read it with the problem that it was made for, and give new values to its forecast."
        )
    forecast = _forecast(saved, Forecast.of(problem, settings.afterwards))
    now = checks.count("next_step", saved.next_step)
    if now > forecast.end or (saved.ledger_before is None) != (now == 0):
        raise InputError(f"next_step, {now}, does not fit the other entries.")
    shape = (None, problem.system.sources)
    reference = checked_controls("reference", saved.reference, problem, shape)
    if not (saved.reference_first <= now and 0 < saved.reference_period <= len(reference)):
        raise InputError("reference_first and reference_period do not fit the reference.")
    course = checked_controls("course", saved.course or reference[:0], problem, shape)
    with one_blas_thread():
        engine = Engine(problem, settings)
        before = _ledger(saved.ledger_before, now - 1, forecast) if saved.ledger_before else None
        memory = Memory(
            book=Rulebook(forecast),
            before=before,
            ledger=_ledger(saved.ledger, now, forecast),
            estimate=_estimate(saved, engine),
            reference=Reference(saved.reference_first, reference, saved.reference_period),
            course=Course(course[: int(min(len(course), forecast.end - now))]),
            relaxed=checks.array("relaxed", saved.relaxed, shape) if saved.relaxed else None,
        )
        controller = Controller.__new__(Controller)
        controller._engine, controller._memory = engine, engine.ready(engine.mended(memory))
    return controller


def _ledger_entry(ledger: Ledger) -> dict[str, Any]:
    held, used = np.minimum(ledger.held, LONG_AGO), {str(k): v for k, v in ledger.used.items()}
    return {"previous": ledger.previous, "held": held, "settled": ledger.settled, "used": used}


def _ledger(saved: _Ledger, step: int, forecast: Forecast) -> Ledger:
    opening = Ledger.opening(forecast)
    shape = opening.held.shape
    return Ledger(
        step=step,
        previous=checked_controls("ledger.previous", saved.previous, forecast.problem, shape),
        held=checks.array("ledger.held", saved.held, shape),
        settled=checks.array("ledger.settled", saved.settled, shape) > 0,
        used={
            k: checks.array(f"ledger.used.{k}", saved.used.get(k), none.shape)
            for k, none in opening.used.items()
        },
    )


def _forecast(saved: StoredController, forecast: Forecast) -> Forecast:
    series = dict(forecast.series)
    for name, recent in saved.forecasts.items():
        if name not in series or recent.first > max(saved.next_step - 1, 0) or not recent.values:
            raise InputError(f"forecasts.{name} does not fit the problem and the step.")
        none, own = -np.inf if name.endswith("lower") else np.inf, series[name].own
        rows = [[none if value is None else value for value in row] for row in recent.values]
        bound = name.endswith(("lower", "upper", "limit"))
        values = checks.array(f"forecasts.{name}", rows, (None, own[0].size), infinite=bound)
        values = values.reshape(len(values), *own.shape[1:])
        series[name] = replace(
            series[name], recent=values, first=recent.first, lasting=recent.lasting
        )
    return replace(forecast, series=series)


def _estimate(saved: StoredController, engine: Engine) -> Estimate:
    first, covariance = engine.estimator.first(), None
    state = checks.array("state", saved.state, first.state.shape)
    if saved.covariance is not None and first.covariance is not None:
        # Another machine may reduce the model to another basis. The filter then starts as unsure as
        # at first, from the saved estimate.
        covariance = first.covariance
        if not differences({"basis": _basis_sums(engine)}, {"basis": saved.basis}):
            covariance = checks.array("covariance", saved.covariance, covariance.shape)
    return Estimate(
        state=state,
        reduced=engine.model.project(state),
        load=checks.array("load", saved.load, first.load.shape),
        offset=checks.array("offset", saved.offset, first.offset.shape),
        covariance=covariance,
    )


def _basis_sums(engine: Engine) -> list[float]:
    basis: Floats | None = engine.model.basis
    return sums_of(1.0 if basis is None else basis)
