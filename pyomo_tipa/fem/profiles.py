"""Boxes and Gaussians as densities at the quadrature points, however small they are.

An element that is too coarse for a profile is cut into simplices that follow it. On those, the
profile is integrated against the element's basis functions. What is returned for the element is the
combination of its basis functions that has the same integrals: the profile's L2 projection.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from pyomo_tipa.arrays import Bools, Floats, Ints
from pyomo_tipa.fem.elements import ELEMENTS, blocks, simplices, stretch
from pyomo_tipa.fem.quadrature import Quadrature
from pyomo_tipa.fem.sampling import BOX_TOLERANCE, gaussian
from pyomo_tipa.runtime.limits import require_memory

# In widths. Beyond this distance lie a few millionths of a Gaussian.
REACH = 2.2
# In widths. An element's own rule will do up to this diameter, and the finer one up to that.
RESOLVED, LONGEST_EDGE = 0.4, 1.0
# Of the quadrature on the pieces. The first gets a box's volume and centre exactly.
BOX_ORDER, GAUSSIAN_ORDER = 2, 4
# A Gaussian has fallen to this at its width. Below it everywhere, it has missed the mesh.
FAINT = 0.05
BYTES_PER_PIECE = 2_000
# So many points are placed in their elements at once, which fits the processor's cache.
BATCH = 4096


class Pieces(NamedTuple):
    """Simplices (pieces, corners, axes), and the row of the element that each lies in."""

    corners: Floats
    owners: Ints

    def where(self, keep: Bools) -> "Pieces":
        return Pieces(self.corners[keep], self.owners[keep])


def box_density(rule: Quadrature, rows: Ints, ranges: Floats) -> Floats:
    """(points,) for one inside the box `ranges` (axes, 2), within the elements `rows`."""
    whole, touched = _overlap(rule, rows, ranges)
    pieces = _clipped(rule, touched, ranges)
    return rule.indicator(whole) + _projected(rule, *_fine_rule(pieces, BOX_ORDER))


def gaussian_density(rule: Quadrature, rows: Ints, center: Floats, width: float) -> Floats:
    """(points,) for `gaussian` within the elements `rows`. Zero if it has missed them."""
    ranges = np.add.outer(center, (-REACH * width, REACH * width))
    near = np.concatenate(_overlap(rule, rows, ranges))
    low, high = rule.extents
    coarse = near[np.linalg.norm(high[near] - low[near], axis=1) > RESOLVED * width]
    pieces = _refined(_clipped(rule, coarse, ranges), center, width)
    density = rule.indicator(rows) * gaussian(center, width, rule.points)
    points, weights, owners = _fine_rule(pieces, GAUSSIAN_ORDER)
    fine = gaussian(center, width, points)
    if max(density.max(initial=0), fine.max(initial=0)) < FAINT:
        return np.zeros_like(density)
    density *= 1 - rule.indicator(coarse)
    return density + _projected(rule, points, weights * fine, owners)


def _slack(rule: Quadrature, ranges: Floats) -> Floats:
    """(axes,) how far round-off may have put a node from a face of the box that it lies on."""
    return BOX_TOLERANCE * np.minimum(np.ptp(ranges, axis=1), np.ptp(rule.mesh.points, axis=0))


def _overlap(rule: Quadrature, rows: Ints, ranges: Floats) -> tuple[Ints, Ints]:
    """Of `rows`, the elements inside a box, and those that may be partly so."""
    low, high = (extent[rows] for extent in rule.extents)
    start, end = ranges[:, 0] - _slack(rule, ranges), ranges[:, 1] + _slack(rule, ranges)
    whole = ((low >= start) & (high <= end)).all(axis=1)
    return rows[whole], rows[~whole & ((high >= start) & (low <= end)).all(axis=1)]


def _clipped(rule: Quadrature, rows: Ints, ranges: Floats) -> Pieces:
    """The part of the elements `rows` that lies in a box."""
    nodes, owners = simplices(rule.elements[rows], rule.dimension)
    pieces = Pieces(rule.mesh.points[nodes], rows[owners])
    for axis, slack in enumerate(_slack(rule, ranges)):
        for level, inwards in zip(ranges[axis], (1, -1), strict=True):
            for edge in combinations(range(rule.dimension + 1), 2):
                one, other = (pieces.corners[:, edge, axis] - level).T
                crossing = (np.minimum(one, other) < -slack) & (np.maximum(one, other) > slack)
                share = one[crossing] / (one - other)[crossing]
                pieces = _split(pieces, crossing, np.tile(edge, (len(share), 1)), share)
            depths = inwards * (pieces.corners[:, :, axis] - level)
            # A facet may lie in the box's face.
            pieces = pieces.where((depths > slack).any(axis=1) | (depths >= -slack).all(axis=1))
    return pieces


def _refined(pieces: Pieces, center: Floats, width: float) -> Pieces:
    """Halve longest edges until they are short beside a Gaussian, and drop what it has left."""
    edges = np.array(list(combinations(range(pieces.corners.shape[1]), 2)))
    while True:
        nearest = np.clip(center, pieces.corners.min(axis=1), pieces.corners.max(axis=1))
        pieces = pieces.where(np.linalg.norm(nearest - center, axis=1) < REACH * width)
        require_memory(
            BYTES_PER_PIECE * len(pieces.owners), "A Gaussian on such slim cells", "Use a box."
        )
        ends = pieces.corners[:, edges]
        lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
        if not (long := lengths.max(axis=1) > LONGEST_EDGE * width).any():
            return pieces
        longest = edges[lengths[long].argmax(axis=1)]
        pieces = _split(pieces, long, longest, np.full(len(longest), 0.5))


def _split(pieces: Pieces, chosen: Bools, edges: Ints, share: Floats) -> Pieces:
    """Cut the `chosen` pieces in two, each at a `share` of the way along one of its edges."""
    first, second = pieces.corners[chosen], pieces.corners[chosen]
    start, end = ((np.arange(len(share)), corner) for corner in edges.T)
    first[start] = second[end] = first[start] + share[:, None] * (first[end] - first[start])
    rest, owners = pieces.where(~chosen), pieces.owners[chosen]
    return Pieces(np.vstack([rest.corners, first, second]), np.r_[rest.owners, owners, owners])


def _fine_rule(pieces: Pieces, order: int) -> tuple[Floats, Floats, Ints]:
    """The points (points, axes), weights and owners of a quadrature on the pieces."""
    _, count, axes = pieces.corners.shape
    at, shares = ELEMENTS[count - 1, count].rule(order)
    frames = pieces.corners[:, 1:] - pieces.corners[:, :1]
    points = (pieces.corners[:, :1] + at.T @ frames).reshape(-1, axes)
    return points, np.outer(stretch(frames), shares).ravel(), pieces.owners.repeat(len(shares))


def _projected(rule: Quadrature, points: Floats, masses: Floats, owners: Ints) -> Floats:
    """(points,) the projection on each element of the `masses` at other points within it."""
    density, cut = np.zeros_like(rule.weights), np.unique(owners)
    for element, rows, nodes in blocks(rule.elements[cut], rule.dimension):
        corners, fine = rule.mesh.points[nodes], np.flatnonzero(np.isin(owners, cut[rows]))
        integrals = np.zeros(nodes.shape)
        for batch in np.array_split(fine, len(fine) // BATCH + 1):
            within = np.searchsorted(cut[rows], owners[batch])
            # Beside a warped face, a piece may reach a little out of its element.
            shares = element.shares(corners[within], points[batch]).clip(0)
            scale = rule.thickness * masses[batch] / shares.sum(axis=1)
            np.add.at(integrals, within, scale[:, None] * shares)
        own = np.flatnonzero(rule.indicator(cut[rows])).reshape(len(rows), -1)
        values = element.shares(corners.repeat(own.shape[1], axis=0), rule.points[own.ravel()])
        values = values.reshape(*own.shape, -1)
        mass = values.mT @ (rule.weights[own][..., None] * values)
        density[own] = (values @ np.linalg.solve(mass, integrals[..., None]))[..., 0]
    return density
