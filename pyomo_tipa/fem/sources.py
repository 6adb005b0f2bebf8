"""Sources on a user's mesh, from plain data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.fem.assembly import Equation, Quadrature
from pyomo_tipa.fem.sampling import box, gaussian, inside
from pyomo_tipa.problem import checks
from pyomo_tipa.runtime.limits import require_memory

SHAPES = ("region", "box", "center")
KEYS = (*SHAPES, "width", "height", "name")
# A Gaussian has fallen to this at its width. Below it everywhere, the mesh has missed it.
FAINT = 0.05
# An entry has a value and an index, and the matrix is copied on its way into the system.
BYTES_PER_ENTRY = 48


class Sources(NamedTuple):
    """`loads` is (nodes, sources) and `centers` (sources, dimension)."""

    loads: Sparse
    centers: Floats
    names: list[str]


def integrate_sources(equation: Equation, sources: Any) -> Sources:
    """The `sources` of `mesh_problem`, integrated by quadrature."""
    if not isinstance(sources, list | tuple) or not sources:
        raise InputError("sources must be a list with at least one region name or dict.")
    rule = equation.quadrature
    size = BYTES_PER_ENTRY * len(rule.mesh.points) * len(sources)
    require_memory(size, f"{len(sources):,} sources", "Use fewer sources or a coarser mesh.")
    loads, centers, names = [], [], []
    for index, given in enumerate(sources):
        label = f"sources[{index}]"
        source = _checked(label, given)
        density, center = _shape(label, source, rule)
        height = checks.number(f"the height of {label}", source.get("height", 1.0))
        loads.append(sp.csr_array(height * (equation.integrate @ density)[None]))
        centers.append(center)
        names.append(source.get("name", source.get("region", f"u{index}")))
        if not isinstance(names[-1], str) or not names[-1] or names[-1] in names[:-1]:
            raise InputError(f"{label} needs a name of its own, not {names[-1]!r}.")
    return Sources(sp.vstack(loads).T, np.array(centers), names)


def _checked(label: str, given: Any) -> Mapping[str, Any]:
    source = {"region": given} if isinstance(given, str) else given
    if not isinstance(source, Mapping):
        raise InputError(f"{label} must be a region's name or a dict, not {given!r}.")
    for key in source:
        if key not in KEYS:
            raise InputError(f"{label}: {unknown_name('key', key, KEYS)}")
    if sum(key in source for key in SHAPES) != 1 or ("center" in source) != ("width" in source):
        raise InputError(f"{label} needs one of: region, box, or center with width.")
    return source


def _shape(label: str, source: Mapping[str, Any], rule: Quadrature) -> tuple[Floats, Floats]:
    """The density of height 1 at the quadrature points, and the centre."""
    dimension, center = rule.mesh.dimension, None
    if "region" in source:
        density = rule.indicator(rule.mesh.region(label, str(source["region"])))
    elif "box" in source:
        ranges = box(f"the box of {label}", source["box"], dimension)
        density = inside(ranges, rule.points).astype(float)
    else:
        center = checks.array(f"the center of {label}", source["center"], (dimension,))
        width = checks.number(f"the width of {label}", source["width"], positive=True)
        density = gaussian(center, width, rule.points)
    if density.max() < FAINT:
        raise InputError(f"{label} lies outside the mesh, or is too small for its cells.")
    if center is None:
        center = np.average(rule.points, axis=0, weights=density * rule.weights)
    return density, center
