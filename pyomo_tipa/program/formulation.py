"""A mixed-integer quadratic program as its author wrote it, states and all."""

from collections.abc import Callable
from dataclasses import dataclass

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.problem.problem import Problem, nonlinearity
from pyomo_tipa.program.nonlinear_part import NonlinearPart


@dataclass(frozen=True, eq=False, kw_only=True)
class Plant:
    """Dynamics and a tracking cost that are known as matrices, not as rows.

    Only the dynamics and the tracking cost of `problem` count here. Its limits, rules and
    bounds are among the formulation's own rows, where a user may have changed them.

    Attributes:
        controls: (steps, sources) the formulation's column for each control.
        cost_factor: The tracking cost's factor in the objective.
        probe_columns: (k,) columns that stand for functions of the state, because rows, bounds
            or cost terms need them: `x[probe_columns[i]] = probes[probe_rows[i]] @
            y[probe_steps[i]]`.
        probe_steps, probe_rows: (k,).
        probes: (functions, states).
    """

    problem: Problem
    controls: Ints
    cost_factor: float
    probe_columns: Ints
    probe_steps: Ints
    probe_rows: Ints
    probes: Sparse


@dataclass(frozen=True, eq=False, kw_only=True)
class Formulation:
    """Minimise `1/2 x' hessian x + linear' x + constant` plus the plants' tracking costs.

    Attributes:
        hessian: (columns, columns), symmetric.
        rows: (rows, columns), with `row_lower <= rows @ x <= row_upper`.
        lower, upper: (columns,), infinite where there is no bound, equal for a fixed column.
        integer: (columns,).
        family: (columns,) a label shared by the entries of one indexed variable, which tend to
            have one unit. All are one family if left out.
        nonlinear: Further rows and a further cost, in a model without plants.
        timeline: (2, columns) each one's stage and track as in a program, if they are known.
        column_name, row_name: The author's name for a column or a row, for messages.
    """

    hessian: Sparse
    linear: Floats
    constant: float
    rows: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    plants: tuple[Plant, ...] = ()
    family: Ints | None = None
    nonlinear: NonlinearPart | None = None
    timeline: Ints | None = None
    column_name: Callable[[int], str] = "column {}".format
    row_name: Callable[[int], str] = "row {}".format

    @property
    def nonlinearity(self) -> str:
        """What makes it nonlinear, in words, or nothing."""
        names = (nonlinearity(plant.problem) for plant in self.plants if plant.problem.terms)
        return next(names, "") if self.nonlinear is None else self.nonlinear.owner
