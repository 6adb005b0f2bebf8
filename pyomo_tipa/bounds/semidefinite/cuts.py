"""Inequalities that are products of two linear forms, and the search for violated ones.

For integer coefficients b and any integer k, `(b'z - k) (b'z - k - 1)` is not negative, as no
integer lies between k and k + 1. In terms of the relaxation's mean and covariance, the variance
of b'z is at least f (1 - f), with f the fractional part of its mean. Triangle inequalities are
the case of three entries. A row of the program times a binary, or its complement, is another kind.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Bools, Floats, Ints, Sparse
from pyomo_tipa.runtime.compiling import compiled

# Longer cuts cost more and gave no better bounds.
MAX_ENTRIES = 6
# Each undecided entry starts a search with this many partners that it is correlated with.
PARTNERS = 6
# An entry with less variance is as good as decided, and a smaller violation is noise.
LEAST_VARIANCE, LEAST_VIOLATION = 5e-3, 1e-3


@dataclass(frozen=True, eq=False)
class Products:
    """`(left @ z) * (right @ z)` is not negative at any feasible point: (products, entries)."""

    left: Sparse
    right: Sparse

    def __len__(self) -> int:
        return self.left.shape[0]

    def __getitem__(self, chosen: Bools | Ints | slice) -> "Products":
        return Products(self.left[chosen], self.right[chosen])

    @classmethod
    def joined(cls, parts: list["Products"]) -> "Products":
        left, right = [part.left for part in parts], [part.right for part in parts]
        return cls(sp.vstack(left, format="csr"), sp.vstack(right, format="csr"))

    def among(self, entries: Ints, size: int) -> "Products":
        """The same products, where their own entries are those `entries` of `size`."""
        shape, forms = (len(self), size), (self.left, self.right)
        return Products(
            *(sp.csr_array((f.data, entries[f.indices], f.indptr), shape) for f in forms)
        )

    def unlike(self, known: Floats) -> "Products":
        """Each product once, and none whose key is `known`."""
        keys, first = np.unique(self.keys(), return_index=True)
        return self[np.sort(first[~np.isin(keys, known)])]

    def keys(self) -> Floats:
        """A number for each product, the same for equal ones."""
        probe = np.floor(1e6 * np.sin(np.arange(1, 1 + self.left.shape[1]) ** 2))
        return (self.left @ probe) * (self.right @ probe)

    def as_rows(self, binaries: int, place: Ints, moments: int) -> Sparse:
        """Linear in the moments, z[i] z[j] at `place[i, j]`. A binary's square counts as itself."""
        left = self.left.tocoo()
        terms = self.right[left.row].tocoo()
        low, high = left.col[terms.row], terms.col
        low[(low == high) & (high <= binaries)] = 0
        entries = left.data[terms.row] * terms.data, (left.row[terms.row], place[low, high])
        return sp.csr_array(entries, shape=(len(self), moments))


def violated_cuts(
    moments: Floats, whole: Bools, scales: Floats, rng: np.random.Generator
) -> Products:
    """Cuts that the `moments` z z' break, the deepest first."""
    mean = moments[0]
    undecided = np.flatnonzero(whole & (moments.diagonal() - mean**2 > LEAST_VARIANCE))
    count = len(undecided)
    if count < 2:
        return Products(*[sp.csr_array((0, len(mean)))] * 2)
    mean = mean[undecided]
    covariance = moments[np.ix_(undecided, undecided)] - np.outer(mean, mean)
    appeal = np.abs(covariance) * rng.random(covariance.shape, np.float32)
    np.fill_diagonal(appeal, -1)
    partners = min(PARTNERS, count - 1)
    seeds = np.ascontiguousarray(np.argpartition(-appeal, partners, axis=1)[:, :partners])
    entries, signs, depths = grow_cuts(
        covariance, mean, (scales[undecided] ** -2).astype("f"), seeds
    )
    order = np.argsort(-depths)[: np.count_nonzero(depths)]
    entries, signs = entries[order], signs[order].astype(float)
    below = np.floor((signs * mean[entries]).sum(axis=1))
    columns = np.c_[np.zeros(len(order), int), undecided[entries]]

    def forms(constants: Floats) -> Sparse:
        values = np.c_[constants, signs]
        row, place = np.nonzero(values)
        shape = len(order), len(moments)
        return sp.csr_array((values[row, place], (row, columns[row, place])), shape=shape)

    return Products(forms(-below), forms(-below - 1))


def violated_row_products(moments: Floats, rows: Sparse, binary: Bools, scales: Floats) -> Products:
    """Products of a row with a binary or its complement that `moments` break, the deepest first.

    `rows` (any, entries) are forms that are not negative. The first entry is the constant.
    """
    unit = sp.eye_array(len(moments), format="csr")
    chosen = np.flatnonzero(binary)[1:]
    factors = sp.vstack([unit[chosen], unit[0 * chosen] - unit[chosen]], "csr")
    misses = -(factors @ (rows @ moments).T).T
    lengths = np.outer(rows.power(2) @ scales**-2, factors.power(2) @ scales**-2)
    depths = np.where(misses > LEAST_VIOLATION, misses / np.sqrt(lengths), 0).ravel()
    missed = np.flatnonzero(depths)
    row, factor = np.divmod(
        missed[np.argsort(-depths[missed])[: 2 * len(moments)]], misses.shape[1]
    )
    return Products(rows[row], factors[factor])


@compiled(fastmath=True)
def grow_cuts(
    covariance: Floats, mean: Floats, lengths: Floats, seeds: Ints
) -> tuple[Ints, Ints, Floats]:
    """From each pair, add the entry and sign that deepen the cut most, and keep the best stage."""
    count, partners = seeds.shape
    entries = np.zeros((count * partners, MAX_ENTRIES), np.int64)
    signs, depths = np.zeros_like(entries), np.zeros(count * partners)
    own, scores = np.diag(covariance).copy(), np.empty((2, count), np.float32)
    zero, one, two = np.float32(0), np.float32(1), np.float32(2)
    for cut in range(count * partners):
        shared, taken = np.zeros(count, np.float32), np.zeros(count, np.float32)
        variance, centre, length, kept = zero, zero, zero, 0
        for place in range(MAX_ENTRIES):
            if place >= count:
                break
            if place == 0:
                entry, sign = cut // partners, one
            elif place == 1:
                entry = seeds[cut // partners, cut % partners]
                sign = one if shared[entry] < 0 else -one
            else:
                for side in range(2):
                    sign = -one if side else one
                    for i in range(count):
                        part = centre + sign * mean[i] - np.floor(centre + sign * mean[i])
                        miss = part * (one - part) - (variance + two * sign * shared[i] + own[i])
                        depth = miss / (length + lengths[i]) if miss > 0 else miss
                        scores[side, i] = depth - taken[i]
                best = int(np.argmax(scores))
                entry, sign = best % count, -one if best >= count else one
            variance += two * sign * shared[entry] + own[entry]
            centre += sign * mean[entry]
            length += lengths[entry]
            for i in range(count):
                shared[i] += sign * covariance[entry, i]
            entries[cut, place], signs[cut, place], taken[entry] = entry, sign, 1e9
            part = centre - np.floor(centre)
            miss = part * (one - part) - variance
            if place and miss > LEAST_VIOLATION and miss / length > depths[cut]:
                depths[cut], kept = miss / length, place + 1
        signs[cut, kept:] = 0
    return entries, signs, depths
