"""What a nonlinear or switched system has besides its matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_tipa.arrays import Floats, Sparse
from pyomo_tipa.errors import InputError
from pyomo_tipa.problem.system import LinearSystem
from pyomo_tipa.symbolic.law import Law


@dataclass(frozen=True, eq=False, kw_only=True)
class Term:
    """`scatter (law(gather y + offset) - level)`, which stands beside `K y`.

    Attributes:
        name: The argument that it came from, for messages.
        gather: (points, states).
        scatter: (states, points).
        offset, level: (1, points) or (steps, points): Dirichlet values, and the law's value in the
            surroundings.
        source: The term is multiplied by this source's control.
        stored: It stands beside `M y` instead, under the derivative in time.
    """

    name: str
    law: Law
    gather: Sparse
    scatter: Sparse
    offset: Floats
    level: Floats
    source: int | None = None
    stored: bool = False

    def arguments(self, state: Floats, step: int) -> Floats:
        return self.gather @ state + self.offset[step % len(self.offset)]

    def load(self, state: Floats, step: int) -> Floats:
        """(states,) with the control at 1."""
        values = self.law.values(self.arguments(state, step))
        return self.scatter @ (values - self.level[step % len(self.level)])

    def slopes(self, state: Floats, step: int) -> Floats:
        """(points,) the law's."""
        return self.law.slopes(self.arguments(state, step))

    def factor(self, control: Any, length: float) -> Any:
        """Its factor in `M y + length K y`, under a step's control (sources,)."""
        if self.stored:
            return 1.0
        return length if self.source is None else length * control[self.source]


def checked_terms(terms: Any, system: LinearSystem, steps: int, scheme: str) -> tuple[Term, ...]:
    if not isinstance(terms, Sequence) or not all(isinstance(term, Term) for term in terms):
        raise InputError("terms must be those of a problem from poisson or mesh_problem.")
    for term in terms:
        if scheme == "exact":
            raise InputError(
                f"The scheme 'exact' is for linear dynamics, and {term.name} is not linear. Use "
                "'implicit_euler', or 'piecewise_constant' if the steps are short."
            )
        if term.scatter.shape[0] != system.states or (term.source or 0) >= system.sources:
            raise InputError(f"{term.name} was made for another system. Build the problem again.")
        if not {len(term.offset), len(term.level)} <= {1, steps}:
            raise InputError(f"{term.name} was made for other steps. Build the problem again.")
    return tuple(terms)
