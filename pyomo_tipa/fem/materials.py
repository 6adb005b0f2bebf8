"""Materials whose properties depend on temperature.

With the integral of the conductivity over temperature as its unknown, conduction is linear
(Kirchhoff's transform). The heat that is stored is the integral of the capacity, so no step loses
any, however sharp a peak it passes. The matrices have the values at the start, and terms the rest.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.fem import coefficients, laws
from pyomo_tipa.fem.assembly import Equation
from pyomo_tipa.fem.mesh import Mesh
from pyomo_tipa.fem.nonlinear import NodalTerm
from pyomo_tipa.fem.quadrature import Quadrature, scale_rows
from pyomo_tipa.fem.sampling import sample
from pyomo_tipa.problem import checks
from pyomo_tipa.symbolic.law import trace


class Varying(NamedTuple):
    """A property of a region's material, or of the only one."""

    name: str
    region: str | None
    key: str
    curve: laws.Curve


def mean_start(initial_state: Any, mesh: Mesh) -> float:
    """A typical value of `initial_state`, in any form that `mesh_problem` takes."""
    if isinstance(initial_state, Mapping):
        return float(np.mean([mean_start(part, mesh) for part in initial_state.values()] or [0]))
    if callable(initial_state):
        return float(sample("initial_state", initial_state, mesh.points).mean())
    given = 0.0 if initial_state is None else checks.numbers("initial_state", initial_state)
    return float(np.mean(given)) if np.size(given) else 0.0


def frozen(materials: Any, start: float) -> tuple[Any, list[Varying]]:
    """The materials with each law's value at `start` in its place, and those laws."""
    varying: list[Varying] = []

    def freeze(label: str, region: str | None, material: Any) -> Any:
        if not isinstance(material, Mapping):
            return material
        result = dict(material)
        for key in filter(lambda key: laws.is_law(material[key]), material):
            name = f"the {key} of {label}"
            if key == "density":
                raise InputError(f"{name} must be a number. Put its change into heat_capacity.")
            curve = laws.curve(name, material[key])
            result[key] = float(trace(name, curve.function).values(np.full(1, start))[0])
            if not 0 < result[key] < np.inf:
                raise InputError(f"{name} must be positive, and is {result[key]:g} at {start:g}.")
            varying.append(Varying(name, region, key, curve))
        return result

    if not isinstance(materials, Mapping):
        return materials, varying
    if any(isinstance(entry, Mapping) and not laws.is_law(entry) for entry in materials.values()):
        return {r: freeze(f"materials[{r!r}]", r, one) for r, one in materials.items()}, varying
    return freeze("materials", None, materials), varying


def material_terms(
    equation: Equation, materials: Any, varying: list[Varying], start: float
) -> Iterator[NodalTerm]:
    """`materials` are the frozen ones, with which `equation` was assembled."""
    rule = equation.quadrature
    for name, region, key, curve in varying:
        material = materials if region is None else materials[region]
        inside = _inside(rule, materials, region)
        if key == "conductivity":
            parts = (g.T @ scale_rows(rule.weights * inside, g) for g in rule.gradients)
            matrix: Sparse = sum(parts)
        else:
            matrix = equation.integrate @ scale_rows(material["density"] * inside, rule.values)
        law = trace(name, _beyond(laws.integral(curve, start), material[key]))
        yield NodalTerm(name, law, matrix, stored=key != "conductivity")


def _beyond(integral: laws.Function, slope: float) -> laws.Function:
    return lambda y: integral(y) - slope * y


def _inside(rule: Quadrature, materials: Any, region: str | None) -> Floats:
    """(points,) one where the region's material holds, and no later one's."""
    marks = 1.0 if region is None else {other: float(other == region) for other in materials}
    return coefficients.scalar("materials", marks, rule)
