"""Bounds on a few outputs, as rows on the next steps' controls."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.program.objective import linear_objective
from pyomo_tipa.program.program import Program
from pyomo_tipa.program.sparse import selector


@dataclass(frozen=True, eq=False)
class Limits:
    """The rows `matrix @ controls <= sides` that some controls can break.

    Attributes:
        steps, outputs: (rows,) the last step whose controls each holds, and whose bound it is.
    """

    matrix: Floats
    sides: Floats
    steps: Ints
    outputs: Ints

    @classmethod
    def of(cls, pulses: Floats, ahead: int, rooms: Floats) -> "Limits":
        """A later bound counts too, with the controls after the next steps at their best for it.

        So heating starts in time for a bound that rises, and stops in time for heat that soaks in.

        Args:
            pulses: (count, outputs, sources) the response to one step of each source.
            rooms: (2, count, outputs) how far those are from their lower and upper bounds, with
                all sources off.
        """
        signed, count = np.array([-pulses, pulses]), len(pulses)
        late = np.pad(signed, ((0, 0), (ahead, 0), (0, 0), (0, 0)))
        matrix = np.concatenate([late[:, ahead - t :][:, :count] for t in range(ahead)], axis=3)
        sides = rooms - np.minimum(late[:, :count], 0).sum(axis=3).cumsum(axis=1)
        kept = matrix.clip(0).sum(axis=3) > sides
        steps, outputs = np.nonzero(kept)[1:]
        return cls(matrix[kept], sides[kept], np.minimum(steps, ahead - 1), outputs)

    def added_to(self, rules: Program, prices: Floats | None = None) -> Program:
        """With `prices` (outputs,), the bounds may be missed at those."""
        soft = np.arange(0 if prices is None else len(self.sides))
        sizes = np.maximum(np.abs(self.matrix).max(axis=1), np.abs(self.sides))
        own = np.pad(self.matrix / sizes[:, None], ((0, 0), (0, rules.size - self.matrix.shape[1])))
        none, extra = sp.csr_array((len(rules.row_lower), len(soft))), (0, len(soft))
        rows = [[rules.rows, none], [sp.csr_array(own), -selector(soft, len(own)).T]]
        costs = np.zeros(0) if prices is None else prices[self.outputs] * sizes
        return replace(
            rules,
            objective=linear_objective(
                np.r_[rules.objective.gradient(np.zeros(rules.size)), costs]
            ),
            rows=sp.block_array(rows, format="csr"),
            row_lower=np.r_[rules.row_lower, np.full(len(own), -np.inf)],
            row_upper=np.r_[rules.row_upper, self.sides / sizes],
            lower=np.pad(rules.lower, extra),
            upper=np.pad(rules.upper, extra, constant_values=np.inf),
            integer=np.pad(rules.integer, extra),
            stage=np.r_[rules.stage, self.steps[soft]],
            track=np.pad(rules.track, extra, constant_values=-1),
        )
