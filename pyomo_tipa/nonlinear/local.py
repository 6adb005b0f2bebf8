"""The convex quadratic program that stands for a nonlinear model near a point."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, orth
from scipy.linalg.lapack import dpotrf

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.condensing.condense import Condensed, condense
from pyomo_tipa.errors import LimitError, NumericalError
from pyomo_tipa.nonlinear.dynamics import Point, Tangent
from pyomo_tipa.nonlinear.model import Model
from pyomo_tipa.nonlinear.varying import in_units
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.program.formulation import Formulation, Plant
from pyomo_tipa.program.objective import MAX_DENSE_VARIABLES
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.sparse import mask, placed, selector, tidy, without
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.program.tracking import TrackingObjective
from pyomo_tipa.program.units import units_of
from pyomo_tipa.runtime.clock import Stop

# With so few controls, the Hessian is written out.
FEW_CONTROLS = 300
# The limits that are nearest to their sides are linearised, up to this many entries. The others
# are still checked at every point, and are nearest once a point has missed them.
MOST_ENTRIES, FEWEST_LIMITS = 500_000, 100
# A slope or a curvature below this share of the largest is round-off.
NOISE = 1e-10
# This many drivers with a range tell the size of those without one.
SAMPLE = 50

Integers = Literal["relaxed", "free", "fixed"]


@dataclass(frozen=True, eq=False)
class Local:
    """A program, and how its points stand for the model's columns."""

    condensed: Condensed
    program: Program
    center: Floats
    independent: Ints

    def columns(self, x: Floats) -> Floats:
        """With the dependent ones as they are at the centre."""
        columns = self.center.copy()
        columns[self.independent] = self.condensed.expand(x)[:-1]
        return columns

    def miss(self, x: Floats) -> float:
        """By how much the linearised limits give way."""
        return float(self.condensed.expand(x)[-1])

    def variables(self, columns: Floats) -> Floats:
        given = self.condensed.compress(np.append(columns[self.independent], 0.0))
        return self.program.rounded(np.nan_to_num(given))


class Expansion:
    """The objective to second order at a point, and the limits to first.

    Attributes:
        sizes: (columns,) how far each can be expected to move.
        limits: Those that are linearised.
        reach: (limits,) how far each moves when the columns move by their sizes.
    """

    def __init__(self, model: Model, point: Point, stop: Stop) -> None:
        self.model, self.point, self._stop = model, point, stop
        dynamics, x = model.dynamics, point.columns
        try:
            with np.errstate(all="ignore"):
                self.tangent = dynamics.tangent(point, stop)
        except (np.linalg.LinAlgError, RuntimeError) as error:
            raise NumericalError(f"The dynamics have no derivative here: {error}") from None
        if not np.isfinite(self.tangent.gradient).all():
            raise NumericalError("The derivatives of the dynamics overflow here.")
        self.sizes = _sizes(model, self.tangent, x)
        self._values, (lower, upper) = model.limits(x), model.limit_sides
        room = np.minimum(self._values - lower, upper - self._values)
        most = max(MOST_ENTRIES // max(len(dynamics.drivers), 1), FEWEST_LIMITS)
        self.limits = np.sort(np.argsort(room, kind="stable")[:most])
        rows = model.limit_rows(x)[self.limits]
        slopes = self.tangent.slopes(rows)
        slopes[np.abs(slopes) < NOISE * np.abs(slopes).max(axis=1, initial=0, keepdims=True)] = 0
        through = sp.csr_array(slopes) @ selector(dynamics.drivers, len(x))
        both = without(rows, dynamics.dependent) + through
        self._rows = tidy(both.multiply(abs(both) > NOISE * abs(through)))
        reach = abs(self._rows) @ self.sizes
        self.reach = np.where(reach > 0, reach, 1.0)
        self._hessians: dict[bool, Sparse] = {}

    @cached_property
    def scale(self) -> float:
        """How far the objective moves when the columns move by their sizes."""
        return float(np.abs(self.tangent.gradient) @ self.sizes) or abs(self.point.objective) or 1.0

    def miss(self, point: Point) -> float:
        """The most by which a point misses a limit, as a share of that limit's reach."""
        values, (lower, upper) = self.model.limits(point.columns), self.model.limit_sides
        reach = np.full(len(values), self.reach.max(initial=0.0))
        reach[self.limits] = self.reach
        return float((np.maximum(lower - values, values - upper) / reach).max(initial=0.0))

    def distance(self, columns: Floats) -> float:
        """Half the square of the drivers' moves, in their sizes. Damping is a price on it."""
        return float(self._proximity @ (columns - self.point.columns) ** 2) / 2

    def local(
        self, integers: Integers, *, damping: float = 0.0, price: float = 0.0, margin: float = 0.0
    ) -> Local:
        """The program in the independent columns, and in one more by which limits may give way.

        Args:
            damping: The price of `distance`.
            price: Of `miss`. Without one, the limits are hard.
            margin: The share of their reach by which they are tightened, where they have room.
        """
        f, x, dynamics = self.model.formulation, self.point.columns, self.model.dynamics
        held = f.integer & self.model.decided & (integers == "fixed")
        lower, upper = np.where(held, x, f.lower), np.where(held, x, f.upper)
        if integers == "free":
            endless = mask(len(x), dynamics.drivers) & ~np.isfinite(upper - lower)
            steps = np.ceil(self.sizes)
            lower = np.where(endless, np.maximum(lower, x - steps), lower)
            upper = np.where(endless, np.minimum(upper, x + steps), upper)
        springs = damping * self._proximity * ~held
        # At a binary, the square of a move is linear.
        flat = f.integer & (f.upper - f.lower == 1) & (integers == "free")
        linear = self.tangent.gradient + springs * np.where(flat, f.lower + 0.5 - x, 0.0)
        springs[flat] = 0.0
        recursive = None if integers == "fixed" else self._recursive(springs)
        if recursive is None:
            hessian = self._hessian(integers == "fixed") + sp.diags_array(springs)
            pull = hessian @ x
        else:
            hessian, pull = sp.csr_array(f.hessian.shape), np.zeros(len(x))
            pull[dynamics.drivers] = recursive.gradient(x[dynamics.drivers])
        kept = np.flatnonzero(~dynamics.dependent)
        select = sp.vstack([selector(kept, len(x)), sp.csr_array((1, len(x)))], format="csr")
        rows, sides = self._constraints(select, margin)
        local = Formulation(
            hessian=tidy(select @ hessian @ select.T),
            linear=np.append((linear - pull)[kept], price),
            constant=self.point.objective + float(x @ (pull / 2 - linear)),
            rows=rows,
            row_lower=sides[0],
            row_upper=sides[1],
            lower=np.append(lower[kept], 0.0),
            upper=np.append(upper[kept], np.inf if price and len(self.limits) else 0.0),
            integer=np.append(f.integer[kept] & (integers == "free"), False),
            plants=() if recursive is None else (self._stand_in(kept),),
            family=None if f.family is None else np.append(f.family[kept], f.family.max() + 1),
            timeline=np.column_stack([dynamics.timeline[:, kept], [-1, -1]]),
            column_name=lambda k: f.column_name(int(kept[k])) if k < len(kept) else "the limits",
        )
        condensed = condense(local, self._stop, "cheaper" if recursive is None else "condensed")
        program = condensed.program
        if recursive is not None and not condensed.infeasible:
            stated = program.objective
            assert isinstance(stated, TrackingObjective)
            objective = in_units(recursive, units_of(local).columns[local.plants[0].controls[0]])
            objective = replace(objective, linear=stated.linear, constant=stated.constant)
            program = replace(program, objective=objective)
        return Local(condensed, program, x, kept)

    @cached_property
    def _proximity(self) -> Floats:
        moving = mask(len(self.sizes), self.model.dynamics.drivers) & (self.sizes > 0)
        return np.divide(1, self.sizes**2, out=np.zeros(len(moving)), where=moving)

    def _recursive(self, springs: Floats) -> StateSpaceObjective | None:
        """The quadratic part in state-space form, where that is possible and pays."""
        f, drivers, squares = (
            self.model.formulation,
            self.model.dynamics.drivers,
            self.tangent.recursive,
        )
        binary = (f.lower >= 0) & (f.upper <= 1)
        if squares is None or len(drivers) <= FEW_CONTROLS or (f.integer & ~binary)[drivers].any():
            return None
        cost, own = squares.cost.copy(), squares.order + np.arange(squares.width)
        cost[:, own, own] += springs[drivers].reshape(squares.steps, -1)
        return replace(squares, cost=cost, last_cost=cost[-1])

    def _stand_in(self, kept: Ints) -> Plant:
        """A plant of one state, for whose sake condensing leaves the controls as they are."""
        plant, one = self.model.formulation.plants[0], np.ones((1, 1))
        sizes = self.sizes[plant.controls].max(axis=0, keepdims=True)
        system = LinearSystem(stiffness=one, load=1 / np.where(sizes, sizes, 1), observation=one)
        problem = Problem(system=system, target=np.ones((plant.problem.steps, 1)), time_step=1.0)
        none = np.zeros(0, int)
        return Plant(
            problem=problem,
            controls=np.searchsorted(kept, plant.controls),
            cost_factor=1.0,
            probe_columns=none,
            probe_steps=none,
            probe_rows=none,
            probes=system.observation,
        )

    def _constraints(self, select: Sparse, margin: float) -> tuple[Sparse, Floats]:
        """The rules, and then a row for each finite side of a limit."""
        f, rules = self.model.formulation, self.model.rules
        lower, upper = self.model.limit_sides[:, self.limits]
        values, reach = self._values[self.limits], np.tile(self.reach, 2)
        room = np.r_[upper - values, values - lower] / reach
        halved = np.tile(upper - lower, 2) / reach / 2
        room -= np.minimum(margin, np.where(room >= 0, np.minimum(room, halved), halved))
        at = np.flatnonzero(np.isfinite(room))
        rows = sp.csr_array(sp.diags_array(1 / reach) @ sp.vstack([self._rows, -self._rows]))[at]
        gives = placed(
            -np.ones((len(at), 1)),
            np.arange(len(at)),
            np.array([select.shape[0] - 1]),
            (len(at), select.shape[0]),
        )
        sides = [np.full(len(at), -np.inf), room[at] + rows @ self.point.columns]
        return (
            tidy(sp.vstack([f.rows[rules] @ select.T, rows @ select.T + gives], format="csr")),
            np.hstack([[f.row_lower[rules], f.row_upper[rules]], sides]),
        )

    def _hessian(self, continuous: bool) -> Sparse:
        """(columns, columns), convex, and in the continuous columns alone if they are asked for."""
        if continuous not in self._hessians:
            f, dynamics = self.model.formulation, self.model.dynamics
            costly = f.nonlinear is not None or any(p.problem.weight.nnz for p in f.plants)
            costly |= bool(dynamics.dependent[f.hessian.indices].any())
            chosen = mask(
                len(f.lower), f.hessian.indices, dynamics.drivers[: None if costly else 0]
            )
            chosen &= (self.sizes > 0) & ~(f.integer & continuous)
            self._hessians[continuous] = self._convex(np.flatnonzero(chosen))
        return self._hessians[continuous]

    def _convex(self, chosen: Ints) -> Sparse:
        f, sizes = self.model.formulation, np.outer(*[self.sizes[chosen]] * 2)
        if len(chosen) > MAX_DENSE_VARIABLES:
            raise LimitError(
                f"With {f.nonlinearity}, this model's objective may have {MAX_DENSE_VARIABLES:,} "
                f"variables besides the states, and it has {len(chosen):,}. Use fewer steps."
            )
        hessian = self.tangent.hessian(chosen) * sizes
        if not np.isfinite(hessian).all():
            raise NumericalError("The derivatives of the dynamics overflow here.")
        hessian, curved = (hessian + hessian.T) / 2, np.abs(hessian).sum(axis=1) > 0
        floor = np.diag(NOISE * np.abs(hessian).max(initial=0.0) * curved)
        if curved.any() and dpotrf((hessian + floor)[np.ix_(curved, curved)])[1]:
            block = np.ix_(curved, curved)
            hessian[block] = _clipped(hessian[block], self._ties(chosen[curved]))
        return placed((hessian + floor) / sizes, chosen, chosen, f.hessian.shape)

    def _ties(self, chosen: Ints) -> Floats:
        """(chosen, any) orthonormal directions in which the rules allow no move."""
        f = self.model.formulation
        others: Bools = ~mask(len(f.lower), chosen) & (self.sizes > 0)
        ties = self.model.rules & (f.row_lower == f.row_upper) & (abs(f.rows) @ others == 0)
        return orth((f.rows[ties][:, chosen].toarray() * self.sizes[chosen]).T)


def _sizes(model: Model, tangent: Tangent, x: Floats) -> Floats:
    """A column's range or, without one, what does as much as a driver that has one."""
    f, units, drivers = model.formulation, units_of(model.formulation), model.dynamics.drivers
    ranged, usual = np.isfinite(f.upper - f.lower), np.abs(x) * ~model.dynamics.dependent
    bounded, endless = drivers[ranged[drivers]], drivers[~ranged[drivers]]
    if len(bounded) and len(endless):
        sample = np.r_[bounded[:: len(bounded) // SAMPLE + 1], endless[: 4 * SAMPLE]]
        curvature, has_range = np.abs(tangent.hessian(sample).diagonal()), ranged[sample]
        effect = (curvature[has_range] * (f.upper - f.lower)[sample[has_range]] ** 2).max()
        most = np.zeros(units.group.max() + 1)
        np.maximum.at(most, units.group[sample[~has_range]], curvature[~has_range])
        usual = np.maximum(usual, np.sqrt(effect / np.where(most > 0, most, np.inf))[units.group])
    largest = np.zeros(units.group.max() + 1)
    np.maximum.at(largest, units.group, usual)
    sizes = np.where(ranged, f.upper - f.lower, np.maximum(units.columns, largest[units.group]))
    return np.where(model.dynamics.dependent, 0.0, sizes)


def _clipped(hessian: Floats, ties: Floats) -> Floats:
    """The nearest positive semidefinite matrix, for moves that are orthogonal to `ties`."""
    hessian = hessian - ties @ (ties.T @ hessian)
    values, vectors = eigh(hessian - (hessian @ ties) @ ties.T)
    root = vectors * np.sqrt(values.clip(0))
    return root @ root.T
