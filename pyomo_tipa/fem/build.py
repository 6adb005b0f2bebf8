"""From an assembled equation to a control problem."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.fem.assembly import Equation
from pyomo_tipa.fem.boundaries import Conditions
from pyomo_tipa.fem.outputs import Outputs
from pyomo_tipa.fem.sampling import sample
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.geometry import Geometry
from pyomo_tipa.problem.problem import SCHEMES, Problem
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.runtime.limits import require_memory

PASSED_ON = {field.name for field in dataclasses.fields(Problem)} - {"system", "geometry"}
# An array over all steps is sampled, checked and kept.
COPIES = 3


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
    loads: Sparse,
    centers: Floats,
    *,
    steps: int,
    time_step: float,
    target: Any,
    **fields: Any,
) -> Problem:
    """Eliminate Dirichlet nodes. `loads` is (nodes, sources), `centers` (sources, dimension)."""
    free = np.flatnonzero(~boundary.fixed)
    if not len(free):
        raise InputError("Every node has a Dirichlet value. Use a mesh with more cells.")
    stiffness = sp.csr_array(equation.stiffness + boundary.stiffness)[free]
    system = LinearSystem(
        mass=equation.mass[free][:, free],
        stiffness=stiffness[:, free],
        load=sp.csr_array(loads)[free],
        observation=outputs.matrix[:, free],
    )
    require_memory(8 * COPIES * steps * system.outputs, "The target", "Use fewer steps.")
    times = time_step * np.arange(steps + 1)
    geometry = _geometry(equation, boundary, outputs, centers, free)
    fields["initial_state"] = _initial_state(fields.get("initial_state"), geometry)
    forcing = _forcing(fields.get("forcing"), equation, free, times, fields.get("scheme"))
    known_load = boundary.load[free] - stiffness @ boundary.values
    fields["forcing"] = _plus("forcing", forcing, known_load, steps)
    fields["output_offset"] = _plus(
        "output_offset", fields.get("output_offset"), outputs.matrix @ boundary.values, steps
    )
    if fields.get("weight") is None:
        fields["weight"] = outputs.weight
    if callable(target):
        target = [sample("target", target, outputs.points, time) for time in times[1:]]
    target = checks.array("target", target, (steps, system.outputs), broadcast=True)
    return Problem(system=system, target=target, time_step=time_step, geometry=geometry, **fields)


def _geometry(
    equation: Equation, boundary: Conditions, outputs: Outputs, centers: Floats, free: Ints
) -> Geometry:
    mesh = equation.quadrature.mesh
    return Geometry(
        points=mesh.points,
        cells=mesh.cells,
        cell_type=mesh.cell_type,
        state_nodes=free,
        output_nodes=outputs.nodes,
        output_points=outputs.points,
        observed_cells=outputs.cells,
        source_centers=centers,
        boundary_values=boundary.values if boundary.values.any() else None,
    )


def _initial_state(value: Any, geometry: Geometry) -> Any:
    if callable(value):
        return sample("initial_state", value, geometry.points[geometry.state_nodes])
    if isinstance(value, np.ndarray) and value.shape == (len(geometry.points),):
        return value[geometry.state_nodes]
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


def _plus(name: str, value: Any, constant: Floats, steps: int) -> Any:
    """The user's `value` plus the part that the boundary gives to every step."""
    if not constant.any():
        return value
    if value is None:
        return constant
    rows = checks.array(name, value, (steps, len(constant)), broadcast=True)
    return constant + (rows if np.ndim(value) == 2 else rows[0])
