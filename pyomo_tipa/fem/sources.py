"""Sources and known loads on a user's mesh, from plain data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.assembly import Equation
from pyomo_tipa.fem.places import require_keys, support
from pyomo_tipa.fem.profiles import box_density, gaussian_density
from pyomo_tipa.fem.sampling import box, by_step
from pyomo_tipa.fem.switches import SWITCHED, is_switched
from pyomo_tipa.problem import checks
from pyomo_tipa.runtime.limits import require_memory

PLACES = ("region", "boundary", "box", "center")
KEYS = (*PLACES, "width", "power", "height", "name")
# An entry has a value and an index, and the matrix is copied on its way into the system.
BYTES_PER_ENTRY = 48
# Round-off in the coordinates must stay small beside a box or Gaussian.
SMALLEST_SHARE = 1e-9


class Sources(NamedTuple):
    """`loads` is (nodes, sources), `centers` (sources, dimension), and `powers` (sources,)."""

    loads: Sparse
    centers: Floats
    names: list[str] | None = None
    powers: Floats | None = None


def integrate_sources(equation: Equation, sources: Any, fixed: Bools) -> Sources:
    """The `sources` of `mesh_problem`. `fixed` (nodes,) are those with a Dirichlet value."""
    if not isinstance(sources, list | tuple) or not sources:
        raise InputError("sources must be a list with at least one region name or dict.")
    size = BYTES_PER_ENTRY * len(fixed) * len(sources)
    require_memory(size, f"{len(sources):,} sources", "Use fewer sources or a coarser mesh.")
    loads, centers, names, powers = [], [], [], []
    for index, given in enumerate(sources):
        label = f"sources[{index}]"
        source = _checked(label, given, (*KEYS, *SWITCHED))
        load, center, key = _unit_load(label, source, equation, fixed)
        usual = 0.0 if is_switched(source) else 1.0
        strength = checks.number(f"the {key} of {label}", source.get(key, usual))
        loads.append(sp.csr_array(strength * load[None]))
        centers.append(center)
        powers.append(strength if key == "power" else strength * load.sum())
        place = source.get("region", source.get("boundary"))
        names.append(source.get("name", place if isinstance(place, str) else f"u{index}"))
        if not isinstance(names[-1], str) or not names[-1] or names[-1] in names[:-1]:
            raise InputError(f"{label} needs a name of its own, not {names[-1]!r}.")
    return Sources(sp.vstack(loads).T, np.array(centers), names, np.array(powers))


def integrate_loads(equation: Equation, loads: Any, fixed: Bools, steps: int) -> Floats:
    """(nodes,) or (steps, nodes) the sum of the `loads` of `mesh_problem`."""
    if not isinstance(loads, list | tuple):
        raise InputError("loads must be a list of dicts, as sources is.")
    total = np.zeros(len(fixed))
    for index, given in enumerate(loads):
        label = f"loads[{index}]"
        source = _checked(label, given, KEYS)
        load, _, key = _unit_load(label, source, equation, fixed)
        total = total + by_step(f"the {key} of {label}", source.get(key, 1.0), steps, load)
    return total


def _checked(label: str, given: Any, keys: tuple[str, ...]) -> Mapping[str, Any]:
    source = {"region": given} if isinstance(given, str) else given
    if not isinstance(source, Mapping):
        raise InputError(f"{label} must be a region's name or a dict, not {given!r}.")
    require_keys(label, source, keys)
    is_gaussian = "center" in source
    placed = any(key in source for key in PLACES)
    if not placed or is_gaussian != ("width" in source) or (is_gaussian and "box" in source):
        raise InputError(f"{label} needs one of: region, boundary, box, or center with width.")
    if "power" in source and "height" in source:
        raise InputError(f"{label}: Give power, which is the total, or height, not both.")
    return source


def _unit_load(
    label: str, source: Mapping[str, Any], equation: Equation, fixed: Bools
) -> tuple[Floats, Floats, str]:
    """The load (nodes,) for a power or height of 1, its centre, and which of the two it is."""
    rule, rows = support(label, source, equation.quadrature)
    points, center = rule.mesh.points, None
    smallest = SMALLEST_SHARE * abs(points).max()
    if "box" in source:
        ranges = box(f"the box of {label}", source["box"], rule.mesh.dimension)
        checks.number(f"the shortest side of {label}", np.ptp(ranges, 1).min(), least=smallest)
        density = box_density(rule, rows, ranges)
    elif "center" in source:
        center = checks.array(f"the center of {label}", source["center"], points.shape[1:])
        width = checks.number(
            f"the width of {label}", source["width"], positive=True, least=smallest
        )
        density = gaussian_density(rule, rows, center, width)
    else:
        density = rule.indicator(rows)
    if not (total := rule.weights @ density) > 0:
        within = next((f"its {key}" for key in PLACES[:2] if key in source), "the mesh")
        raise InputError(f"{label} lies outside {within}. Check its coordinates and their unit.")
    load = rule.load(density) if "boundary" in source else equation.integrate @ density
    if ("boundary" in source or "power" in source) and abs(load[~fixed]).sum() < 1e-9 * total:
        raise InputError(
            f"{label} lies where the state is fixed, and heats nothing. Without any boundary "
            "condition, that is all of the boundary: neumann = { boundary = 0 } insulates it."
        )
    if center is None:
        center = (density * rule.weights) @ rule.points / total
    return (load / total, center, "power") if "power" in source else (load, center, "height")
