"""Coefficients at the quadrature points: everywhere alike, by region, or by material."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.fem.quadrature import Quadrature
from pyomo_tipa.fem.sampling import sample, sample_vector
from pyomo_tipa.problem import checks

PROPERTIES = ("conductivity", "density", "heat_capacity")


def scalar(name: str, value: Any, rule: Quadrature, *, elsewhere: float = np.nan) -> Floats:
    """(points,) from a number, a function of x, or those by region, of which the last holds."""
    result = _by_region(name, value, rule, sample, np.full_like(rule.weights, elsewhere))
    if np.isnan(result).any():
        missing = np.isnan(result)
        near = rule.points[missing.argmax()].round(6).tolist()
        cell = rule.owners[missing.argmax()]
        regions = [region for region, cells in rule.mesh.regions.items() if cell in cells]
        where = f", in {' and '.join(map(repr, regions))}" if regions else ""
        raise InputError(
            f"{name} has no value near {near}{where}. Its regions must cover the mesh."
        )
    return result


def positive(name: str, value: Any, rule: Quadrature) -> Floats:
    if (result := scalar(name, value, rule)).min() <= 0:
        raise InputError(f"{name} must be positive, not {result.min():g}.")
    return result


def vector(name: str, value: Any, rule: Quadrature) -> Floats:
    """(axes, points) as `scalar`, and zero outside the regions that are named."""
    return _by_region(name, value, rule, sample_vector, np.zeros(rule.points.shape[::-1]))


def of_materials(materials: Any, rule: Quadrature) -> tuple[Floats, Floats]:
    """(points,) the conductivity and the heat capacity per volume, of one material or by region."""
    if not isinstance(materials, Mapping) or not materials:
        raise InputError(f"materials must give {', '.join(PROPERTIES)}, once or for each region.")
    if any(isinstance(entry, Mapping) for entry in materials.values()):
        pairs = {key: _material(f"materials[{key!r}]", entry) for key, entry in materials.items()}
        parts: Any = [{region: pair[k] for region, pair in pairs.items()} for k in (0, 1)]
    else:
        parts = _material("materials", materials)
    return scalar("materials", parts[0], rule), scalar("materials", parts[1], rule)


def _material(name: str, given: Any) -> tuple[float, float]:
    for key in given if isinstance(given, Mapping) else ():
        if key not in PROPERTIES:
            raise InputError(f"{name}: {unknown_name('property', key, PROPERTIES)}")
    if not isinstance(given, Mapping) or len(given) != len(PROPERTIES):
        raise InputError(f"{name} needs each of {', '.join(PROPERTIES)}.")
    conductivity, density, heat_capacity = (
        checks.number(f"the {key} of {name}", given[key], positive=True) for key in PROPERTIES
    )
    return conductivity, density * heat_capacity


def _by_region(
    name: str, value: Any, rule: Quadrature, sampler: Callable[..., Floats], result: Floats
) -> Floats:
    if not isinstance(value, Mapping):
        return sampler(name, value, rule.points)
    for region, part in value.items():
        points = np.flatnonzero(rule.indicator(rule.mesh.region(name, region)))
        result[..., points] = sampler(f"{name}[{region!r}]", part, rule.points[points])
    return result
