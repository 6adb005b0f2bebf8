"""SuperLU's factors, made so that any thread may keep, use and drop them.

SciPy lists SuperLU's allocations in a register of the thread that made them, and frees only what
it finds in the register of the thread that drops them (SciPy's issue 15921). Factors that change
threads so leak, or lose their memory when their first thread ends. Here each has a register of its
own. With a SciPy that has mended this, that register merely stays empty.
"""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from scipy.sparse.linalg import splu

from pyomo_tipa.arrays import Floats, Sparse

REGISTER = "scipy.sparse.linalg._dsolve._superlu.__global_object"

# As an address, since the reference is borrowed and ctypes would take it for its own.
_thread_state = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))
_keep_for_good = ctypes.PYFUNCTYPE(None, ctypes.py_object)(("Py_IncRef", ctypes.pythonapi))
# Registers are used again and never freed: SciPy fails at freeing one that lists anything, as at
# the interpreter's exit or after a factorisation that ran out of memory.
_spare: list[dict[str, Any]] = []


class SuperLU:
    """The arguments are those of `splu`. Raises `RuntimeError` if the matrix is singular."""

    def __init__(self, matrix: Sparse, **options: Any) -> None:
        self._factors: Any = None
        self._register = _take_register()
        with _using(self._register):
            self._factors = splu(matrix, **options)

    def solve(self, right: Floats, trans: str = "N") -> Floats:
        return self._factors.solve(right, trans)

    @property
    def diagonal_pivots(self) -> Floats | None:
        """(n,) with the signs of a symmetric matrix's eigenvalues; None if rows were swapped."""
        lu = self._factors
        return lu.U.diagonal() if (lu.perm_r == lu.perm_c).all() else None

    def __del__(self, is_finalizing: Any = sys.is_finalizing) -> None:
        if not is_finalizing():
            with _using(self._register):
                self._factors = None
            _spare.append(self._register)


def _take_register() -> dict[str, Any]:
    try:
        return _spare.pop()
    except IndexError:
        _keep_for_good(new := dict[str, Any]())
        return new


@contextmanager
def _using(own: dict[str, Any]) -> Iterator[None]:
    """Put the register in `own` in the place of the thread's. SciPy makes one if there is none."""
    state = ctypes.cast(_thread_state(), ctypes.py_object).value
    usual = {REGISTER: state.pop(REGISTER)} if REGISTER in state else {}
    try:
        state.update(own)
        yield
    finally:
        if REGISTER in state:
            own[REGISTER] = state.pop(REGISTER)
        state.update(usual)
