"""Against files that Gmsh wrote, and what it reported of them. samples/gmsh/make.py has both."""

import json
from struct import pack

import numpy as np
import pytest

from pyomo_tipa import InputError, mesh_problem
from pyomo_tipa.files import read_mesh
from pyomo_tipa.problem.stepping import observe
from tests.support.edge import SAMPLES, save

FOLDER = SAMPLES / "gmsh"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
WITHOUT_GROUPS = FOLDER / "plate-all-2.2.msh"
ONE_PARTITION = FOLDER / "plate-split-4.1_1.msh"


@pytest.mark.parametrize(
    "path", sorted({*FOLDER.glob("*.msh")} - {WITHOUT_GROUPS, ONE_PARTITION}), ids=lambda p: p.stem
)
def test_every_group_keeps_its_elements_however_the_file_is_saved(path):
    mesh, expected = read_mesh(path), EXPECTED[path.name.partition("-")[0]]
    geometry = mesh_problem(mesh, sources=list(mesh.regions), steps=1, neumann={}).geometry
    assert len(mesh.cells) == expected["cells"]
    for kind, sizes in (
        ("regions", geometry.region_sizes),
        ("boundaries", geometry.boundary_sizes),
    ):
        found = {
            name: [len(rows), round(sizes[name], 9)] for name, rows in getattr(mesh, kind).items()
        }
        assert found == expected[kind]


def test_groups_that_version_2_has_lost_are_pointed_out(caplog):
    assert not read_mesh(WITHOUT_GROUPS).regions
    assert "save in version 4.1" in caplog.text


def test_one_partition_alone_is_refused():
    with pytest.raises(InputError, match="lacks some of its partitions"):
        read_mesh(ONE_PARTITION)


def test_all_four_solids_fit_together():
    mesh = read_mesh(FOLDER / "block-plain-4.1.msh")
    assert set((mesh.cells >= 0).sum(axis=1)) == {4, 5, 6, 8}
    problem = mesh_problem(
        mesh,
        sources=[{"boundary": "boundary"}],
        robin={"boundary": (1e12, lambda x: x[0] - 2 * x[2])},
        steps=1,
        time_step=1e12,
        scheme="implicit_euler",
    )
    assert problem.geometry.source_powers == pytest.approx(2 * (2 + 3 + 1.5))
    np.testing.assert_allclose(
        observe(problem, np.zeros((1, 1)))[0], mesh.points @ [1, 0, -2], atol=1e-9
    )


@pytest.mark.parametrize(("order", "size_t"), [(">", "Q"), ("<", "I")])
def test_other_machines_bytes(tmp_path, order, size_t):
    nodes = pack(
        f"{order}4{size_t}3i4{size_t}9d", 1, 3, 1, 3, 2, 1, 0, 3, 1, 2, 3, *np.eye(3, k=-1).flat
    )
    elements = pack(f"{order}4{size_t}3i5{size_t}", 1, 1, 1, 1, 2, 1, 2, 1, 1, 1, 2, 3)
    head = b"4.1 1 %d\n" % len(pack(size_t, 0)) + pack(order + "i", 1)
    parts = {b"MeshFormat": head, b"Nodes": nodes, b"Elements": elements}
    data = b"".join(b"$%s\n%s\n$End%s\n" % (name, body, name) for name, body in parts.items())
    assert read_mesh(save(tmp_path / "a.msh", data)).points.tolist() == [[0, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize("name", ["2.2", "2.2-binary", "4.1", "4.1-binary"])
def test_a_damaged_byte_gives_a_mesh_or_a_message(tmp_path, name):
    whole = (FOLDER / f"plate-partitioned-{name}.msh").read_bytes()
    generator, messages = np.random.default_rng(0), []
    for place in generator.integers(len(whole), size=60):
        data = (
            whole[:place] + bytes([generator.choice(list(b"\0\xff\x7f-9 \n"))]) + whole[place + 1 :]
        )
        try:
            read_mesh(save(tmp_path / "a.msh", data))
        except InputError as error:
            messages.append(str(error))
    assert messages
    assert all(message.startswith(str(tmp_path / "a.msh")) for message in messages)
