"""The part of a mesh that a source or an output names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_tipa.arrays import Ints
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.fem.elements import stacked
from pyomo_tipa.fem.quadrature import Quadrature, on_facets


def require_keys(label: str, given: Mapping[str, Any], keys: Sequence[str]) -> None:
    for key in given:
        if key not in keys:
            raise InputError(f"{label}: {unknown_name('key', key, keys)}")


def support(label: str, given: Mapping[str, Any], cells: Quadrature) -> tuple[Quadrature, Ints]:
    """A quadrature and its elements: those of "region" or "boundary", or else all cells."""
    mesh = cells.mesh
    if "region" in given and "boundary" in given:
        raise InputError(f"{label}: Give region or boundary, not both.")
    if "boundary" in given:
        facets = stacked([mesh.boundary(label, name) for name in _names(label, given["boundary"])])
        _, first = np.unique(np.sort(facets, axis=1), axis=0, return_index=True)
        return on_facets(mesh, facets[first], cells.thickness), np.arange(len(first))
    if "region" in given:
        regions = [mesh.region(label, name) for name in _names(label, given["region"])]
        return cells, np.unique(np.concatenate(regions))
    return cells, np.arange(len(mesh.cells))


def _names(label: str, value: Any) -> list[str]:
    names = value if isinstance(value, list | tuple) else [value]
    if not names:
        raise InputError(f"{label}: The list of names is empty.")
    return list(map(str, names))
