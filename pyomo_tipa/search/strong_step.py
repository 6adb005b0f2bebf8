"""Step 1 of the penalty loop in the default variant: a local solve, and then the portfolio."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.ipm.barrier import Adaptive
from pyomo_tipa.ipm.loop import Penalty
from pyomo_tipa.penalty.loop import Work, penalized
from pyomo_tipa.penalty.rounding import smart_round
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.search.implied import Implied
from pyomo_tipa.search.portfolio import Portfolio
from pyomo_tipa.search.relaxation import Relaxed, cheap_rows, solve_on_rows
from pyomo_tipa.search.tasks import finish

# A penalised point only has to guide the beam, so its solve is short and starts near the last.
LOCAL_ITERATIONS, LOCAL_MARGIN = 8, 0.01
# Runs that each penalised point guides, before the relaxation takes over again.
RUNS_PER_PENALTY = 4
# Gamma as a share of 1 / eps, so that it scales with the objective.
GAMMA_SHARE = 0.1


@dataclass(eq=False)
class StrongStep:
    """While the penalty is weak, fractional points win and eps shrinks. Then binary points do."""

    program: Program
    implied: Implied
    relaxed: Relaxed
    portfolio: Portfolio
    clock: Clock
    done: Callable[[], bool]
    gamma: float | None

    def __call__(self, x: Floats, eps: float) -> tuple[Floats, Work]:
        candidates, work = [x], Work()
        if not np.isin(x[self.program.binary], (0, 1)).all():
            local = self._solve_locally(x, eps)
            candidates.append(local.x)
            work = Work(local_solves=1, ipm_iterations=local.iterations)
            if penalized(self.program, local.x, eps) < penalized(self.program, x, eps):
                self.portfolio.relaxed = local
            self._search(lambda runs: runs < RUNS_PER_PENALTY)
            self.portfolio.relaxed = self.relaxed
        else:
            value = self.program.objective.value(x)
            self._search(lambda _: not any(e.value < value for e in self.portfolio.elites))
        candidates += [elite.x for elite in self.portfolio.elites[:1]]
        return min(candidates, key=lambda point: penalized(self.program, point, eps)), work

    def _search(self, go_on: Callable[[int], bool]) -> None:
        for runs in count():
            if self.done() or self.portfolio.stalled or not go_on(runs):
                return
            self.portfolio.step()

    def _solve_locally(self, x: Floats, eps: float) -> Relaxed:
        program, iterations = self.program, count()
        local = solve_on_rows(
            program,
            self.implied,
            cheap_rows(program, self.implied),
            start=x,
            rule=Adaptive(tolerance=1e-3, margin=LOCAL_MARGIN, first_barrier=LOCAL_MARGIN / eps),
            stop=lambda: self.done() or next(iterations) >= LOCAL_ITERATIONS,
            penalty=Penalty(eps, self.gamma or GAMMA_SHARE / eps),
        )
        rounded = finish(program, self.implied, smart_round(program, local.x), self.clock)
        if rounded is not None:
            self.portfolio.add(rounded, program.objective.value(rounded), "penalty")
        return local
