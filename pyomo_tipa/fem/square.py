"""The paper's two problems, on the unit square or the unit cube."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError, SimulationError
from pyomo_tipa.fem import assembly
from pyomo_tipa.fem.boundaries import zero_at
from pyomo_tipa.fem.build import build_problem, require_known, step_length
from pyomo_tipa.fem.elements import QUAD, TETRA, TRIANGLE, Element
from pyomo_tipa.fem.mesh import Mesh
from pyomo_tipa.fem.nonlinear import sinks
from pyomo_tipa.fem.outputs import region_outputs
from pyomo_tipa.fem.sampling import COPIES, gaussian, inside
from pyomo_tipa.fem.sources import Sources
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.problem import SCHEMES, Problem
from pyomo_tipa.problem.stepping import observe, stepper
from pyomo_tipa.runtime.limits import require_memory

# The paper draws the centres of its targets from this range on each axis.
RANDOM_RANGE = (0.1, 0.9)
PAPER_MAX_ACTIVE = 3
CELLS_PER_BOX = {"triangle": 2, "quad": 1, "tetra": 6}


def poisson(
    *,
    cells: int = 64,
    steps: int = 40,
    max_active: int | None = PAPER_MAX_ACTIVE,
    target: Any = None,
    target_centers: Any = None,
    seed: int | None = None,
    source_grid: int | tuple[int, ...] = 5,
    source_height: float = 100.0,
    observation: Any = (0.25, 0.5),
    horizon: float | None = None,
    time_step: float | None = None,
    diffusion: Any = 1.0,
    sink: Any = None,
    dimension: int = 2,
    **fields: Any,
) -> Problem:
    """The heat equation with Gaussian sources, on triangles or tetrahedra; zero on the boundary.

    Functions get the coordinates as `x[0]`, `x[1]` and, in the cube, `x[2]`, each an array.

    Args:
        cells: Per side.
        steps: The number of time steps.
        max_active: How many sources may run at once; None for no limit.
        target: A number, (outputs,), (steps, outputs), or a function of t and x.
        target_centers: Instead of `target`: the target is the state when one source at each of
            these points (centres, dimension) is always on.
        seed: Instead of both: `max_active` centres are drawn as in the paper. 0 if left out.
        source_grid: m for m x m sources, halfway up in the cube, or a count for each axis.
            They are numbered with x running fastest.
        source_height: A source's largest value.
        observation: The cells inside (low, high), given once or for each axis. None for all.
        horizon: As in the paper, the time step is `horizon / (steps - 1)`. 1 if left out.
        time_step: Instead of `horizon`.
        diffusion: A number or a function of x.
        sink: A term on the left-hand side, as a function of the nodal value. It is written with
            arithmetic and Pyomo's functions, or is a table or a named law.
        dimension: 2 for the unit square, 3 for the unit cube.
        fields: Any other field of `Problem`. `initial_state` may also be a function of x, and
            `forcing` a density: a number, or a function of t and x.
    """
    require_known(poisson, fields)
    grid = _grid(source_grid, dimension)
    mesh = _unit_mesh(cells, TRIANGLE if len(grid) == 2 else TETRA)
    width = 1 / (max(grid) + 1)
    return _problem(
        assembly.assemble(mesh, diffusion=diffusion),
        _lattice([np.arange(1, count + 1) / (count + 1) for count in grid]),
        lambda center: gaussian(center, width, mesh.points),
        _target_centers(target, target_centers, seed, max_active, grid),
        source_height=source_height,
        observation=observation,
        horizon=horizon,
        time_step=time_step,
        steps=steps,
        max_active=max_active,
        target=target,
        sink=sink,
        **fields,
    )


def convection_diffusion(
    *,
    cells: int = 64,
    steps: int = 40,
    max_active: int | None = PAPER_MAX_ACTIVE,
    target: Any = None,
    target_centers: Any = None,
    seed: int | None = None,
    source_grid: int | tuple[int, ...] = 5,
    source_height: float = 100.0,
    observation: Any = (0.25, 0.5),
    horizon: float | None = None,
    time_step: float | None = None,
    diffusion: Any = 1.0,
    wind: Any = None,
    sink: Any = None,
    dimension: int = 2,
    **fields: Any,
) -> Problem:
    """Convection and diffusion with sources that tile the domain, on squares or tetrahedra.

    Cells whose Peclet number is above 1 are stabilised by SUPG. `wind` is a vector or a function
    of x, and the paper's circulation if left out. The other arguments are those of `poisson`.
    """
    require_known(convection_diffusion, fields)
    grid = _grid(source_grid, dimension)
    mesh = _unit_mesh(cells, QUAD if len(grid) == 2 else TETRA)
    tile = np.outer(1 / np.array(grid), (-0.5, 0.5))
    return _problem(
        assembly.assemble(mesh, diffusion=diffusion, wind=paper_wind if wind is None else wind),
        _lattice([(np.arange(count) + 0.5) / count for count in grid]),
        lambda center: inside(center[:, None] + tile, mesh.points).astype(float),
        _target_centers(target, target_centers, seed, max_active, grid),
        source_height=source_height,
        observation=observation,
        horizon=horizon,
        time_step=time_step,
        steps=steps,
        max_active=max_active,
        target=target,
        sink=sink,
        **fields,
    )


def paper_wind(x: Floats) -> list[Any]:
    return [2 * x[1] * (1 - x[0] ** 2), -2 * x[0] * (1 - x[1] ** 2), 0.0][: len(x)]


def _problem(
    equation: assembly.Equation,
    centers: Floats,
    shape: Callable[[Floats], Floats],
    target_centers: Floats | None,
    *,
    source_height: float,
    observation: Any,
    horizon: float | None,
    time_step: float | None,
    steps: int,
    target: Any,
    sink: Any,
    **fields: Any,
) -> Problem:
    """`shape` gives the nodal values of a source of height 1 at a centre."""
    rule, steps = equation.quadrature, checks.count("steps", steps, least=1)
    nodes = rule.mesh.points
    require_memory(
        2 * 8 * COPIES * len(nodes) * len(centers), "The sources", "Use a smaller source_grid."
    )
    to_load = checks.number("source_height", source_height) * (equation.integrate @ rule.values)
    fixed = ((nodes == 0) | (nodes == 1)).any(axis=1)
    problem = build_problem(
        equation,
        zero_at(fixed),
        region_outputs(rule, observation),
        Sources(sp.csr_array(to_load @ np.column_stack([*map(shape, centers)])), centers),
        steps=steps,
        time_step=step_length(horizon, time_step, max(steps - 1, 1)),
        target=0.0 if target is None else target,
        terms=sinks(rule, sink),
        **fields,
    )
    if target_centers is None:
        return problem
    load = to_load @ sum(map(shape, target_centers), np.zeros(len(nodes)))
    return dataclasses.replace(problem, target=_outputs_under(problem, load[~fixed]))


def _outputs_under(problem: Problem, load: Floats) -> Floats:
    """(steps, outputs) with the sources off, and `load` switched on in the first step."""
    if problem.terms:
        kept = ("target", "time_step", "scheme", "initial_state", "forcing", "output_offset")
        system = dataclasses.replace(problem.system, load=load[:, None])
        heated = Problem(
            system=system, terms=problem.terms, **{k: getattr(problem, k) for k in kept}
        )
        try:
            return observe(heated, np.ones((problem.steps, 1)))
        except SimulationError as error:
            raise InputError(f"target_centers give no target. {error}") from None
    step, state = stepper(problem), np.zeros_like(load)
    outputs = np.zeros_like(problem.target)
    if any(v is not None for v in (problem.initial_state, problem.forcing, problem.output_offset)):
        off = np.zeros((problem.steps, problem.system.sources))
        outputs = observe(dataclasses.replace(problem, previous_control=None), off)
    for t in range(problem.steps):
        share = 1.0 if t else SCHEMES[problem.scheme].control
        state = step.advance(state, share * problem.time_step * load)
        outputs[t] += step.observation @ state
    return outputs


def _target_centers(
    target: Any, centers: Any, seed: Any, max_active: Any, grid: tuple[int, ...]
) -> Floats | None:
    if sum(value is not None for value in (target, centers, seed)) > 1:
        raise InputError("Give only one of target, target_centers and seed.")
    if target is not None:
        return None
    if centers is not None:
        centers = checks.array("target_centers", centers, (None, len(grid)))
        if ((centers < 0) | (centers > 1)).any():
            raise InputError("target_centers must have coordinates from 0 to 1.")
        return centers
    active = PAPER_MAX_ACTIVE if max_active is None else checks.count("max_active", max_active)
    generator = np.random.default_rng(0 if seed is None else checks.count("seed", seed))
    return generator.uniform(*RANDOM_RANGE, (min(max(active, 1), math.prod(grid)), len(grid)))


def _grid(source_grid: Any, dimension: Any) -> tuple[int, ...]:
    """The number of sources along each axis."""
    dimension = checks.count("dimension", dimension)
    if dimension not in (2, 3):
        raise InputError(f"dimension must be 2 or 3, not {dimension}.")
    counts = source_grid if np.iterable(source_grid) else (source_grid, source_grid, 1)[:dimension]
    grid = tuple(checks.count("source_grid", count, least=1) for count in counts)
    if len(grid) != dimension:
        raise InputError(f"source_grid must be one count, or one for each of {dimension} axes.")
    require_memory(8 * COPIES * dimension * math.prod(grid), "source_grid", "Use fewer sources.")
    return grid


def _lattice(axes: list[Any]) -> Floats:
    """(points, dimension), with the first axis running fastest."""
    return np.column_stack([part.ravel(order="F") for part in np.meshgrid(*axes, indexing="ij")])


def _unit_mesh(cells: Any, element: Element) -> Mesh:
    cells = checks.count("cells", cells, least=2)
    count = CELLS_PER_BOX[element.name] * cells**element.dimension
    assembly.require_assembly_memory({element.name: count})
    mesh = element.mesh_class.init_tensor(*[np.linspace(0, 1, cells + 1)] * element.dimension)
    return Mesh(points=mesh.p.T, cells=mesh.t.T)
