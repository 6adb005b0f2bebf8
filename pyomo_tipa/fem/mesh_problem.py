"""A control problem on a user's own mesh."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.assembly import assemble
from pyomo_tipa.fem.boundaries import conditions
from pyomo_tipa.fem.build import build_problem, require_known, step_length
from pyomo_tipa.fem.mesh import Mesh
from pyomo_tipa.fem.outputs import region_outputs, sensor_outputs
from pyomo_tipa.fem.sources import integrate_sources
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem


def mesh_problem(
    mesh: Mesh,
    *,
    sources: Sequence[str | Mapping[str, Any]],
    target: Any,
    steps: int,
    horizon: float | None = None,
    time_step: float | None = None,
    observation: Any = None,
    sensors: Any = None,
    dirichlet: Mapping[str, Any] | None = None,
    neumann: Mapping[str, Any] | None = None,
    robin: Mapping[str, Any] | None = None,
    diffusion: Any = 1.0,
    wind: Any = None,
    reaction: Any = 0.0,
    capacity: Any = 1.0,
    **fields: Any,
) -> Problem:
    """`capacity y' - div(diffusion grad y) + wind . grad y + reaction y = sources + forcing`.

    Elements are linear, with SUPG where a cell's Peclet number is above 1. Functions get the
    coordinates as `x[0]`, `x[1]` and perhaps `x[2]`, each an array.

    With no boundary condition given, y is zero on the whole boundary. Otherwise the parts that
    are not named are insulated. The name "boundary" stands for all of it. Boundary values are
    numbers or functions of x.

    Args:
        mesh: From `read_mesh`.
        sources: Each is a region's name, or a dict with "region", with "box" (a (low, high) for
            each axis), or with "center" and "width" (a Gaussian that is at 5 % at that
            distance). A dict may add "height" (1 if left out) and "name".
        target: A number, (outputs,), (steps, outputs), or a function of t and x.
        steps: The number of time steps.
        horizon: The time at which the last step ends. 1 if left out.
        time_step: Instead of `horizon`.
        observation: A region's name, a list of them, or a box. Everywhere if left out. The
            outputs are the values at its nodes, and the error is measured in its L2 norm.
        sensors: Instead of `observation`: points (sensors, dimension), whose values are outputs.
        dirichlet: y, by boundary. Where two meet, the later one holds.
        neumann: The inflow `diffusion dy/dn`, by boundary.
        robin: (transfer, ambient) by boundary, for the inflow `transfer (ambient - y)`.
        diffusion, reaction, capacity: A number, a function of x, or numbers by region. Where
            regions overlap, the later one holds.
        wind: A vector, or a function of x.
        fields: Any other field of `Problem`. `initial_state` may also be a function of x, and
            `forcing` a density: a number, or a function of t and x.
    """
    require_known(mesh_problem, fields)
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a Mesh, as from read_mesh, not {type(mesh).__name__}.")
    if observation is not None and sensors is not None:
        raise InputError("Give observation or sensors, not both.")
    steps = checks.count("steps", steps, least=1)
    time_step = step_length(horizon, time_step, steps)
    boundary = conditions(mesh, dirichlet, neumann, robin)
    equation = assemble(mesh, diffusion=diffusion, wind=wind, reaction=reaction, capacity=capacity)
    loads, centers, names = integrate_sources(equation, sources)
    if sensors is None:
        outputs = region_outputs(equation.quadrature, observation)
    else:
        outputs = sensor_outputs(mesh, sensors)
    return build_problem(
        equation,
        boundary,
        outputs,
        loads,
        centers,
        steps=steps,
        time_step=time_step,
        target=target,
        **{"source_names": names, **fields},
    )
