"""The enumeration's compiled inner loop, and the tables that it reads."""

from typing import NamedTuple

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.runtime.compiling import compiled

# The most levels in a segment, whose sums are worked out together.
SEGMENT = 32


class Rows(NamedTuple):
    starts: Ints
    columns: Ints
    values: Floats


class Terms(NamedTuple):
    """Level 0 is the constant 1. Each further level decides a binary or works out a slack.

    Attributes:
        segment, slot: (levels,) where each level is. A segment has a step of time at most.
        effects: (segments, levels, 2 SEGMENT) what a level's value adds to each slot's linear
            form, and then to its products with earlier levels. A binary's form is squared, and a
            slack's is its value.
        slack: (levels,) 1 for a slack.
        first_cut: (levels + 1,) the cuts that are added at each level, the last of a segment.
        cuts: The two forms of each cut, with its weight in the first.
        uses: For each level and value, the room that it takes from the rows. A row's room is its
            value so far plus the most that the open levels can add.
    """

    segment: Ints
    slot: Ints
    effects: Floats
    slack: Ints
    first_cut: Ints
    cuts: Rows
    uses: Rows


class Walk(NamedTuple):
    """Where one of several walks through a tree stands.

    Attributes:
        values, tried, totals: By level: its value; how many it has had, plus 2 while the last holds
            its room; and the terms so far.
        visits: How often each level was left for the next.
        held: The levels so far whose value is not zero.
        sums: A stack of `effects`, summed over those levels.
        place: The level, the length of `held`, and the subtrees met so far.
        share: The level whose subtrees are dealt out, this walk's number, and the walks.
        limits: The threshold, the least sum that was cut off, and the best leaf's.
    """

    values: Floats
    tried: Ints
    totals: Floats
    visits: Ints
    held: Ints
    sums: Floats
    room: Floats
    best: Floats
    place: Ints
    share: Ints
    limits: Floats


@compiled()
def walk_on(terms: Terms, walk: Walk, batch: int) -> int:
    """Go on for `batch` nodes, or until the level is 0. Returns the nodes.

    It calls no function with an array, as counting the references would double its time.
    """
    segment, slot, effects, slack, first_cut, forms, (first_use, used, taken) = terms
    first_entry, entries, coefficients = forms
    values, tried, totals, visits, held, sums, room, best, place, share, limits = walk
    level, count, size, least, nodes = place[0], place[1], len(values), limits[1], 0
    fresh = np.zeros(2 * SEGMENT)
    while level and nodes < batch:
        use = 2 * level + (values[level] != 0)
        if tried[level] > 2:
            tried[level] -= 2
            for e in range(first_use[use], first_use[use + 1]):
                room[used[e]] += taken[e]
        if tried[level] == 2:
            tried[level], level = 0, level - 1
            count -= values[level] != 0
            continue
        part, at = segment[level], slot[level]
        top = count + part
        if at == 0 and tried[level] == 0:
            for k in range(2 * SEGMENT):
                fresh[k] = 0.0
            for h in range(count):
                earlier, weight = held[h], values[held[h]]
                for k in range(2 * SEGMENT):
                    fresh[k] += weight * effects[part, earlier, k]
            for k in range(2 * SEGMENT):
                sums[top, k] = fresh[k]
        value = sums[top, at] if slack[level] else float(tried[level])
        tried[level] += 1 + slack[level]
        total = sums[top, SEGMENT + at] + value * effects[part, level, SEGMENT + at]
        total, nodes = totals[level - 1] + value * total, nodes + 1
        if not slack[level]:
            total += (sums[top, at] + value * effects[part, level, at]) ** 2
        # All walks have to meet the same subtrees, so a leaf lowers the threshold only below them.
        threshold = min(limits[0], limits[2]) if level > share[0] else limits[0]
        if total >= threshold:
            least = min(least, total)
            continue
        values[level], use, holds = value, 2 * level + (value != 0), True
        tried[level] += 2
        for e in range(first_use[use], first_use[use + 1]):
            room[used[e]] -= taken[e]
            holds &= room[used[e]] >= 0
        if not holds:
            continue
        for cut in range(first_cut[level], first_cut[level + 1]):
            product = 1.0
            for form in range(2 * cut, 2 * cut + 2):
                factor = 0.0
                for e in range(first_entry[form], first_entry[form + 1]):
                    factor += coefficients[e] * values[entries[e]]
                product *= factor
            total += product
            if total >= threshold:
                break
        if total >= threshold:
            least = min(least, total)
            continue
        visits[level] += 1
        if level == share[0]:
            place[2] += 1
            if place[2] % share[2] != share[1]:
                continue
        if level == size - 1:
            for k in range(size if total < limits[2] else 0):
                best[k] = values[k]
            limits[2] = min(total, limits[2])
            continue
        if value != 0:
            for k in range(2 * SEGMENT):
                fresh[k] = sums[top, k] + value * effects[part, level, k]
            for k in range(2 * SEGMENT):
                sums[top + 1, k] = fresh[k]
            held[count], count = level, count + 1
        totals[level], level = total, level + 1
    place[0], place[1], limits[1] = level, count, least
    return nodes
