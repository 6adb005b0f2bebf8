"""Matrices from the files of MATLAB, Octave, MatrixMarket and NumPy. Nothing is unpickled."""

from pyomo_tipa.files.matrices.variables import (
    MOST_BYTES,
    linear_system,
    npz_variables,
    read_matrix,
    read_system,
)

__all__ = ["MOST_BYTES", "linear_system", "npz_variables", "read_matrix", "read_system"]
