"""The cells that ParaView gets. Meshes from elsewhere list their cells either way round."""

from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

from pyomo_tipa import Mesh, files, mesh_problem, poisson
from pyomo_tipa.fem.elements import blocks
from tests.support.meshes import SHAPES, unit_mesh

# From VTK's classes: the corners at the ends of three edges from corner 0 that are right-handed.
RIGHT_HANDED = {"tetra": (1, 2, 3), "hexahedron": (1, 3, 4), "pyramid": (1, 3, 4)}


def written(folder, shape):
    if shape == "built in":
        problem = poisson(cells=4, steps=1, source_grid=2, dimension=3)
    else:
        mesh = unit_mesh(shape, 2)
        for element, rows, nodes in blocks(mesh.cells, mesh.dimension):
            mesh.cells[rows[::2], : element.corners] = nodes[::2, element.mirror]
        problem = mesh_problem(
            Mesh(points=mesh.points, cells=mesh.cells, regions=mesh.regions),
            sources=["west"],
            outputs={"east": {"region": "east"}, "probe": {"point": mesh.points[0] + 0.1}},
            dirichlet={"boundary": [5.0]},
            steps=1,
        ).with_targets({"east": 2})
    files.write_states(folder / "a.pvd", problem, np.ones((1, problem.system.sources)))
    return folder / ElementTree.parse(folder / "a.pvd").find(".//DataSet").get("file")


@pytest.mark.parametrize("shape", [*SHAPES, "built in"])
def test_cells_are_right_handed(tmp_path, shape):
    mesh = meshio.read(written(tmp_path, shape))
    for block in mesh.cells:
        corners = mesh.points[block.data]
        ends = RIGHT_HANDED.get(block.type, (1, -1))
        assert (np.linalg.det((corners[:, ends] - corners[:, :1])[..., : len(ends)]) > 0).all()


def test_fields_follow_mixed_cells_and_named_outputs(tmp_path):
    mesh = meshio.read(written(tmp_path, "mixed solid"))
    for block, observed in zip(mesh.cells, mesh.cell_data["observed"], strict=True):
        assert observed.tolist() == (mesh.points[block.data, 0].mean(axis=1) > 0.5).tolist()
    np.testing.assert_equal(mesh.point_data["target"], np.where(mesh.points[:, 0] < 0.5, np.nan, 2))
    assert mesh.point_data["state"][0] == 5


@pytest.mark.parametrize("shape", [*SHAPES, "built in"])
def test_vtk_finds_the_whole_volume(tmp_path, shape):
    vtk = pytest.importorskip("vtk", reason="pip install vtk checks the files with VTK itself")
    reader, integral = vtk.vtkXMLUnstructuredGridReader(), vtk.vtkIntegrateAttributes()
    reader.SetFileName(str(written(tmp_path, shape)))
    integral.SetInputConnection(reader.GetOutputPort())
    integral.Update()
    sizes = integral.GetOutput().GetCellData()
    assert (sizes.GetArray("Volume") or sizes.GetArray("Area")).GetValue(0) == pytest.approx(
        1, abs=0.01
    )
