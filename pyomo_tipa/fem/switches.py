"""Sources that change the operator: fans, valves and cooling channels."""

from collections.abc import Iterator, Mapping
from typing import Any

from pyomo_tipa.errors import InputError
from pyomo_tipa.fem import coefficients, laws
from pyomo_tipa.fem.assembly import Equation, upwinding
from pyomo_tipa.fem.nonlinear import NodalTerm, lumped
from pyomo_tipa.fem.places import support
from pyomo_tipa.fem.quadrature import scale_rows
from pyomo_tipa.problem import checks
from pyomo_tipa.symbolic.law import Law

SWITCHED = ("transfer", "ambient", "velocity", "sink")


def is_switched(source: Any) -> bool:
    return isinstance(source, Mapping) and any(key in source for key in SWITCHED)


def switched_terms(equation: Equation, sources: Any, steps: int) -> Iterator[NodalTerm]:
    """What the `sources` of `mesh_problem` switch besides their loads."""
    for index, source in enumerate(sources):
        if not is_switched(source):
            continue
        label = f"sources[{index}]"
        if "box" in source or "center" in source:
            raise InputError(f"{label} switches the operator, so it needs a region or a boundary.")
        if ("transfer" in source) != ("ambient" in source):
            raise InputError(f"{label} needs both transfer and ambient, or neither.")
        rule, rows = support(label, source, equation.quadrature)
        if "transfer" in source:
            transfer = checks.number(f"the transfer of {label}", source["transfer"], positive=True)
            ambient = checks.by_step(f"the ambient of {label}", source["ambient"], steps)
            name = f"the transfer of {label}"
            yield NodalTerm(name, Law(), transfer * rule.mass(rows), ambient, source=index)
        if "sink" in source:
            name = f"the sink of {label}"
            matrix = lumped(rule, rule.indicator(rows))
            yield NodalTerm(name, laws.law(name, source["sink"]), matrix, source=index)
        if "velocity" in source:
            name = f"the velocity of {label}"
            if "region" not in source:
                raise InputError(f"{label} has a velocity, so it needs a region.")
            velocity = coefficients.vector(name, source["velocity"], rule)
            wind = equation.capacity * rule.indicator(rows) * velocity
            along = sum(map(scale_rows, wind, rule.gradients))
            # The upwinding is switched with the flow, so it changes the tests of this term alone.
            tests = rule.values + scale_rows(upwinding(rule, wind, equation.diffusion), along)
            matrix = tests.T @ scale_rows(rule.weights, along)
            yield NodalTerm(name, Law(), matrix, source=index)
