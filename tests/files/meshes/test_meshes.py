import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyomo_tipa.errors import InputError
from pyomo_tipa.fem.mesh_problem import mesh_problem
from pyomo_tipa.files.meshes import read_mesh
from pyomo_tipa.problem.stepping import observe
from pyomo_tipa.solver.api import solve
from tests.support.meshes import PLATE, unit_mesh

# Node 7 is in no cell, and the first triangle is listed for two groups.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "foot"
2 1 "all"
2 2 "Düse 1"
$EndPhysicalNames
$Nodes
5
7 9 9 0
1 0 0 0
2 1 0 0
3 1 1 0
4 0 1 0
$EndNodes
$Elements
5
1 1 2 1 1 1 2
2 1 2 5 2 2 3
3 2 2 1 1 1 3 4
4 2 2 1 1 1 2 3
5 2 2 2 1 1 3 4
$EndElements
"""


def read(folder, content):
    path = folder / "mésh.msh"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_mesh(path)


@pytest.mark.parametrize(
    "content",
    [
        SQUARE,
        SQUARE.encode("utf-8-sig"),
        SQUARE.encode("utf-16"),
        SQUARE.encode("cp1252"),
        SQUARE.replace("\n", "\r\n"),
        SQUARE.replace("\n", " \n\n\t"),
        "My mesh\n$Comments\nSee $Nodes\n$EndComments\n" + SQUARE.rstrip(),
    ],
    ids=["clean", "bom", "utf-16", "cp1252", "crlf", "spaces", "title"],
)
def test_groups_survive_however_the_file_was_saved(tmp_path, content):
    mesh = read(tmp_path, content)
    assert mesh.points.tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert mesh.cells.tolist() == [[0, 2, 3], [0, 1, 2]]
    assert {k: v.tolist() for k, v in mesh.regions.items()} == {"all": [0, 1], "Düse 1": [0]}
    assert {k: v.tolist() for k, v in mesh.boundaries.items()} == {"foot": [[0, 1]], "5": [[1, 2]]}


def test_groups_come_in_the_order_of_their_numbers(tmp_path):
    mesh = read(tmp_path, SQUARE.replace("1 1 2 1 1 1 2", "1 1 2 9 1 1 2"))
    assert list(mesh.boundaries) == ["5", "9"]


def test_the_plate_has_overlapping_regions():
    mesh = read_mesh(PLATE)
    for region, area in {"plate": 2, "workpiece": 0.16, "heater4": 0.04}.items():
        problem = mesh_problem(mesh, sources=[region], target=0, steps=1, neumann={})
        assert problem.system.load.sum() == pytest.approx(area)
    assert_allclose(mesh.points[mesh.boundaries["right"], 0], 2)


def test_elements_in_no_group_are_kept(tmp_path):
    text = PLATE.read_text().replace("\n12 0 0 0 2 1 0 1 12 0\n", "\n12 0 0 0 2 1 0 0 0\n")
    mesh = read(tmp_path, text)
    assert (len(mesh.cells), len(mesh.regions["plate"])) == (400, 80)


@pytest.mark.parametrize(
    "cell_type", ["triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid"]
)
@pytest.mark.parametrize("version", ["2.2", "4.0", "4.1"])
@pytest.mark.parametrize("binary", [False, True])
def test_every_cell_type_and_format(tmp_path, cell_type, version, binary):
    mesh, path = unit_mesh(cell_type, 2), tmp_path / "a.msh"
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.dimension)])
    meshio.gmsh.write(path, meshio.Mesh(points, [(cell_type, mesh.cells)]), version, binary)
    found = read_mesh(path)
    assert_allclose(found.points, mesh.points, atol=1e-15)
    assert_array_equal(found.cells, mesh.cells)
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, path.read_bytes()[:-40])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (SQUARE, "", "not a Gmsh mesh"),
        (SQUARE, "Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
        (SQUARE, SQUARE * 2, "Line 26 starts a second"),
        ("2.2 0 8", "5.0 0 8", "format '5.0' is unknown"),
        ("$Elements\n5", "$Elements\n3", "Line 19 announces 3 lines"),
        ("$Nodes\n5", "$Nodes\n5000000000", "Line 11 announces"),
        ("2 1 0 0", "2 1,0 0 0", "Line 14 should hold 4 numbers"),
        ("2 1 0 0", "2 nan 0 0", "NaN"),
        ("2 1 0 0", "2 1 0 1", "plane"),
        ("2 1 0 0", "2 0.5 0.5 0", "flat"),
        ("7 9 9 0", "1 9 9 0", "same number"),
        ("4 2 2 1 1 1 2 3", "4 2 2 1 1 2 3", "Line 23 does not match"),
        ("4 2 2 1 1 1 2 3", "4 2 2 1 1 1 2 6", "node that is not in the file"),
        ("4 2 2 1 1 1 2 3", "4 2 2 1 1 1 2 99", "node that is not in the file"),
        ("4 2 2 1 1 1 2 3", "4 34 2 1 1 1 2 3", "type 34 is not read"),
        (
            SQUARE[SQUARE.index("$Elements") :],
            "$Elements\n1\n1 1 0 1 2\n$EndElements",
            "no triangles",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_damage_gets_one_message_with_file_and_cause(tmp_path, capfd, old, new, message):
    with pytest.raises(InputError, match=f"mésh.msh: .*{message}"):
        read(tmp_path, SQUARE.replace(old, new))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n12 460 1 460\n", "\n11 460 1 460\n", "announces"),
        ("\n0.1 0 0\n", "\n0.1 0\n", "should hold 3 numbers"),
    ],
)
def test_damage_in_version_4(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, PLATE.read_text().replace(old, new))


def test_missing_files_and_huge_node_numbers(tmp_path):
    with pytest.raises(InputError, match=r"none\.msh"):
        read_mesh(tmp_path / "none.msh")
    assert len(read(tmp_path, SQUARE.replace("7 9 9 0", f"{10**15} 9 9 0")).cells) == 2


def test_third_party_meshes_solve(shared):
    paths = sorted((shared / "data/meshes").glob("*.msh"))
    assert paths
    for path in paths:
        recover_a_control(read_mesh(path))


def recover_a_control(mesh):
    width = np.ptp(mesh.points) / 2
    sources = [{"center": mesh.points[k], "width": width} for k in (0, len(mesh.points) // 2, -1)]
    arguments = {"sources": sources, "steps": 3, "max_active": 1, "scheme": "implicit_euler"}
    if mesh.boundaries:
        arguments["dirichlet"] = {min(mesh.boundaries): 0}
    control = np.eye(3)[[2, 0, 1]]
    target = observe(mesh_problem(mesh, target=0, **arguments), control)
    assert_array_equal(solve(mesh_problem(mesh, target=target, **arguments)).control, control)
