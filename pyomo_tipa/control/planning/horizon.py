"""The tracking cost of the next steps, with the cost to go after them.

The later steps have controls of their own, which may move to any real value that the limits of
their step allow, against springs. One backward pass of the Riccati recursion gives the least cost
of that, to second order in the state. Its Hessian depends on neither state nor forecast, and is
made once. Its gradient knows where the sources are at their limits or dear, and so what a full
store is worth.
"""

import numpy as np

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.control.model import ReducedModel
from pyomo_tipa.control.planning import recursions
from pyomo_tipa.control.rules.outlook import Outlook
from pyomo_tipa.problem.stepping import fastest
from pyomo_tipa.program.causal import RiccatiFactor
from pyomo_tipa.program.state_space import StateSpaceObjective, realization

# A later control's spring, over that control's own curvature. Softer ones promise what no on/off
# source can keep, and lose the reference's rhythm. The springs of as many steps as the plant
# remembers act together, so they are at least that many times as stiff.
STIFFNESS = 10.0


class Horizon:
    """Attributes:
    hessian: (ahead sources, ahead sources), by the controls step by step.
    """

    def __init__(self, model: ReducedModel, ahead: int, count: int, last_weight: float) -> None:
        """`count` includes the later steps, and the last of all counts `last_weight` times."""
        free, driven, direct, weight = realization(model.reduced)
        sources, state = driven.shape[1], np.hstack([np.eye(model.order), direct])
        self._ahead, self._count, self._order = ahead, count, model.order
        self._last_weight = last_weight
        self._transition, self._cost = np.hstack([free, driven]), state.T @ weight @ state
        self._start = np.hstack([free, model.driven - direct])
        self._outputs, self._weight = model.observation @ state, fastest(model.reduced.weight)

        def objective(steps: int, last_cost: Floats) -> StateSpaceObjective:
            linear = np.zeros(steps * sources)
            return StateSpaceObjective(steps, self._transition, self._cost, last_cost, linear, 0.0)

        last_cost = last_weight * self._cost
        curvature = objective(count, last_cost).hessian_block(0, 1).diagonal()
        # A source that moves no target needs a spring too, of any stiffness.
        springs = np.diag(max(STIFFNESS, model.memory) * np.where(curvature > 0, curvature, 1.0))
        self._control_rows: Floats = np.zeros((0, sources, model.order + sources))
        if later := count - ahead:
            factor = RiccatiFactor(objective(later, last_cost), np.tile(springs, (later, 1, 1)))
            self._control_rows = factor.control_rows()
            last_cost = self._cost + self._transition.T @ factor.cost_to_go @ self._transition
        hessian = objective(ahead, last_cost).hessian_block(0, ahead)
        self.hessian = (hessian + hessian.T) / 2

    def outputs(self, state: Floats, previous: Floats, controls: Floats, loads: Floats) -> Floats:
        """(count, outputs) over those at the model's origin.

        Args:
            state: (order,).
            previous: (sources,) the control before.
            controls: (count, sources).
            loads: (count, order) what else is added to the state in each step.
        """
        pairs = np.concatenate([loads, controls], axis=1)
        pairs[0, : self._order] += self._start @ np.concatenate([state, previous])
        recursions.run_forward(self._transition, pairs)
        return pairs @ self._outputs.T

    def expansion(self, errors: Floats, controls: Floats, outlook: Outlook) -> tuple[float, Floats]:
        """The cost under `controls`, which lead to `errors`, and its gradient by the next steps'.

        Of the rules' costs, it has those of the later steps. Their controls are moved in place.
        """
        weighted, later = (self._weight @ errors.T).T, outlook.costs[self._ahead :]
        weighted[-1] *= self._last_weight
        slopes, rooms = weighted @ self._outputs, outlook.sides - outlook.rows @ controls.ravel()
        slopes[self._ahead :, self._order :] += later
        value = (errors * weighted).sum() / 2 + np.vdot(later, controls[self._ahead :])
        saved = recursions.run_backward(
            self._transition, slopes, self._control_rows, controls, *outlook.by_column, rooms
        )
        return float(value - saved), slopes[: self._ahead, self._order :].ravel()

    def pulses(self, outputs: Ints) -> Floats:
        """(count, outputs, sources) their response to one step of each source."""
        sources = self._transition.shape[1] - self._order
        pairs, pulses = np.eye(self._order + sources)[:, self._order :], []
        for _ in range(self._count):
            pulses.append(self._outputs[outputs] @ pairs)
            pairs = np.pad(self._transition @ pairs, ((0, sources), (0, 0)))
        return np.array(pulses)
