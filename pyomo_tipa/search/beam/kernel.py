"""The beam's compiled inner loops.

A prefix is one row of `nodes`: first an entry for each variable of the segment, which holds its
row of L x so far and, once it is decided, its value; then the activities of the open rows; then,
where rows reach in from earlier segments, a flag for each variable that they force on.
A prefix with one surviving child is updated in place, and one with none leaves a hole, marked
by an infinite score.
"""

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.program.program import FEASIBILITY_TOLERANCE
from pyomo_tipa.runtime.compiling import compiled

# Columns of the table of variables. A value x adds SQUARE x^2 + SLOPE x + LEVEL to the score.
# A continuous variable is held near CENTER by a spring of stiffness SPRING.
KIND, LOWER, UPPER, SQUARE, SLOPE, LEVEL, CENTER, SPRING = range(8)
BINARY, CONTINUOUS, IMPLIED, IMPLIED_BINARY = range(4)
# Columns of the table of matrix entries. With its term added, the row's activity must lie from
# LEAST to MOST, and adds the polynomial in ROW_SQUARE, ROW_SLOPE and ROW_LEVEL to the score.
COEFFICIENT, LEAST, MOST, ROW_SQUARE, ROW_SLOPE, ROW_LEVEL = range(6)
# Columns of the entries' integer table: the row's place in a node, and what the entry is for.
SLOT, ROLE = range(2)
PLAIN, PROBED, RESERVED = range(3)

BINS = 256
# The histogram's range has to be finite, or a score's bin would be NaN.
LARGEST_SCORE = 1e300
SLACK = FEASIBILITY_TOLERANCE


@compiled()
def decide(
    nodes: Floats,
    scores: Floats,
    parents: Ints,
    count: int,
    columns: Floats,
    variables: Floats,
    pointers: Ints,
    entries: Floats,
    places: Ints,
    flags: int,
    cutoff: float,
) -> tuple[int, float]:
    """Extend the first `count` prefixes by a segment's variables.

    `columns[j]` is column j of the segment's block of L. Returns the rows of `nodes` now in use,
    and the least score that was dropped for lack of room.
    """
    children, dropped = np.empty((2, len(scores))), np.inf
    lists = np.empty((2, len(scores) + 1), np.int64)
    if flags:
        _reserve_forced(nodes, count, variables, pointers, entries, places, flags)
    for j in range(len(variables)):
        terms, at = entries[pointers[j] : pointers[j + 1]], places[pointers[j] : pointers[j + 1]]
        if variables[j, KIND] == BINARY:
            _score(nodes, scores, count, j, columns[j, j], variables[j], terms, at, flags, children)
            dropped = min(dropped, _keep_cheapest(children, count, cutoff))
            count, on = _branch(nodes, scores, parents, count, j, children, lists)
            for i in lists[1, :on]:
                _assign(nodes[i], j, 1.0, columns[j], terms, at, flags)
        else:
            for i in range(count):
                if scores[i] < np.inf:
                    value, cost = _choose(
                        nodes[i], nodes[i, j], columns[j, j], variables[j], terms, at
                    )
                    scores[i] += cost
                    _assign(nodes[i], j, value, columns[j], terms, at, 0)
    return count, dropped


@compiled()
def _score(
    nodes: Floats,
    scores: Floats,
    count: int,
    j: int,
    pivot: float,
    variable: Floats,
    terms: Floats,
    at: Ints,
    flags: int,
    children: Floats,
) -> None:
    """Fill `children[value, i]` with the score of prefix i followed by that value."""
    off = variable[LEVEL] if variable[LOWER] <= 0 else np.inf
    on = variable[SQUARE] + variable[SLOPE] + variable[LEVEL] if variable[UPPER] >= 1 else np.inf
    for i in range(count):
        residual = nodes[i, j]
        children[0, i] = scores[i] + off + 0.5 * residual**2
        children[1, i] = scores[i] + on + 0.5 * (residual + pivot) ** 2
    for e in range(len(terms)):
        slot, reserved = at[e, SLOT], flags > 0 and at[e, ROLE] == RESERVED
        coefficient, least, most = terms[e, COEFFICIENT], terms[e, LEAST], terms[e, MOST]
        square, slope, level = terms[e, ROW_SQUARE], terms[e, ROW_SLOPE], terms[e, ROW_LEVEL]
        for i in range(count):
            without = nodes[i, slot]
            if reserved and nodes[i, flags + j] > 0:
                without -= coefficient
            for value in range(2):
                activity = without + value * coefficient
                cost = (square * activity + slope) * activity + level
                allowed = (activity >= least - SLACK) & (activity <= most + SLACK)
                children[value, i] += cost if allowed else np.inf
    if flags:
        for i in range(count):
            if nodes[i, flags + j] > 0:
                children[0, i] = np.inf


@compiled()
def _keep_cheapest(children: Floats, count: int, cutoff: float) -> float:
    """Strike the children from `cutoff` up, and the dearest of those for which there is no room.

    A histogram finds the threshold several times faster than a selection would.
    """
    width, low, high, alive = children.shape[1], np.inf, -np.inf, 0
    for value in range(2):
        for i in range(count):
            kept = -LARGEST_SCORE < children[value, i] < min(cutoff, LARGEST_SCORE)
            children[value, i] = children[value, i] if kept else np.inf
            low, high = (
                min(low, children[value, i]),
                max(high, children[value, i] if kept else high),
            )
            alive += kept
    if alive <= width:
        return np.inf
    threshold, room = high, width
    for _ in range(4):
        if not high - low > 1e-300:
            threshold, room = low, width
            break
        counts, scale = np.zeros(BINS + 1, np.int64), BINS / (high - low)
        for value in range(2):
            for i in range(count):
                counts[int(min((children[value, i] - low) * scale, BINS))] += 1
        last, room = 0, width
        while last < BINS and counts[last] <= room:
            room -= counts[last]
            last += 1
        threshold, high = low + last / scale, min(low + (last + 1) / scale, high)
        if room <= width // 8:
            break
    # Ties at the threshold fill what room is left, so that equal scores can't empty the beam.
    room, dropped = width, np.inf
    for value in range(2):
        for i in range(count):
            room -= children[value, i] < threshold
    if room < 0:
        threshold, high, room = low, threshold, width
    for value in range(2):
        for i in range(count):
            score = children[value, i]
            kept = score < threshold
            if score <= high and room > 0 and not kept:
                kept, room = True, room - 1
            children[value, i] = score if kept else np.inf
            dropped = min(dropped, np.inf if kept else score)
    return dropped


@compiled()
def _branch(
    nodes: Floats, scores: Floats, parents: Ints, count: int, j: int, children: Floats, lists: Ints
) -> tuple[int, int]:
    """Give each child a row. Returns the rows in use, and how many, in `lists[1]`, are to go on."""
    holes, switched, free, on = lists[0], lists[1], 0, 0
    for i in range(count):
        scores[i] = children[0, i] if children[0, i] < np.inf else children[1, i]
        nodes[i, j] = 0.0
        holes[free], switched[on] = i, i
        free += scores[i] == np.inf
        on += children[1, i] < np.inf
    for k in range(on):
        i = switched[k]
        if children[0, i] < np.inf:
            if free:
                free -= 1
                twin = holes[free]
            else:
                twin, count = count, count + 1
            for place in range(nodes.shape[1]):
                nodes[twin, place] = nodes[i, place]
            parents[twin], scores[twin], switched[k] = parents[i], children[1, i], twin
    return count, on


@compiled(inline=True)
def _assign(
    node: Floats, j: int, value: float, column: Floats, terms: Floats, at: Ints, flags: int
) -> None:
    node[j] = value
    if value != 0:
        for k in range(j + 1, len(column)):
            node[k] += value * column[k]
        forced = flags > 0 and node[flags + j] > 0
        for e in range(len(terms)):
            if not (forced and at[e, ROLE] == RESERVED):
                node[at[e, SLOT]] += value * terms[e, COEFFICIENT]


@compiled(inline=True)
def _choose(
    node: Floats, residual: float, pivot: float, variable: Floats, terms: Floats, at: Ints
) -> tuple[float, float]:
    """The value of a variable that is not branched on, and what it adds to the score."""
    lower, upper, slack = variable[LOWER], variable[UPPER], SLACK
    square, slope = variable[SQUARE] + 0.5 * pivot**2, variable[SLOPE] + residual * pivot
    level = variable[LEVEL] + 0.5 * residual**2
    for e in range(len(terms)):
        activity, coefficient = node[at[e, SLOT]], terms[e, COEFFICIENT]
        least = (terms[e, LEAST] - activity) / coefficient
        most = (terms[e, MOST] - activity) / coefficient
        lower, upper = max(lower, min(least, most)), min(upper, max(least, most))
        slack = max(slack, SLACK / abs(coefficient))
        row_square, row_slope = terms[e, ROW_SQUARE], terms[e, ROW_SLOPE]
        square += row_square * coefficient**2
        slope += (2 * row_square * activity + row_slope) * coefficient
        level += (row_square * activity + row_slope) * activity + terms[e, ROW_LEVEL]
    if variable[KIND] == IMPLIED_BINARY:
        lower = np.ceil(lower - SLACK)
    value = lower
    if variable[KIND] == CONTINUOUS:
        spring = variable[SPRING]
        best = (spring * variable[CENTER] - slope) / (spring + 2 * max(square, 0.0))
        value = min(max(best, lower), upper)
    return value, (square * value + slope) * value + level if lower <= upper + 2 * slack else np.inf


@compiled()
def _reserve_forced(
    nodes: Floats,
    count: int,
    variables: Floats,
    pointers: Ints,
    entries: Floats,
    places: Ints,
    flags: int,
) -> None:
    """Flag the binaries that earlier segments force on, and book their room in the knapsacks.

    Otherwise the variables decided before them would take that room, and the beam would die.
    """
    size = len(variables)
    for j in range(size):
        if variables[j, KIND] != BINARY:
            continue
        own = range(pointers[j], pointers[j + 1])
        for i in range(count):
            node, forced = nodes[i], variables[j, LOWER] > 0
            for e in own:
                if places[e, ROLE] == PROBED:
                    activity = node[places[e, SLOT]]
                    forced |= not entries[e, LEAST] - SLACK <= activity <= entries[e, MOST] + SLACK
            k = j + 1
            while k < size and variables[k, KIND] >= IMPLIED and not forced:
                lower, upper = variables[k, LOWER], variables[k, UPPER]
                for e in range(pointers[k], pointers[k + 1]):
                    if places[e, ROLE] == PROBED:
                        activity, coefficient = node[places[e, SLOT]], entries[e, COEFFICIENT]
                        least = (entries[e, LEAST] - SLACK - activity) / coefficient
                        most = (entries[e, MOST] + SLACK - activity) / coefficient
                        lower, upper = max(lower, min(least, most)), min(upper, max(least, most))
                forced, k = lower > upper, k + 1
            if forced:
                node[flags + j] = 1.0
                for e in own:
                    if places[e, ROLE] == RESERVED:
                        node[places[e, SLOT]] += entries[e, COEFFICIENT]
