"""How large a formulation's variables and rows usually are, in whatever units it is written.

Bounds and big Ms are often far from the truth, so they only cap a size. The evidence is what forces
a variable away from zero: a demand, a start value, a minimum load or a target. Every step of the
estimate changes with the units as the variables do, so all units lead to the same scaled model.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.newton import linearized
from pyomo_tipa.program.formulation import Formulation, Plant
from pyomo_tipa.program.propagation import implied_bounds, term_ranges
from pyomo_tipa.program.sparse import by_row, mask, per_entry, tidy, without

# A family falls into groups where the sorted sizes of its members' data jump by this factor.
JUMP = 300.0
# A size is passed on through this many rows, to the variables that nothing forces.
WAVES = 12
# A variable is made large enough to have this share in at least one of its rows.
VISIBLE = 1e-3
# A bound that is over this many times the other numbers in a row is taken for a loose one.
DWARFING = 10.0
# No size is below this share of what is added to it, or round-off would pass the tolerance.
ABOVE_ROUND_OFF = 1e-6
# Sizes between these are left alone. One that is too small only makes a tolerance tighter.
NEAR_ONE = (0.5, 16.0)
# A coefficient that is this many times the next smaller ones is a big M, and sets no row's size.
BIG = 1e4


@dataclass(frozen=True, eq=False)
class Units:
    """A column is `offsets + columns * z` with z of order one. All sizes are powers of two.

    Attributes:
        columns: (columns,), one for an integer and for a fixed column.
        rows: (rows,) the size of each row's usual terms.
        group: (columns,) a label from 0, shared by columns that are taken to have one unit.
    """

    offsets: Floats
    columns: Floats
    rows: Floats
    group: Ints


_known: "WeakKeyDictionary[Formulation, Units]" = WeakKeyDictionary()


def units_of(formulation: Formulation) -> Units:
    if formulation not in _known:
        with np.errstate(all="ignore"):
            _known[formulation] = _estimate(
                replace(formulation, rows=tidy(formulation.rows.copy()))
            )
    return _known[formulation]


def _estimate(f: Formulation) -> Units:
    size = len(f.lower)
    owned = mask(size, *(at for p in f.plants for at in (p.controls, p.probe_columns)))
    real = ~f.integer & ((f.lower < f.upper) | owned)
    nearest = np.nan_to_num(np.clip(0.0, f.lower, f.upper), posinf=0.0, neginf=0.0)
    offsets = np.where(f.integer | owned, 0.0, nearest)
    sizes, group = np.where(real, np.nan, 1.0), np.zeros(size, int)
    if real.any():
        lower, upper = implied_bounds(f, rounds=2, tolerance=0.0, share=VISIBLE)
        reach = np.maximum(upper - offsets, offsets - lower)
        for plant in f.plants:
            _size_plant(plant, f.integer, reach, sizes)
        group = _groups(f, real & ~owned)
        if np.isnan(sizes).any():
            sizes = _size_columns(f, real, offsets, reach, group, sizes)
        sizes = np.where(real, np.maximum(sizes, ABOVE_ROUND_OFF * np.abs(offsets)), 1.0)
        sizes = np.where((sizes > NEAR_ONE[0]) & (sizes < NEAR_ONE[1]), 1.0, _power_of_two(sizes))
        offsets = np.where(real & (np.abs(offsets) <= sizes), 0.0, offsets)
    return Units(offsets, sizes, _size_rows(f, real, offsets, sizes), group)


def _power_of_two(values: Floats) -> Floats:
    usable = np.isfinite(values) & (values > 0)
    return 2.0 ** np.clip(np.floor(np.log2(np.where(usable, values, 1.0))), -200, 200)


def _size_plant(plant: Plant, integer: Bools, reach: Floats, sizes: Floats) -> None:
    """Fill in the sizes of a plant's continuous controls and probes, by simulation."""
    problem, shape = linearized(plant.problem), plant.controls.shape
    sources, units = np.flatnonzero(~integer[plant.controls].any(axis=0)), np.ones(shape[1])
    if len(sources):
        idle = stepping.observe(problem, np.zeros(shape))
        wanted = np.abs(stepping.weigh(problem, idle - problem.target)).max()
    for source in sources:
        step = np.tile(np.arange(shape[1]) == source, (shape[0], 1)) * 1.0
        effect = stepping.weigh(problem, stepping.observe(problem, step, homogeneous=True))
        votes = np.array([wanted / np.abs(effect).max(), reach[plant.controls[:, source]].max()])
        units[source] = min(votes[np.isfinite(votes) & (votes > 0)], default=1.0)
    sizes[plant.controls] = units
    if len(plant.probe_columns):
        largest, states = np.zeros(plant.probes.shape[0]), 0.0
        for control in (np.zeros(shape), np.tile(units, (shape[0], 1))):
            for state in stepping.march(problem, control):
                largest = np.fmax(largest, np.abs(plant.probes @ state))
                states = max(states, np.abs(state).max())
        floor = ABOVE_ROUND_OFF * states * abs(plant.probes).sum(axis=1)
        own = np.isnan(sizes[plant.probe_columns])
        found = np.maximum(largest, floor)[plant.probe_rows]
        sizes[plant.probe_columns[own]] = np.where(found > 0, found, 1.0)[own]


def _groups(f: Formulation, chosen: Bools) -> Ints:
    """The families of the chosen columns, split where their data differ by orders of magnitude."""
    entries, at = np.abs(f.rows.data), f.rows.indices
    largest, least = np.zeros(len(chosen)), np.full(len(chosen), np.inf)
    np.maximum.at(largest, at, entries)
    np.minimum.at(least, at, entries)
    group = np.zeros(len(chosen), int) if f.family is None else f.family
    group = np.where(chosen, group, -1)
    curvature = np.abs(f.hessian.diagonal())
    costs = np.where(curvature > 0, np.sqrt(curvature), np.abs(f.linear))
    for feature in (f.upper - f.lower, largest, least, costs):
        levels = np.nan_to_num(np.log(feature), nan=0.0, posinf=1e4, neginf=-1e4)
        order = np.lexsort((levels, group))
        starts = (np.diff(group[order]) != 0) | (np.diff(levels[order]) > np.log(JUMP))
        group = np.empty_like(order)
        group[order] = np.append(0, np.cumsum(starts))
    return group


def _size_columns(
    f: Formulation, real: Bools, offsets: Floats, reach: Floats, group: Ints, given: Floats
) -> Floats:
    """`given`, with a size for each group in place of its NaNs."""
    count, unknown, rows = group.max() + 1, np.isnan(given), without(f.rows, ~real)
    entries, of_entry = np.abs(rows.data), group[rows.indices]
    # A row is evidence for a group through the group's largest coefficient in it.
    row = per_entry(rows, np.arange(rows.shape[0]))
    order = np.lexsort((-entries, of_entry, row))
    leading = order[_firsts(row[order], of_entry[order])]
    leading = leading[unknown[rows.indices[leading]]]
    row, entries, of_entry = row[leading], entries[leading], of_entry[leading]
    kind = np.round(np.log10(entries))

    def votes(by_rows: Floats) -> tuple[Ints, Floats]:
        """For each group and kind of row, the most that any of these rows asks of the group."""
        asked = by_rows[row] / entries
        at = np.flatnonzero(np.isfinite(asked) & (asked > 0))
        at = at[np.lexsort((-asked[at], kind[at], of_entry[at]))]
        at = at[_firsts(of_entry[at], kind[at])]
        return of_entry[at], asked[at]

    def terms(sizes: Floats) -> Floats:
        return np.abs(rows.data) * np.where(unknown, sizes[group], given)[rows.indices]

    caps = _caps(group, reach, count)
    voters, asked = votes(_forcing(f, offsets))
    targets = _medians(group, _targets(f, offsets), count)
    sizes = _medians(np.append(voters, np.arange(count)), np.append(asked, targets), count)
    sizes, needed = np.minimum(sizes, caps), mask(count, group[unknown])

    nearest = np.fmin(*(np.where(b == 0, np.nan, np.abs(b)) for b in (f.lower, f.upper)))
    bounds = np.where(caps < np.inf, caps, np.fmin(caps, _medians(group, nearest, count)))

    def limits() -> Floats:
        """The bounds, but for those that dwarf the least other number in a group's rows."""
        capped = np.where(np.isnan(sizes), bounds, sizes)
        for _ in range(3):
            least = by_row(np.fmin, rows, terms(capped), np.nan)
            others = _medians(*votes(np.fmin(least, least_constants(f, offsets))), count)
            capped = np.where(np.isnan(sizes), np.fmin(capped, DWARFING * others), sizes)
        return np.where(np.isfinite(capped), capped, np.nan)

    # What nothing forces goes by its neighbours, or else by whatever limits it.
    for seeds in (lambda: np.full(count, np.nan), limits):
        if not np.isnan(sizes[needed]).any():
            break
        sizes = np.where(np.isnan(sizes), seeds(), sizes)
        for _ in range(WAVES):
            missing = np.isnan(sizes) & needed
            if missing.any():
                passed = _medians(*votes(by_row(np.fmax, rows, terms(sizes), np.nan)), count)
                sizes = np.where(missing, np.minimum(passed, caps), sizes)
            if not (missing & ~np.isnan(sizes)).any():
                break
    sizes = np.where(np.isnan(sizes), 1.0, sizes)
    equality = f.row_lower == f.row_upper
    for _ in range(WAVES):
        shares = _largest_shares(rows, terms(sizes), group, equality)
        lifted = np.minimum(sizes * np.maximum(VISIBLE / shares, 1.0), np.maximum(caps, sizes))
        if not np.any(lifted[needed] > 2 * sizes[needed]):
            break
        sizes = lifted
    return np.where(unknown, sizes[group], given)


def _integer_range(f: Formulation) -> tuple[Floats, Floats]:
    """(rows,) the least and the most that the integers add to each row."""
    ends = (
        np.where(f.integer, np.nan_to_num(b, posinf=1, neginf=-1), 0) for b in (f.lower, f.upper)
    )
    low, high = (by_row(np.add, f.rows, end, 0.0) for end in term_ranges(f.rows, *ends))
    return low, high


def _forcing(f: Formulation, offsets: Floats) -> Floats:
    """(rows,) by how much each row can be missed with its continuous columns at their offsets."""
    (low, high), activity = _integer_range(f), f.rows @ offsets
    missed = np.maximum(f.row_lower - activity - low, activity + high - f.row_upper)
    cancelled = 1e-12 * (abs(f.rows) @ np.abs(offsets) + np.abs(low) + np.abs(high))
    return np.where(missed > cancelled, missed, np.nan)


def least_constants(f: Formulation, offsets: Floats) -> Floats:
    """(rows,) the least among each row's sides and its integers' coefficients, but for zeros.

    A side also counts as the integers leave it, since `limit + M (1 - b)` hides its limit.
    """
    whole = np.where(f.integer[f.rows.indices] & (f.rows.data != 0), np.abs(f.rows.data), np.nan)
    added = np.array([np.zeros(f.rows.shape[0]), *_integer_range(f)])[:, None]
    sides = np.abs([f.row_lower, f.row_upper] - f.rows @ offsets - added)
    sides[sides <= 1e-12 * (abs(f.rows) @ np.abs(offsets) + np.abs(added))] = np.nan
    return np.fmin(np.fmin.reduce(sides, axis=(0, 1)), by_row(np.fmin, f.rows, whole, np.nan))


def _targets(f: Formulation, offsets: Floats) -> Floats:
    """(columns,) how far from its offset each one's own square is least."""
    curvature = f.hessian.diagonal()
    gains = (f.hessian @ offsets + f.linear) ** 2 / curvature
    # A target that is zero but for round-off says nothing of a size.
    usual = np.where(f.integer, np.abs(f.linear), np.nan_to_num(gains, posinf=0.0))
    least = VISIBLE**4 * (np.quantile(usual[usual > 0], 0.75) if (usual > 0).any() else 0.0)
    return np.where(gains > least, np.sqrt(gains / curvature), np.nan)


def _caps(group: Ints, reach: Floats, count: int) -> Floats:
    """(groups,) the furthest that a member can go, where most of them are bounded."""
    bounded, caps = np.isfinite(reach), np.zeros(count)
    np.maximum.at(caps, group[bounded], reach[bounded])
    most = 2 * np.bincount(group, bounded, count) > np.bincount(group, minlength=count)
    return np.where(most & (caps > 0), caps, np.inf)


def _largest_shares(rows: Sparse, terms: Floats, group: Ints, equality: Bools) -> Floats:
    """(groups,) each one's largest term, over the largest of the other groups' in that row."""
    of_entry, shares = group[rows.indices], np.zeros(group.max() + 1)
    largest = per_entry(rows, by_row(np.maximum, rows, terms, 0.0))
    mixed = by_row(np.minimum, rows, of_entry, 0) < by_row(np.maximum, rows, of_entry, 0)
    counted = per_entry(rows, mixed | equality)
    np.fmax.at(shares, of_entry[counted], (terms / largest)[counted])
    return np.where(shares > 0, shares, 1.0)


def _firsts(*keys: Ints | Floats) -> Bools:
    """Which entries of sorted keys differ from the one before."""
    firsts = np.ones(len(keys[0]), bool)
    firsts[1:] = np.any([np.diff(key) != 0 for key in keys], axis=0)
    return firsts


def _medians(labels: Ints, values: Floats, count: int) -> Floats:
    """(count,) each label's median on a logarithmic scale, or NaN if it has no positive value."""
    usable = np.isfinite(values) & (values > 0)
    labels, values = labels[usable], values[usable]
    ordered = np.append(np.sqrt(values[np.lexsort((values, labels))]), np.nan)
    counts = np.bincount(labels, minlength=count)
    starts = np.where(counts > 0, np.cumsum(counts) - counts, -1)
    return ordered[starts + np.maximum(counts - 1, 0) // 2] * ordered[starts + counts // 2]


def _size_rows(f: Formulation, real: Bools, offsets: Floats, sizes: Floats) -> Floats:
    rows = f.rows
    terms, continuous = np.abs(rows.data) * sizes[rows.indices], real[rows.indices]
    whole = terms * f.integer[rows.indices]
    largest = by_row(np.maximum, rows, whole, 0.0)
    small = by_row(np.maximum, rows, whole * (BIG * whole <= per_entry(rows, largest)), 0.0)
    usual = by_row(np.maximum, rows, terms * continuous, 0.0)
    usual = np.where(usual > 0, usual, np.where(small > 0, BIG * small, largest))
    return _power_of_two(np.maximum(usual, ABOVE_ROUND_OFF * (abs(rows) @ np.abs(offsets))))
