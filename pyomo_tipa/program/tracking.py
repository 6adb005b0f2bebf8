"""The tracking cost of whole plants as a function of their controls."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.problem.system import digest
from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.runtime.cache import Cache
from pyomo_tipa.runtime.limits import require_memory

_hessians: Cache[Floats] = Cache(size=2)


@dataclass(frozen=True, eq=False)
class TrackingObjective:
    """`sum_k factors[k] tracking_cost(problems[k]) + linear' x + constant`, by simulation.

    The problems have equally many steps, and no factor is negative. The first variables are
    the controls, step by step, and within a step problem by problem. Any others follow.
    """

    problems: tuple[Problem, ...]
    factors: tuple[float, ...]
    linear: Floats
    constant: float

    def parts(self) -> Iterator[tuple[Problem, float, Ints]]:
        """Each problem with its factor and its variables (steps, sources)."""
        if not self.problems:
            return iter(())
        widths = [problem.system.sources for problem in self.problems]
        grid = np.arange(self.problems[0].steps * sum(widths)).reshape(-1, sum(widths))
        columns = np.split(grid, np.cumsum(widths)[:-1], axis=1)
        return zip(self.problems, self.factors, columns, strict=True)

    def value(self, x: Floats) -> float:
        costs = (factor * stepping.tracking_cost(p, x[at]) for p, factor, at in self.parts())
        return sum(costs) + float(self.linear @ x) + self.constant

    def gradient(self, x: Floats) -> Floats:
        gradient = self.linear.astype(float)
        for problem, factor, at in self.parts():
            errors = stepping.observe(problem, x[at]) - problem.target
            gradient[at] += factor * stepping.pull_back(problem, stepping.weigh(problem, errors))
        return gradient

    def minorant(self, reduced: "TrackingObjective", x: Floats) -> "TrackingObjective":
        """A linear function below this one, with nearly the slopes that `reduced` has at x.

        Each cost lies above its tangent in the outputs at any error. At the reduced model's
        error, the slopes carry the reduction's error times that small error, not times x.
        """
        linear, constant = self.linear.astype(float), self.constant
        for (problem, factor, at), model in zip(self.parts(), reduced.problems, strict=True):
            errors = stepping.observe(model, x[at]) - model.target
            slopes = factor * stepping.weigh(problem, errors)
            by_control = stepping.pull_back(problem, slopes)
            exact = stepping.observe(problem, x[at]) - problem.target
            linear[at] += by_control
            constant += float(np.vdot(slopes, exact - errors / 2) - np.vdot(by_control, x[at]))
        return TrackingObjective((), (), linear, constant)

    def dense(self) -> DenseObjective:
        return self._dense

    @cached_property
    def _dense(self) -> DenseObjective:
        size = len(self.linear)
        require_memory(24 * size**2, f"The Hessian of {size:,} variables", "Use fewer steps.")
        hessian, zero = np.zeros((size, size)), np.zeros(size)
        for problem, factor, at in self.parts():
            hessian[np.ix_(at.ravel(), at.ravel())] = factor * tracking_hessian(problem)
        return DenseObjective(hessian, self.gradient(zero), self.value(zero))


def tracking_hessian(problem: Problem) -> Floats:
    """The exact Hessian of the tracking cost by the controls, step by step. Read-only."""
    key = (problem.system.fingerprint, digest(problem.weight), problem.time_step)
    return _hessians.get(
        (*key, problem.scheme, problem.steps, problem.terminal_weight),
        lambda: _toeplitz_hessian(problem),
    )


def _toeplitz_hessian(problem: Problem) -> Floats:
    steps, sources, outputs = problem.steps, problem.system.sources, problem.system.outputs
    require_memory(
        24 * steps * sources * outputs,
        f"The response of {outputs:,} outputs to {steps * sources:,} controls",
        "Observe a smaller region, or use fewer steps.",
    )
    response = stepping.impulse_response(problem, problem.system.observation)
    # The last step's outputs by all controls. Every earlier step's are a shift of these, so
    # the Hessian is the last step's share summed along its block diagonals.
    last = response[::-1].transpose(1, 0, 2).reshape(outputs, -1)
    share = last.T @ (problem.weight @ last)
    share = (share + share.T) / 2
    hessian = share.copy()
    for t in reversed(range(steps - 1)):
        here, after = (slice(k * sources, (k + 1) * sources) for k in (t, t + 1))
        hessian[here, :-sources] += hessian[after, sources:]
    hessian += problem.terminal_weight * share
    hessian.setflags(write=False)
    return hessian
