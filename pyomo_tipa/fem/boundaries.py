"""Dirichlet, Neumann and Robin conditions on named boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.elements import nodes_of
from pyomo_tipa.fem.mesh import Mesh
from pyomo_tipa.fem.quadrature import on_facets
from pyomo_tipa.fem.sampling import by_step, sample
from pyomo_tipa.problem import checks


@dataclass(frozen=True, eq=False)
class Conditions:
    """What the boundary adds to an equation, on all nodes.

    Attributes:
        fixed: (nodes,) which have a Dirichlet value.
        values: (nodes,) or (steps, nodes) those values, and zero elsewhere.
        stiffness: (nodes, nodes).
        load: (nodes,) or (steps, nodes).
    """

    fixed: Bools
    values: Floats
    stiffness: Sparse
    load: Floats


def zero_at(fixed: Bools) -> Conditions:
    nodes = len(fixed)
    return Conditions(fixed, np.zeros(nodes), sp.csr_array((nodes, nodes)), np.zeros(nodes))


def conditions(
    mesh: Mesh, *, dirichlet: Any, neumann: Any, robin: Any, steps: int, thickness: float
) -> Conditions:
    """The conditions of `mesh_problem`, whose arguments these are."""
    fixed = np.zeros(len(mesh.points), dtype=bool)
    if dirichlet is None and neumann is None and robin is None:
        fixed[nodes_of(mesh.outer_facets())] = True
        return zero_at(fixed)
    values, load = np.zeros((2, len(fixed)))
    stiffness = sp.csr_array((len(fixed), len(fixed)))
    taken: dict[frozenset[int], str] = {}
    for name, facets, value in _entries(mesh, "dirichlet", dirichlet, taken):
        here = np.isin(np.arange(len(fixed)), facets)
        values = np.where(here, _at_nodes(mesh, name, facets, value, steps), values)
        fixed |= here
    for name, facets, flux in _entries(mesh, "neumann", neumann, taken):
        mass = on_facets(mesh, facets, thickness).mass()
        load = load + _at_nodes(mesh, name, facets, flux, steps) @ mass
    for name, facets, pair in _entries(mesh, "robin", robin, taken):
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"{name} must be a pair (transfer coefficient, ambient value).")
        transfer = checks.number(f"the transfer coefficient of {name}", pair[0], least=0)
        mass = transfer * on_facets(mesh, facets, thickness).mass()
        stiffness += mass
        load = load + _at_nodes(mesh, name, facets, pair[1], steps) @ mass
    return Conditions(fixed, values, stiffness, load)


def _entries(
    mesh: Mesh, argument: str, given: Any, taken: dict[frozenset[int], str]
) -> list[tuple[str, Ints, Any]]:
    """Each condition's label, facets and value. `taken` records the label of each facet."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"{argument} must map the names of boundaries to their values.")
    entries = []
    for boundary, value in (given or {}).items():
        name, facets = f"{argument}[{boundary!r}]", mesh.boundary(argument, boundary)
        for facet in (frozenset(nodes) - {-1} for nodes in facets.tolist()):
            if taken.setdefault(facet, name) != name:
                raise InputError(f"{name} overlaps {taken[facet]}. Give each part one condition.")
        entries.append((name, facets, value))
    return entries


def _at_nodes(mesh: Mesh, name: str, facets: Ints, value: Any, steps: int) -> Floats:
    """(nodes,) or (steps, nodes) `value` at the facets' nodes, and zero elsewhere."""
    nodes, result = nodes_of(facets), np.zeros(len(mesh.points))
    result[nodes] = sample(name, value, mesh.points[nodes]) if callable(value) else 1.0
    return result if callable(value) else by_step(name, value, steps, result)
