"""What a problem's sources do and how fast, before anything is solved."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvals
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from pyomo_tipa.answers.prediction import means
from pyomo_tipa.arrays import Floats
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.factor import Factor, factorize
from pyomo_tipa.problem.newton import linearized
from pyomo_tipa.problem.problem import Problem

# A source with less than this share of the best one's effect, for the same load, has none.
NO_EFFECT = 1e-8
NOTABLE_LOSS = 0.01
# An insulated body's stiffness is singular, so every mode is made to decay a little: by this share
# over the horizon, and by enough to outlast round-off.
DECAY, ROUND_OFF = 1e-9, 1e-14
# A mode that decays less than this many times as fast as that never settles.
MARGIN = 1e3
# All modes of a system this small are found in a blink.
DENSE_STATES = 150
# The slowest mode of diffusion takes a few restarts. That of a flow may never settle.
RESTARTS = 30


@dataclass(frozen=True, kw_only=True)
class SourceSurvey:
    """One source, left on for good. What is not known is None.

    Attributes:
        delivered, drawn: Its power into the mesh, and the most that it draws.
        output: The named output whose mean it moves most.
        gain: By how much in the end. Infinite if nothing settles, as in an insulated body.
        time_constant: The mean delay of that change: for a single mode, its time constant.
    """

    delivered: float | None
    drawn: float | None
    output: str | None
    gain: float | None
    time_constant: float | None


@dataclass(frozen=True, kw_only=True)
class Survey:
    """A problem's physics in figures that can be held against a data sheet.

    Attributes:
        regions: The area or volume of each of the mesh's regions.
        slowest, fastest: The time constants of the system's modes. For a large system the
            fastest is an estimate, and the slowest None if it was not found.
    """

    sources: Mapping[str, SourceSurvey]
    regions: Mapping[str, float]
    slowest: float | None
    fastest: float
    warnings: tuple[str, ...]


def survey(problem: Problem) -> Survey:
    """Each source's power and effect, each region's size, and the time constants.

    Those of a nonlinear problem hold for small changes at the start, with every switch half on.
    """
    idle, problem = idle_sources(problem), linearized(problem)
    system, geometry = problem.system, problem.geometry
    rates = abs(system.stiffness).max() / (abs(system.mass).max() or math.inf)
    shift = max(DECAY / problem.times[-1], ROUND_OFF * rates)
    factor = factorize(system.stiffness + shift * system.mass)
    observation, names = means(problem) @ system.observation, list(problem.named_outputs)
    fits = geometry is not None and len(geometry.source_centers) == system.sources
    delivered = geometry.source_powers if geometry and fits else None
    sources = {}
    for index, name in enumerate(problem.source_names):
        state = factor.solve(system.load[:, [index]].toarray().ravel())
        gains, moments = observation @ state, observation @ factor.solve(system.mass @ state)
        most = int(np.abs(gains).argmax())
        moves = name not in idle and gains[most] != 0
        delay = _finite(moments[most] / gains[most], shift) if moves else None
        gain = float(gains[most]) * (math.inf if delay == math.inf else 1)
        power = problem.watts
        sources[name] = SourceSurvey(
            delivered=None if delivered is None else float(delivered[index]),
            drawn=None if power is None else float(power[:, index].max()),
            output=names[most] if moves else None,
            gain=gain if moves else None,
            time_constant=delay,
        )
    slowest, fastest = _modes(problem, factor)
    return Survey(
        sources=sources,
        regions=dict((geometry and geometry.region_sizes) or {}),
        slowest=slowest and _finite(slowest, shift),
        fastest=_finite(fastest, shift),
        warnings=(*idle.values(), *_short_circuits(problem, delivered)),
    )


def idle_sources(problem: Problem) -> dict[str, str]:
    """A warning for each source that reaches no output within the horizon, by its name."""
    # A fan has no effect while all is at the ambient temperature, and has one later.
    switches = {problem.source_names[t.source] for t in problem.terms if t.source is not None}
    problem = linearized(problem)
    weights = np.random.default_rng(0).uniform(1, 2, problem.target.shape)
    loads = abs(problem.system.load).sum(axis=0)
    effects = np.abs(stepping.pull_back(problem, weights)).max(axis=0) / np.where(loads, loads, 1)
    advice = "Check its load and the observation."
    if problem.geometry is not None:
        advice = (
            "Check that it is not downstream of them, and that its region shares nodes with the "
            "rest: in Gmsh, join touching parts with Fragment."
        )
    return {
        name: f"The source {name!r} reaches no output within the horizon. {advice}"
        for name, effect in zip(problem.source_names, effects, strict=True)
        if effect <= NO_EFFECT * effects.max() and name not in switches
    }


def _short_circuits(problem: Problem, delivered: Floats | None) -> Iterator[str]:
    """A mesh's nodes with a Dirichlet value have no state, so the load lacks their heat."""
    if delivered is None:
        return
    loads = problem.system.load.sum(axis=0)
    for name, whole, kept in zip(problem.source_names, delivered, loads, strict=True):
        if whole and (lost := 1 - kept / whole) > NOTABLE_LOSS:
            yield (
                f"Of the power of {name!r}, {100 * lost:.0f} % falls on nodes with a Dirichlet "
                "value, and leaves there at once. If the two do not touch, refine the mesh."
            )


def _finite(time: float, shift: float) -> float:
    return float(time) if MARGIN * shift * abs(time) < 1 else math.inf


def _modes(problem: Problem, factor: Factor) -> tuple[float | None, float]:
    system = problem.system
    if system.states <= DENSE_STATES:
        rates = np.abs(eigvals(system.stiffness.toarray(), system.mass.toarray()))
        times = _inverse(rates[np.isfinite(rates)])
        return (float(times.max()), float(times.min())) if len(times) else (0.0, 0.0)
    masses = np.abs(system.mass.diagonal())
    rates = abs(system.stiffness).sum(axis=1)[masses > 0] / masses[masses > 0]
    fastest = float(_inverse(rates).min(initial=math.inf))
    operator = LinearOperator(
        system.mass.shape, lambda y: factor.solve(system.mass @ y), dtype=float
    )
    try:
        (slowest,), _ = eigs(operator, 1, v0=np.ones(system.states), tol=1e-4, maxiter=RESTARTS)
    except ArpackError:
        return None, fastest
    return float(abs(slowest)), fastest


def _inverse(rates: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return 1 / rates
