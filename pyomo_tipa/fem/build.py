"""From an assembled equation to a control problem."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.fem import coefficients
from pyomo_tipa.fem.assembly import Equation
from pyomo_tipa.fem.boundaries import Conditions
from pyomo_tipa.fem.nonlinear import NodalTerm, fold_linear, on_free_nodes
from pyomo_tipa.fem.outputs import Outputs
from pyomo_tipa.fem.quadrature import on_facets
from pyomo_tipa.fem.sampling import COPIES, sample
from pyomo_tipa.fem.sources import Sources
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.geometry import Geometry
from pyomo_tipa.problem.problem import SCHEMES, Problem
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.runtime.limits import require_memory

PASSED_ON = {field.name for field in dataclasses.fields(Problem)} - {"system", "geometry", "terms"}


def require_known(builder: Callable[..., Problem], fields: Mapping[str, Any]) -> None:
    """Refuse keywords that are neither the builder's nor fields of `Problem`."""
    known = (PASSED_ON | set(inspect.signature(builder).parameters)) - {"fields"}
    for name in fields:
        if name not in PASSED_ON:
            raise InputError(unknown_name("argument", name, known))


def step_length(horizon: float | None, time_step: float | None, intervals: int) -> float:
    """`time_step`, or else `horizon` (1 if left out) divided into `intervals`."""
    if time_step is None:
        horizon = 1.0 if horizon is None else checks.number("horizon", horizon, positive=True)
        return horizon / intervals
    if horizon is not None:
        raise InputError("Give horizon or time_step, not both.")
    return checks.number("time_step", time_step, positive=True)


def build_problem(
    equation: Equation,
    boundary: Conditions,
    outputs: Outputs,
    sources: Sources,
    *,
    steps: int,
    time_step: float,
    target: Any,
    terms: Sequence[NodalTerm],
    **fields: Any,
) -> Problem:
    """Eliminate Dirichlet nodes. `boundary.load` holds all known loads but `forcing`."""
    free = np.flatnonzero(~boundary.fixed)
    if not len(free):
        raise InputError("Every node has a Dirichlet value. Use a mesh with more cells.")
    terms, boundary = fold_linear(terms, boundary)
    fields["terms"] = on_free_nodes(terms, boundary, free)
    stiffness = sp.csr_array(equation.stiffness + boundary.stiffness)[free]
    system = LinearSystem(
        mass=equation.mass[free][:, free],
        stiffness=stiffness[:, free],
        load=sp.csr_array(sources.loads)[free],
        observation=outputs.matrix[:, free],
    )
    require_memory(8 * COPIES * steps * system.outputs, "The target", "Use fewer steps.")
    times = time_step * np.arange(steps + 1)
    geometry = _geometry(equation, boundary, outputs, sources, free)
    fields["initial_state"] = _initial_state(fields.get("initial_state"), equation, free)
    forcing = _forcing(fields.get("forcing"), equation, free, times, fields.get("scheme"))
    # A Dirichlet value is held over each step, so its rate of change loads nothing.
    known_load = boundary.load[..., free] - (stiffness @ boundary.values.T).T
    fields["forcing"] = _plus("forcing", forcing, known_load, steps)
    offset = (outputs.matrix @ boundary.values.T).T
    fields["output_offset"] = _plus("output_offset", fields.get("output_offset"), offset, steps)
    if fields.get("weight") is None:
        fields["weight"] = 0 * outputs.weight if target is None else outputs.weight
    fields.setdefault("output_shares", outputs.weight.sum(axis=1))
    fields.setdefault("output_names", outputs.names)
    target = 0.0 if target is None else target
    if callable(target):
        target = [sample("target", target, outputs.points, time) for time in times[1:]]
    target = checks.array("target", target, (steps, system.outputs), broadcast=True)
    return Problem(system=system, target=target, time_step=time_step, geometry=geometry, **fields)


def _geometry(
    equation: Equation, boundary: Conditions, outputs: Outputs, sources: Sources, free: Ints
) -> Geometry:
    rule, mesh = equation.quadrature, equation.quadrature.mesh
    sizes = np.bincount(rule.owners, rule.weights) / rule.thickness
    return Geometry(
        points=mesh.points,
        cells=mesh.cells,
        cell_type=mesh.cell_type,
        state_nodes=free,
        output_nodes=outputs.nodes,
        output_points=outputs.points,
        observed_cells=outputs.cells,
        source_centers=sources.centers,
        boundary_values=boundary.values if boundary.values.any() else None,
        source_powers=sources.powers,
        region_sizes={name: float(sizes[cells].sum()) for name, cells in mesh.regions.items()},
        boundary_sizes={
            name: float(on_facets(mesh, facets).weights.sum())
            for name, facets in mesh.boundaries.items()
        },
    )


def _initial_state(value: Any, equation: Equation, free: Ints) -> Any:
    rule = equation.quadrature
    if isinstance(value, Mapping):
        # A node between regions gets the mean by capacity, which keeps the body's heat.
        heat = equation.capacity * coefficients.scalar("initial_state", value, rule)
        return (rule.load(heat) / rule.load(equation.capacity))[free]
    if callable(value):
        return sample("initial_state", value, rule.mesh.points[free])
    if isinstance(value, np.ndarray) and value.shape == (len(rule.mesh.points),):
        return value[free]
    return value


def _forcing(value: Any, equation: Equation, free: Ints, times: Floats, scheme: Any) -> Any:
    """A number or a function is a density. An array holds loads already, as in `Problem`."""
    if not (callable(value) or np.isscalar(value)):
        return value
    points, integrate = equation.quadrature.points, equation.integrate[free]
    if not callable(value):
        return integrate @ sample("forcing", value, points)
    require_memory(8 * COPIES * len(times) * len(free), "The forcing", "Use fewer steps or cells.")
    loads = np.array([integrate @ sample("forcing", value, points, time) for time in times])
    # `Problem` refuses an unknown scheme.
    share = SCHEMES.get(str(scheme), SCHEMES[Problem.scheme]).state
    return share * loads[1:] + (1 - share) * loads[:-1]


def _plus(name: str, value: Any, known: Floats, steps: int) -> Any:
    """The user's `value` plus a known part, which is one row or a row for each step."""
    if not known.any():
        return value
    if value is None:
        return known
    rows = checks.array(name, value, (steps, known.shape[-1]), broadcast=True)
    return known + (rows if np.ndim(value) == 2 else rows[0])
