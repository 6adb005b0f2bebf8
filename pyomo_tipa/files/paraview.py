"""States for ParaView: a .pvd index, and beside it a folder with a .vtu file for each step."""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError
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

    Each step has the field `state`. With an observation region, it also has the cell field
    `observed`, and `target` and `error`, which are NaN outside that region.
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
    with staged(path.parent) as scratch:
        (scratch / path.stem).mkdir()
        for step, state in enumerate(march(problem, control)):
            name = f"{path.stem}/step_{step:04d}.vtu"
            _frame(geometry, state, problem.target[step], errors[step]).write(scratch / name)
            time = f"{(step + 1) * problem.time_step:.12g}"
            ElementTree.SubElement(collection, "DataSet", timestep=time, file=name)
        ElementTree.indent(index)
        ElementTree.ElementTree(index).write(scratch / path.name, "utf-8", xml_declaration=True)


def _frame(geometry: Geometry, state: Floats, target: Floats, error: Floats) -> meshio.Mesh:
    nodes, dimension = geometry.points.shape
    mesh = meshio.Mesh(
        np.pad(geometry.points, ((0, 0), (0, 3 - dimension))),
        [(geometry.cell_type, geometry.cells)],
        point_data={"state": geometry.at_nodes(state)},
    )
    if len(geometry.observed_cells):
        observed = np.isin(np.arange(len(geometry.cells)), geometry.observed_cells)
        mesh.cell_data["observed"] = [observed.astype(np.uint8)]
        for name, values in (("target", target), ("error", error)):
            mesh.point_data[name] = np.full(nodes, np.nan)
            mesh.point_data[name][geometry.output_nodes] = values
    return mesh
