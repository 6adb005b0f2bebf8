"""A reduced model as an .npz file, which opens only for the system that it came from.

Two machines assemble one system with different round-off, so a hash would refuse too much. The
file holds the full system's sparse matrices instead, which are small beside the basis.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.files.atomic import replacing
from pyomo_tipa.files.matrices import MOST_BYTES, npz_variables
from pyomo_tipa.files.text import PathLike, existing_file, parsing
from pyomo_tipa.files.versions import check_stamp, stamp
from pyomo_tipa.problem import checks
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.reduction.truncation import Reduction

MATRICES = ("mass", "stiffness", "load", "observation")
PARTS = ("data", "row", "col")
# Some thousand units of round-off, relative to the largest entry of a row.
SAME_ENTRY = 1e-12

Loaders = Mapping[str, Callable[[], Any]]


def write_reduction(path: PathLike, reduction: Reduction, system: LinearSystem) -> None:
    """Save a reduction of the full `system`."""
    if reduction.fingerprint != system.fingerprint:
        raise InputError("reduction was not made from system.")
    arrays: dict[str, Any] = {
        **stamp("reduction"),
        "basis": reduction.basis,
        "hankel_singular_values": reduction.hankel_singular_values,
        "error_bound": reduction.error_bound,
    }
    for name in MATRICES:
        full = getattr(system, name).tocoo()
        arrays[name] = getattr(reduction.system, name).toarray()
        arrays |= {f"full_{name}_{part}": getattr(full, part) for part in (*PARTS, "shape")}
    with replacing(path) as scratch, scratch.open("wb") as stream:
        np.savez(stream, **arrays)


def read_reduction(path: PathLike, system: LinearSystem) -> Reduction:
    """A saved reduction of `system`. One of any other system is refused."""
    existing_file(path, MOST_BYTES)
    with parsing(path):
        saved = npz_variables(path)
        name, version = (
            saved[key]().item() if key in saved else None for key in stamp("reduction")
        )
        check_stamp("reduction", name, version)
        for name in MATRICES:
            if not _is_same(saved, name, getattr(system, name)):
                raise InputError(
                    f"This is a reduction of another system: the {name} matrix differs. "
                    "Reduce this problem anew."
                )
        reduced = LinearSystem(**{name: saved[name]() for name in MATRICES})
        if (reduced.sources, reduced.outputs) != (system.sources, system.outputs):
            raise InputError("The reduced system's sources or outputs are not the full one's.")
        return Reduction(
            system=reduced,
            hankel_singular_values=checks.array(
                "hankel_singular_values", saved["hankel_singular_values"](), (None,)
            ),
            error_bound=checks.number("error_bound", saved["error_bound"]().item(), least=0),
            basis=checks.array("basis", saved["basis"](), (system.states, reduced.states)),
            fingerprint=system.fingerprint,
        )


def _is_same(saved: Loaders, name: str, matrix: Sparse) -> bool:
    if tuple(saved[f"full_{name}_shape"]()) != matrix.shape:
        return False
    data, *places = (saved[f"full_{name}_{part}"]() for part in PARTS)
    difference = sp.csr_array((data, tuple(places)), shape=matrix.shape) - matrix
    # By row, and the load by source: one large entry must not hide a change elsewhere.
    axis = 0 if name == "load" else 1
    change, scale = (abs(each).max(axis=axis).toarray() for each in (difference, matrix))
    return bool((change <= SAME_ENTRY * scale).all())
