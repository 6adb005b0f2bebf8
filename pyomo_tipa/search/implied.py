"""Variables whose best value follows from the others', such as the indicator of a switch.

An implied variable has no quadratic term, and both the objective and all rows but its defining
ones want it low. So it sits at the least value that its defining rows allow, and no search has to
guess it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE, Program
from pyomo_tipa.program.state_space import StateSpaceObjective

SearchObjective = DenseObjective | StateSpaceObjective


def search_objective(program: Program) -> SearchObjective:
    """The program's objective in one of the two forms whose entries the searches can read."""
    objective = program.objective
    return objective if isinstance(objective, StateSpaceObjective) else objective.dense()


def hessian_variables(program: Program) -> Bools:
    """(variables,) which ones the Hessian spans: in state-space form, all of the controls."""
    objective = search_objective(program)
    if isinstance(objective, StateSpaceObjective):
        return np.arange(program.size) < objective.controls
    return objective.hessian.diagonal() != 0


@dataclass(frozen=True, eq=False)
class Implied:
    """Attributes:
    mask: (variables,).
    defines: (rows,) the implied variable that each row pushes up, or -1. Such a row holds no other.
    coefficient: (rows,) that implied variable's coefficient in the row.
    """

    mask: Bools
    defines: Ints
    coefficient: Floats

    def settle(self, program: Program, x: Floats, *, relaxed: bool = False) -> Floats:
        """x with each implied variable at its least value, which may be past its upper bound."""
        x = np.where(self.mask, 0.0, x)
        rows = np.flatnonzero(self.defines >= 0)
        coefficient = self.coefficient[rows]
        side = np.where(coefficient > 0, program.row_lower[rows], program.row_upper[rows])
        least = (side - (program.rows @ x)[rows]) / coefficient
        x[self.mask] = program.lower[self.mask]
        np.maximum.at(x, self.defines[rows], least)
        whole = self.mask & program.binary & (not relaxed)
        x[whole] = np.ceil(x[whole] - FEASIBILITY_TOLERANCE) + 0.0
        return x


def find_implied(program: Program) -> Implied:
    entries = sp.coo_array(program.rows)
    row, column = entries.row, entries.col
    has_lower, has_upper = np.isfinite(program.row_lower), np.isfinite(program.row_upper)
    raises = np.where(entries.data > 0, has_lower[row], has_upper[row])
    mask = ~hessian_variables(program) & (search_objective(program).linear >= 0)
    mask &= np.isfinite(program.lower) & (program.lower < program.upper)
    mask[column[(has_lower & has_upper)[row]]] = False
    shared = np.bincount(row, mask[column], len(has_lower)) > 1
    mask[column[raises & shared[row]]] = False
    defining = raises & mask[column]
    defines, coefficient = np.full(len(has_lower), -1), np.zeros(len(has_lower))
    defines[row[defining]], coefficient[row[defining]] = column[defining], entries.data[defining]
    return Implied(mask, defines, coefficient)
