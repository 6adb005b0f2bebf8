import io
import struct
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from pyomo_tipa.errors import InputError, LimitError
from pyomo_tipa.files import read_matrix, read_system
from tests.support.edge import LOAD, OBSERVATION, SAMPLES, STIFFNESS, save

BANNER = "%%MatrixMarket matrix coordinate real general\n"


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


@pytest.mark.parametrize("dtype", [float, np.int16])
@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.mat", lambda path, a: scipy.io.savemat(path, {"a": a})),
        ("a.MAT", lambda path, a: scipy.io.savemat(path, {"a": sp.csc_array(a)})),
        ("a.mat", lambda path, a: scipy.io.savemat(path, {"a": a}, do_compression=True)),
        ("a.npy", np.save),
        ("a.npz", np.savez_compressed),
        ("a.npz", lambda path, a: sp.save_npz(path, sp.coo_array(a))),
        ("a.mtx", scipy.io.mmwrite),
        ("a.mtx", lambda path, a: scipy.io.mmwrite(path, sp.coo_array(a))),
    ],
)
def test_every_format_gives_the_matrix_in_floats(tmp_path, name, write, dtype):
    skew = np.array([[0, 1, 2], [-1, 0, 3], [-2, -3, 0]])
    for matrix in (LOAD, STIFFNESS + abs(skew), skew):
        write(tmp_path / name, matrix.astype(dtype))
        found = read_matrix(tmp_path / name)
        assert found.dtype == float
        np.testing.assert_array_equal(dense(found), matrix)


def test_matrix_market_as_other_tools_write_it(tmp_path):
    text = BANNER.upper() + "% Größe\n\n 2 2 2\n1\t1  +1.5D+03\n\n2 1 -.5"
    path = save(tmp_path / "a.mtx", text.replace("\n", "\r\n").encode("utf-16"))
    assert read_matrix(path).toarray().tolist() == [[1500, 0], [-0.5, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 2\n1 1 1\n2 2 1,5\n", "line 4: Expected 3 numbers"),
        (BANNER + "2 2 2\n1 1 1\n", "announce 2 entries, and 1 follow"),
        (BANNER + "2 2 1\n0 1 1\n", "count from 1"),
        (BANNER + "2 2 1\n1 1 nan\n", "NaN"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "Complex"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "one triangle only"),
    ],
)
def test_wrong_matrix_market_files_are_not_misread(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"a\.mtx.*{message}"):
        read_matrix(save(tmp_path / "a.mtx", text))


@pytest.mark.parametrize(
    "variables",
    [
        {"stiffness": STIFFNESS, "load": LOAD, "observation": OBSERVATION[0]},
        {"M": np.eye(3), "K": STIFFNESS, "B": LOAD, "C": OBSERVATION},
        {"A": -STIFFNESS, "B": LOAD, "C": OBSERVATION, "D": np.zeros((1, 2))},
    ],
)
def test_systems_by_the_usual_names(tmp_path, variables):
    np.savez(tmp_path / "a.npz", **variables)
    system = read_system(tmp_path / "a.npz")
    np.testing.assert_array_equal(system.stiffness.toarray(), STIFFNESS)
    np.testing.assert_array_equal(system.observation.toarray(), OBSERVATION)


def test_an_unsigned_matrix_is_negated_without_wrapping_around(tmp_path):
    one = np.ones((1, 1), dtype=np.uint8)
    scipy.io.savemat(tmp_path / "a.mat", {"A": 3 * one, "B": one, "C": one})
    assert read_system(tmp_path / "a.mat").stiffness[0, 0] == -3


@pytest.mark.parametrize(("extra", "message"), [("D", "D has"), ("M", "M has"), ("K", "exactly")])
def test_a_matrix_that_would_be_overlooked_is_refused(tmp_path, extra, message):
    np.savez(tmp_path / "a.npz", A=-STIFFNESS, B=LOAD, C=OBSERVATION, **{extra: STIFFNESS})
    with pytest.raises(InputError, match=message):
        read_system(tmp_path / "a.npz")


def test_variables_are_named_and_real(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"load": LOAD, "note": "text", "z": 1j * LOAD})
    for name, message in [(None, "Give the name"), ("laod", "mean 'load'"), ("z", "is complex")]:
        with pytest.raises(InputError, match=message):
            read_matrix(path, name)
    with pytest.raises(InputError, match="must hold real numbers"):
        read_matrix(path, "note")


def test_pickles_are_not_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", a=np.array([{}], dtype=object))
    with pytest.raises(InputError, match="never loaded"):
        read_matrix(tmp_path / "a.npz")


@pytest.mark.parametrize("name", ["a.mat", "a.npz", "a.npy", "a.mtx", "a.xlsx"])
@pytest.mark.parametrize("content", [b"", b"not a matrix" * 20])
def test_damaged_files_get_a_message(tmp_path, name, content):
    with pytest.raises(InputError, match=name):
        read_matrix(save(tmp_path / name, content))


@pytest.mark.parametrize(("offset", "byte"), [(145, 0x08), (176, 0xEE)])
def test_a_wrong_flag_or_type_in_a_mat_file_does_not_end_the_process(tmp_path, offset, byte):
    scipy.io.savemat(path := tmp_path / "a.mat", {"a": STIFFNESS, "b": LOAD})
    data = bytearray(path.read_bytes())
    data[offset] = byte
    with pytest.raises(InputError, match="parts are not those of a matrix"):
        read_matrix(save(path, data), "a")


def test_matlab_7_3_gets_the_way_out(tmp_path):
    path = save(tmp_path / "a.mat", b"MATLAB 7.3".ljust(124) + b"\x00\x02IM" + bytes(400))
    with pytest.raises(InputError, match="-v7"):
        read_matrix(path)


def test_indices_out_of_range_are_refused(tmp_path):
    parts = {"format": "csr", "shape": [1, 1], "data": [1.0], "indices": [9], "indptr": [0, 1]}
    np.savez(tmp_path / "a.npz", **parts)
    with pytest.raises(InputError, match="damaged"):
        read_matrix(tmp_path / "a.npz")


def test_huge_announced_sizes_are_refused_before_allocation(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    for path in (tmp_path / "a.npz", save(tmp_path / "a.mtx", f"{BANNER}{10**14} 1 0\n")):
        with pytest.raises(LimitError, match="GiB"):
            read_matrix(path)


@pytest.mark.parametrize("name", ["building", "cdplayer", "heat", "pde"])
def test_the_slicot_systems(shared, name):
    path = shared / "data" / "slicot" / f"{name}.mat"
    expected = dense(scipy.io.loadmat(path)["A"]).astype(float)
    np.testing.assert_array_equal(read_system(path).stiffness.toarray(), -expected)


def test_unsigned_integers_as_scipy_writes_them(tmp_path):
    scipy.io.mmwrite(tmp_path / "a.mtx", LOAD.astype(np.uint32))
    np.testing.assert_array_equal(read_matrix(tmp_path / "a.mtx"), LOAD)


@pytest.mark.parametrize("compressed", [False, True])
def test_matlabs_objects_do_not_hide_the_matrices(tmp_path, compressed):
    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    def variable(matlab_class, *parts):
        return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))

    nameless = variable(9, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(2, b"1"))
    title = variable(17, *(element(1, name) for name in (b"title", b"MCOS", b"string")), nameless)
    if compressed:
        title = struct.pack("<II", 15, len(packed := zlib.compress(title))) + packed
    scipy.io.savemat(path := tmp_path / "a.mat", {"K": STIFFNESS, "B": LOAD, "C": OBSERVATION})
    data = path.read_bytes()
    save(path, data[:128] + title + data[128:] + nameless)
    np.testing.assert_array_equal(read_system(path).stiffness.toarray(), STIFFNESS)
    with pytest.raises(InputError, match=r"variables: \['B', 'C', 'K', 'title'\]"):
        read_matrix(path)
    with pytest.raises(InputError, match="title must hold real numbers"):
        read_matrix(path, "title")


@pytest.mark.parametrize("kind", ["v4", "v6", "v7", "text"])
def test_workspaces_as_octave_saves_them(kind):
    path = SAMPLES / "octave" / f"{kind}.mat"
    expected = {"K": STIFFNESS, "B": LOAD, "step": [[0.5]]}
    if kind != "v4":
        expected |= {"M": np.eye(3), "C": OBSERVATION, "D": [[0, 0]], "chosen": np.eye(2)}
        expected |= {"mask": [[1, 0], [0, 0]], "flag": [[1]], "times": [np.arange(5) / 4]}
        expected["cube"] = np.arange(1, 13).reshape(2, 3, 2, order="F")
        assert read_system(path).sources == 2
    if kind == "text":
        expected |= {"swap": np.eye(3)[:, [1, 2, 0]], "last": [[9]], "gain": [[2]]}
    for name, matrix in expected.items():
        assert dense(read_matrix(path, name)).tolist() == np.asarray(matrix).tolist(), name
    with pytest.raises(InputError, match="must hold real numbers"):
        read_matrix(path, "note")


def test_octaves_other_formats_get_the_way_out(tmp_path):
    with pytest.raises(InputError, match=r"Octave's own binary format .*-v7"):
        read_matrix(save(tmp_path / "a.mat", b"Octave-1-L" + bytes(200)))
