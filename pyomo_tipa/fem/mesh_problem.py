"""A control problem on a user's own mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.assembly import assemble
from pyomo_tipa.fem.boundaries import conditions
from pyomo_tipa.fem.build import build_problem, require_known, step_length
from pyomo_tipa.fem.materials import frozen, material_terms, mean_start
from pyomo_tipa.fem.mesh import Mesh
from pyomo_tipa.fem.nonlinear import radiating, sinks
from pyomo_tipa.fem.outputs import named_outputs, region_outputs, sensor_outputs
from pyomo_tipa.fem.sources import integrate_loads, integrate_sources
from pyomo_tipa.fem.switches import is_switched, switched_terms
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import Problem


def mesh_problem(
    mesh: Mesh,
    *,
    sources: Sequence[str | Mapping[str, Any]],
    steps: int,
    target: Any = None,
    horizon: float | None = None,
    time_step: float | None = None,
    outputs: Mapping[str, Mapping[str, Any]] | None = None,
    observation: Any = None,
    sensors: Any = None,
    dirichlet: Mapping[str, Any] | None = None,
    neumann: Mapping[str, Any] | None = None,
    robin: Mapping[str, Any] | None = None,
    loads: Sequence[Mapping[str, Any]] = (),
    materials: Mapping[str, Any] | None = None,
    velocity: Any = None,
    thickness: float | None = None,
    diffusion: Any = None,
    wind: Any = None,
    reaction: Any = 0.0,
    capacity: Any = None,
    sink: Any = None,
    radiation: Mapping[str, Any] | None = None,
    temperature_unit: str | None = None,
    **fields: Any,
) -> Problem:
    """`capacity y' - div(diffusion grad y) + wind . grad y + reaction y = sources + forcing`.

    Elements are linear, with SUPG where a cell's Peclet number is above 1. Functions get the
    coordinates as `x[0]`, `x[1]` and perhaps `x[2]`, each an array.

    With no boundary condition given, y is zero on the whole boundary. Otherwise the parts that
    are not named are insulated. The name "boundary" stands for all of it. Boundary values are
    numbers, functions of x, or (steps,) their means over each step.

    Args:
        mesh: From `read_mesh`.
        sources: Each is a region's name, or a dict with "region", "boundary", "box" (a
            (low, high) for each axis), or "center" and "width" (a Gaussian that is at 5 % at that
            distance). A region or boundary confines a box or Gaussian. A dict may add "name", and
            "power" (the total) or "height" (the density, 1 if left out). On a region or
            boundary, it may instead switch a heat "transfer" to an "ambient" value, a "sink" or,
            on a region, a "velocity".
        target: A number, (outputs,), (steps, outputs), or a function of t and x. If left out,
            the outputs have no weight.
        steps: The number of time steps.
        horizon: The time at which the last step ends. 1 if left out.
        time_step: Instead of `horizon`.
        outputs: By name, a dict with "point", or with "region", "boundary" or "box". The latter
            give the values at their nodes or, with `"mean": True`, one mean. The error of each
            is its mean square.
        observation: Instead: a region's name, a list of them, or a box. Everywhere if left out. The
            outputs are the values at its nodes, and the error is measured in its L2 norm.
        sensors: Instead: points whose values are outputs, (sensors, dimension) or by name.
        dirichlet: y, by boundary. Where two meet, the later one holds.
        neumann: The inflow `diffusion dy/dn`, by boundary.
        robin: (transfer, ambient) by boundary, for the inflow `transfer (ambient - y)`.
        loads: Known heat, in the form of sources. "power" and "height" may be (steps,).
        materials: A dict with "conductivity", "density" and "heat_capacity", or one for each
            region. They give `diffusion` and `capacity`. The first and the last may be laws of y.
        velocity: Of the flow. It gives `wind`, which is `capacity` times as large.
        thickness: Of a plane mesh, so that a power is in watts. 1 if left out.
        diffusion, reaction, capacity: A number, a function of x, or those by region. Where
            regions overlap, the later one holds. 1, 0 and 1 if left out.
        wind: A vector, a function of x, or those by region and zero elsewhere.
        sink: A law of y on the left-hand side, or laws by region. A law is a function, written
            with arithmetic and Pyomo's functions; a table; or a dict with "law" and parameters.
        radiation: (emissivity, ambient) by boundary, in addition to any other condition there.
        temperature_unit: "K" or "C", for `radiation`. Kelvin if left out.
        fields: Any other field of `Problem`. `initial_state` may also be a function of x, or
            given by region, and `forcing` a density: a number, or a function of t and x.
            `source_power` is what the sources deliver, if left out.
    """
    require_known(mesh_problem, fields)
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a Mesh, as from read_mesh, not {type(mesh).__name__}.")
    ways = {"outputs": outputs, "observation": observation, "sensors": sensors}
    if len(given := [name for name, value in ways.items() if value is not None]) > 1:
        raise InputError(f"Give {given[0]} or {given[1]}, not both.")
    if thickness is not None and mesh.dimension == 3:
        raise InputError("thickness is for a plane mesh, and this one is solid.")
    thickness = checks.number("thickness", 1 if thickness is None else thickness, positive=True)
    steps = checks.count("steps", steps, least=1)
    time_step = step_length(horizon, time_step, steps)
    switches = list(filter(is_switched, sources)) if isinstance(sources, list | tuple) else []
    if neumann is None and (radiation or any("boundary" in source for source in switches)):
        neumann = {}
    start = mean_start(fields.get("initial_state"), mesh) if materials or radiation else 0.0
    materials, varying = frozen(materials, start)
    flows = velocity is not None or any("velocity" in source for source in switches)
    for name in (law.name for law in varying if flows and law.key == "heat_capacity"):
        raise InputError(f"A velocity needs a constant capacity, so {name} must be a number.")
    boundary = conditions(
        mesh, dirichlet=dirichlet, neumann=neumann, robin=robin, steps=steps, thickness=thickness
    )
    equation = assemble(
        mesh,
        diffusion=diffusion,
        capacity=capacity,
        materials=materials,
        wind=wind,
        velocity=velocity,
        reaction=reaction,
        thickness=thickness,
    )
    controlled = integrate_sources(equation, sources, boundary.fixed)
    known = integrate_loads(equation, loads, boundary.fixed, steps)
    if outputs is not None:
        observed = named_outputs(equation.quadrature, outputs)
    elif sensors is not None:
        observed = sensor_outputs(equation.quadrature, sensors)
    else:
        observed = region_outputs(equation.quadrature, observation)
    if fields.get("source_power") is None and controlled.powers is not None:
        fields["source_power"] = abs(controlled.powers)
    return build_problem(
        equation,
        replace(boundary, load=boundary.load + known),
        observed,
        controlled,
        steps=steps,
        time_step=time_step,
        target=target,
        terms=[
            *sinks(equation.quadrature, sink),
            *radiating(equation.quadrature, radiation, temperature_unit, start, steps),
            *material_terms(equation, materials, varying, start),
            *switched_terms(equation, sources, steps),
        ],
        **{"source_names": controlled.names, **fields},
    )
