"""The one scaling step: after it, no algorithm can tell which units a model was written in."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.condensing.draft import Draft, Postsolve, shifted
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.formulation import Formulation, Plant
from pyomo_tipa.program.propagation import SUM_ERROR
from pyomo_tipa.program.sparse import by_row, per_entry
from pyomo_tipa.program.units import Units, units_of
from pyomo_tipa.reduction.truncation import Reduction

# A big M that is added to a row's side may blur the rest of the row by this share, and no more.
MOST_BLUR = 1e-6
FREE = (-np.inf, np.inf)


def scale(draft: Draft, units: Units) -> Draft:
    """The same problem in columns and rows of order one, and with fixed columns moved out."""
    offsets, sizes, lower, upper = units.offsets, units.columns, draft.lower, draft.upper
    noise = SUM_ERROR * (abs(draft.rows) @ np.abs(offsets)) if offsets.any() else 0.0
    moved = shifted(draft, offsets)
    factors = np.where(draft.fixed & (offsets == lower) & ~draft.integer & ~draft.owned, 0, sizes)
    probes = draft.probes

    def back(z: Floats) -> Floats:
        x = offsets + sizes * z
        # Adding the offset again can leave a column an ulp outside its bounds.
        near = np.abs(np.clip(x, lower, upper) - x) <= SUM_ERROR * np.abs(offsets)
        return np.where(near & ~probes, np.clip(x, lower, upper), x)

    scaled = replace(
        moved,
        hessian=_scaled(moved.hessian, factors, factors),
        linear=moved.linear * factors,
        rows=_scaled(moved.rows, 1 / units.rows, factors),
        row_lower=moved.row_lower / units.rows,
        row_upper=moved.row_upper / units.rows,
        row_noise=moved.row_noise + noise / units.rows,
        lower=(lower - offsets) / sizes,
        upper=(upper - offsets) / sizes,
        plants=tuple(_scaled_plant(plant, sizes) for plant in draft.plants),
        postsolves=(*draft.postsolves, Postsolve(back, lambda x: (x - offsets) / sizes)),
    )
    _require_precision(scaled)
    return scaled


def in_source_units(formulation: Formulation, reduction: Reduction) -> Reduction:
    """A reduction of a plant's system as one of the system that `scale` makes of it."""
    for plant in formulation.plants:
        if (
            isinstance(reduction, Reduction)
            and reduction.fingerprint == plant.problem.system.fingerprint
        ):
            units = units_of(formulation).columns[plant.controls[0]]
            system = replace(reduction.system, load=reduction.system.load @ sp.diags_array(units))
            fingerprint = _with_source_units(plant.problem, units).system.fingerprint
            return replace(reduction, system=system, fingerprint=fingerprint)
    return reduction


def _with_source_units(problem: Problem, units: Floats) -> Problem:
    """The same dynamics, for controls that count in multiples of `units` (sources,)."""
    if (units == 1).all():
        return problem
    before = problem.previous_control
    return replace(
        problem,
        system=replace(problem.system, load=problem.system.load @ sp.diags_array(units)),
        previous_control=None if before is None else before / units,
        continuous=dict.fromkeys([*problem.continuous, *np.flatnonzero(units != 1)], FREE),
        rules=(),
    )


def _scaled(matrix: Sparse, by_rows: Floats, by_columns: Floats) -> Sparse:
    result = matrix.copy()
    result.data *= per_entry(result, by_rows) * by_columns[result.indices]
    result.eliminate_zeros()
    return result


def _scaled_plant(plant: Plant, sizes: Floats) -> Plant:
    problem = _with_source_units(plant.problem, sizes[plant.controls[0]])
    pairs = np.array([plant.probe_rows, sizes[plant.probe_columns]])
    if (pairs[1] == 1).all():
        return replace(plant, problem=problem)
    (functions, units), probe_rows = np.unique(pairs, axis=1, return_inverse=True)
    probes = sp.csr_array(sp.diags_array(1 / units) @ plant.probes[functions.astype(int)])
    return replace(plant, problem=problem, probes=probes, probe_rows=probe_rows.ravel())


def _require_precision(draft: Draft) -> None:
    """Refuse `x <= limit + M (1 - b)` where the sum `limit + M` has lost the limit."""
    rows = draft.rows
    whole = draft.integer[rows.indices]
    largest = by_row(np.maximum, rows, np.abs(rows.data) * whole, 0.0)
    side = np.minimum(np.abs(draft.row_lower), np.abs(draft.row_upper))
    blur = np.finfo(float).eps / 2 * np.minimum(side, largest)
    lost = (blur > MOST_BLUR) & np.isfinite(side) & by_row(np.logical_or, rows, ~whole, False)
    if lost.any():
        row = int(lost.argmax())
        raise NumericalError(
            f"{draft.row_name(row)} has a big M of about {largest[row]:.0e} times its other terms, "
            "and adding that to its side loses them in double precision. Use a smaller M."
        )
