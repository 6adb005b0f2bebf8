"""States for ParaView: a .pvd index, and beside it a folder with a .vtu file for each step."""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.elements import TETRA, WEDGE, blocks, simplices
from pyomo_tipa.files.atomic import staged
from pyomo_tipa.files.text import PathLike
from pyomo_tipa.files.versions import VERSIONS
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.geometry import Geometry
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.stepping import march, observe


def require_mesh(problem: Problem) -> Geometry:
    geometry = problem.geometry
    if geometry is None or len(geometry.state_nodes) != problem.system.states:
        raise InputError("States for ParaView need a mesh, and this problem has none.")
    return geometry


def write_states(path: PathLike, problem: Problem, control: Floats) -> None:
    """Write the states under a control (steps, sources) to `path`, which ends in .pvd.

    Each step has the field `state`. With observed regions, it also has the cell field
    `observed`, and `target` and `error`, which are NaN where there is no target.
    """
    geometry, path = require_mesh(problem), Path(path)
    control = checks.array("control", control, (problem.steps, problem.system.sources))
    if path.suffix != ".pvd":
        raise InputError(f"{path}: The name of a ParaView index must end in .pvd.")
    errors = observe(problem, control) - problem.target
    index = ElementTree.Element(
        "VTKFile", type="Collection", version="0.1", pyomo_tipa_states=str(VERSIONS["states"])
    )
    collection = ElementTree.SubElement(index, "Collection")
    cells = _oriented_cells(geometry)
    with staged(path.parent) as scratch:
        (scratch / path.stem).mkdir()
        for step, state in enumerate(march(problem, control)):
            name = f"{path.stem}/step_{step:04d}.vtu"
            fields = {"target": problem.target[step], "error": errors[step]}
            _frame(problem, cells, geometry.at_nodes(state, step), fields).write(scratch / name)
            time = f"{(step + 1) * problem.time_step:.12g}"
            ElementTree.SubElement(collection, "DataSet", timestep=time, file=name)
        ElementTree.indent(index)
        ElementTree.ElementTree(index).write(scratch / path.name, "utf-8", xml_declaration=True)


def _oriented_cells(geometry: Geometry) -> list[tuple[str, Ints, Ints]]:
    """Each shape's name, rows and nodes, in the order that gives VTK positive volumes."""
    result = []
    for element, rows, nodes in blocks(geometry.cells, geometry.points.shape[1]):
        # VTK 9.3 and 9.7 take opposite orders for a wedge's corners, but agree on tetrahedra.
        if element is WEDGE:
            nodes, origins = simplices(nodes, 3)
            element, rows = TETRA, rows[origins]
        inverted = np.linalg.det(element.frames(geometry.points[nodes])[:, 0]) < 0
        nodes = np.where(inverted[:, None], nodes[:, element.mirror], nodes)
        result.append((element.name, rows, nodes))
    return result


def _frame(
    problem: Problem, cells: list[tuple[str, Ints, Ints]], state: Floats, fields: dict[str, Floats]
) -> meshio.Mesh:
    """`state` is (nodes,), and `fields` are (outputs,)."""
    geometry = require_mesh(problem)
    mesh = meshio.Mesh(
        np.pad(geometry.points, ((0, 0), (0, 3 - geometry.points.shape[1]))),
        [(name, nodes) for name, _, nodes in cells],
        point_data={"state": state},
    )
    if len(geometry.observed_cells):
        mesh.cell_data["observed"] = [
            np.isin(rows, geometry.observed_cells).astype(np.uint8) for _, rows, _ in cells
        ]
        shown = (geometry.output_nodes >= 0) & (problem.weight.diagonal() > 0)
        for name, values in fields.items():
            mesh.point_data[name] = np.full(len(state), np.nan)
            mesh.point_data[name][geometry.output_nodes[shown]] = values[shown]
    return mesh
