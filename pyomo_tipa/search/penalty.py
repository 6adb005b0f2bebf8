"""The penalty loop: Algorithm 1 of the paper."""

from typing import NamedTuple


class PenaltyRecord(NamedTuple):
    """The work done at one value of the penalty parameter, and the objective it ended on."""

    eps: float
    objective: float
    local_solves: int
    ipm_iterations: int
    mean_gmres_iterations: float
