"""Sinks, radiation and switched operators as terms, with each law taken at the nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.constants import Stefan_Boltzmann, zero_Celsius

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.fem import laws
from pyomo_tipa.fem.boundaries import Conditions
from pyomo_tipa.fem.quadrature import Quadrature, on_facets
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.terms import Term
from pyomo_tipa.symbolic.law import Law, trace

KELVIN_AT_ZERO = {"K": 0.0, "C": zero_Celsius}
# A body or its surroundings that are both colder than this were likely given in Celsius.
COLDEST_KELVIN = 100.0


@dataclass(frozen=True, eq=False)
class NodalTerm:
    """`matrix (law(y) - level)` on all nodes. `level` is a number or (steps,)."""

    name: str
    law: Law
    matrix: Sparse
    level: Any = 0.0
    source: int | None = None
    stored: bool = False


def sinks(rule: Quadrature, given: Any) -> list[NodalTerm]:
    """From a law, or laws by region, which add up where regions overlap."""
    if given is None:
        return []
    if laws.is_law(given) or not isinstance(given, Mapping):
        return [NodalTerm("sink", laws.law("sink", given), lumped(rule, 1.0))]
    return [
        NodalTerm(
            name := f"sink[{region!r}]",
            laws.law(name, part),
            lumped(rule, rule.indicator(rule.mesh.region("sink", region))),
        )
        for region, part in given.items()
    ]


def lumped(rule: Quadrature, density: Floats | float) -> Sparse:
    return sp.diags_array(rule.load(density), format="csr")


def radiating(
    cells: Quadrature, given: Any, unit: str | None, start: float, steps: int
) -> list[NodalTerm]:
    """The `radiation` of `mesh_problem`. `start` is the mean of the initial state."""
    if unit not in (None, *KELVIN_AT_ZERO):
        raise InputError(unknown_name("temperature_unit", unit, KELVIN_AT_ZERO))
    if not isinstance(given, Mapping | None):
        raise InputError("radiation must map the names of boundaries to (emissivity, ambient).")
    zero, terms = KELVIN_AT_ZERO[unit or "K"], []
    for boundary, pair in (given or {}).items():
        name = f"radiation[{boundary!r}]"
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"{name} must be a pair (emissivity, ambient temperature).")
        if (emissivity := checks.number(f"the emissivity of {name}", pair[0], least=0)) > 1:
            raise InputError(f"The emissivity of {name} must be at most 1, not {emissivity:g}.")
        ambient = zero + checks.by_step(f"the ambient temperature of {name}", pair[1], steps)
        coldest = min(zero + start, ambient.min())
        if coldest < (COLDEST_KELVIN if unit is None else 0):
            raise InputError(
                f"{name} needs absolute temperatures, and the ambient one or initial_state is "
                f"{coldest:g} K. Check both, and set temperature_unit to 'C' or 'K'."
            )
        rule = on_facets(cells.mesh, cells.mesh.boundary("radiation", boundary), cells.thickness)
        law = trace(name, lambda y: (y + zero) ** 4)
        terms.append(NodalTerm(name, law, lumped(rule, emissivity * Stefan_Boltzmann), ambient**4))
    return terms


def fold_linear(
    terms: Sequence[NodalTerm], boundary: Conditions
) -> tuple[list[NodalTerm], Conditions]:
    """A sink that is a straight line joins the matrices, where the problem gets its bounds."""
    kept = []
    for term in terms:
        line = None if term.stored or term.source is not None else term.law.affine()
        if line is None:
            kept.append(term)
            continue
        load = boundary.load + np.multiply.outer(term.level - line[1], term.matrix.sum(axis=1))
        stiffness = boundary.stiffness + line[0] * term.matrix
        boundary = replace(boundary, stiffness=stiffness, load=load)
    return kept, boundary


def on_free_nodes(terms: Sequence[NodalTerm], boundary: Conditions, free: Ints) -> list[Term]:
    """The terms without the Dirichlet nodes' rows, each on the nodes that it needs."""
    spread, result = sp.eye_array(len(boundary.fixed), format="csr")[:, free], []
    for term in terms:
        rows = sp.csr_array(term.matrix)[free]
        rows.eliminate_zeros()
        if not len(nodes := np.unique(rows.indices)):
            if term.source is not None:
                raise InputError(f"{term.name} switches nothing where the state is free.")
            continue
        level = np.reshape(term.level, (-1, 1))
        result.append(
            Term(
                name=term.name,
                law=term.law,
                gather=spread[nodes],
                scatter=rows[:, nodes],
                offset=np.atleast_2d(boundary.values)[:, nodes],
                level=(level if np.ptp(level) else level[:1]) * np.ones(len(nodes)),
                source=term.source,
                stored=term.stored,
            )
        )
    return result
