"""The variables in a file of any of the formats, and the system that they make up."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import InputError, unknown_name
from pyomo_tipa.files.matrices.market import parse_market
from pyomo_tipa.files.matrices.matlab import mat_variables
from pyomo_tipa.files.tables.grids import SUFFIXES, grid_variables
from pyomo_tipa.files.text import MIB, PathLike, existing_file, located, parsing, read_text
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.runtime.limits import require_memory

MOST_BYTES = 4096 * MIB
# Names of mass, stiffness, load and observation, and the sign that makes the second a stiffness.
CONVENTIONS = (
    (("mass", "stiffness", "load", "observation"), 1.0),
    (("M", "K", "B", "C"), 1.0),
    (("E", "A", "B", "C"), -1.0),
)


def read_matrix(path: PathLike, name: str | None = None) -> Floats | Sparse:
    """A real array or CSR matrix from a .mat, .mtx, .npz or .npy file, or a bare table.

    `name` picks one from a file that holds several.
    """
    variables = _open(path)
    if name is None and len(variables) != 1:
        raise InputError(f"{path}: Give the name of one of its variables: {sorted(variables)}.")
    if name is not None and name not in variables:
        raise InputError(f"{path}: {unknown_name('variable', name, variables)}")
    return _load(path, variables, name or next(iter(variables)))


def read_system(path: PathLike) -> LinearSystem:
    """The system in a .mat or .npz file, by the names of its variables.

    They are `mass, stiffness, load, observation`, or `M, K, B, C` of M y' + K y = B u, or
    `E, A, B, C` of E y' = A y + B u. The first of the four may be missing.
    """
    variables = _open(path)
    fitting = [entry for entry in CONVENTIONS if all(name in variables for name in entry[0][1:])]
    if len(fitting) != 1:
        raise InputError(
            f"{path}: Expected exactly one of the sets (mass, stiffness, load, observation), "
            f"(M, K, B, C) and (E, A, B, C), but found {sorted(variables)}. Name each matrix."
        )
    names, sign = fitting[0]
    # Leaving one of these out would silently give another system.
    for name in {"mass", "M", "E", "D"}.intersection(variables).difference(names):
        if name != "D" or abs(_load(path, variables, name)).sum():
            raise InputError(
                f"{path}: {name} has no place beside {', '.join(names)}, and a system has no "
                "damping or feedthrough matrix. Name each matrix that you mean."
            )
    mass = _load(path, variables, names[0]) if names[0] in variables else None
    stiffness, load, observation = (_load(path, variables, name) for name in names[1:])
    with located(path):
        return linear_system(sign * stiffness, load, observation, mass)


def linear_system(stiffness: Any, load: Any, observation: Any, mass: Any = None) -> LinearSystem:
    """A system in which a vector stands for one source's load, or for one output."""
    return LinearSystem(
        mass=mass,
        stiffness=stiffness,
        load=load.reshape(-1, 1) if np.ndim(load) == 1 else load,
        observation=observation.reshape(1, -1) if np.ndim(observation) == 1 else observation,
    )


def npz_variables(path: PathLike) -> dict[str, Any]:
    """For each array of an .npz file, a function that loads it."""

    def load(member: str) -> Any:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return _read_npy(stream)

    with zipfile.ZipFile(path) as archive:
        return {m.removesuffix(".npy"): lambda m=m: load(m) for m in archive.namelist()}


def _open(path: PathLike) -> dict[str, Any]:
    """For each variable of a file, a function that loads it."""
    file = existing_file(path, MOST_BYTES)
    suffix = file.suffix.lower()
    if suffix in (".mtx", ".mm"):
        with located(path):
            _require_room(file.stat().st_size / 2)
        text = read_text(file, MOST_BYTES)
        return {file.stem: lambda: parse_market(text)}
    if suffix in SUFFIXES:
        return grid_variables(path)
    with parsing(path):
        if suffix == ".mat":
            return mat_variables(file, _require_room)
        if suffix == ".npy":
            return {file.stem: lambda: _read_npy_file(file)}
        if suffix != ".npz":
            raise InputError("Expected a name that ends in .mat, .mtx, .npz, .npy, .csv or .xlsx.")
        variables = npz_variables(file)
        if {"format", "shape", "data"} <= set(variables):
            return {file.stem: lambda: _read_sparse_npz(file, variables)}
        return variables


def _load(path: PathLike, variables: Mapping[str, Any], name: str) -> Any:
    with parsing(path):
        value = variables[name]()
        if value.dtype.kind not in "biuf":
            kind = "complex" if value.dtype.kind == "c" else "text, a cell array or a structure"
            raise InputError(f"{name} must hold real numbers, and is {kind}.")
        if sp.issparse(value):
            _require_room(sum(value.shape))
            # Compiled code trusts the indices, and would crash on wrong ones.
            if hasattr(value, "check_format"):
                value.check_format(full_check=True)
        # Before anything else: negating or summing integers may wrap around.
        value = value.astype(float)
        if not np.isfinite(value.data if sp.issparse(value) else value).all():
            raise InputError(f"{name} contains NaN or infinity.")
        return sp.csr_array(value) if sp.issparse(value) else value


def _require_room(entries: float) -> None:
    # As stored and as floats, or as a value and its two indices.
    require_memory(24.0 * entries, "Reading the matrix", "Store it as a sparse matrix.")


def _read_npy(stream: Any) -> Any:
    npy = np.lib.format
    first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            "It holds pickled objects, which are never loaded. Save a sparse matrix with "
            "scipy.sparse.save_npz, or several with scipy.io.savemat."
        )
    _require_room(math.prod(shape) * max(dtype.itemsize / 8, 1))
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _read_npy_file(file: Path) -> Any:
    with file.open("rb") as stream:
        return _read_npy(stream)


def _read_sparse_npz(file: Path, variables: Mapping[str, Any]) -> Any:
    with zipfile.ZipFile(file) as archive:
        _require_room(sum(member.file_size for member in archive.infolist()) / 8)
    _require_room(variables["shape"]().sum(dtype=float))
    return sp.load_npz(file)
