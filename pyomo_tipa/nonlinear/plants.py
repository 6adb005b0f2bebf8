"""The dynamics of control blocks, some of which are nonlinear."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.condensing.draft import begin
from pyomo_tipa.errors import SimulationError, UnsupportedModelError
from pyomo_tipa.nonlinear.basis import reduced_basis
from pyomo_tipa.nonlinear.dynamics import Point
from pyomo_tipa.nonlinear.varying import VaryingSystem, along
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.problem import first_state
from pyomo_tipa.program.formulation import Formulation, Plant
from pyomo_tipa.program.sparse import mask, selector
from pyomo_tipa.program.state_space import StateSpaceObjective
from pyomo_tipa.program.units import units_of
from pyomo_tipa.runtime.clock import Stop, poll
from pyomo_tipa.runtime.limits import require_memory

# A system this small is linearised as it is.
SMALL_ORDER = 80
# A basis serves trajectories that differ from its own by this share of their way from the start.
REACH = 0.3
# What a simulation takes for each step, and for each state in it.
STEP_SECONDS, STATE_SECONDS = 6e-4, 1e-6
# Those of the start, the relaxation, the basis, and the best and the latest points.
TRAJECTORIES = 10


class PlantDynamics:
    """See `Dynamics`. The dependent columns are the probes, and the drivers the controls."""

    unique = True

    def __init__(self, formulation: Formulation) -> None:
        f, draft = formulation, begin(formulation)
        if any(plant.problem.scheme == "exact" for plant in f.plants):
            raise UnsupportedModelError(
                f"A block with the scheme 'exact' cannot share a model with {f.nonlinearity}. "
                "Give it 'implicit_euler' or 'piecewise_constant'."
            )
        size = sum(plant.problem.steps * plant.problem.system.states for plant in f.plants)
        require_memory(8 * TRAJECTORIES * size, "Keeping every state", "Use fewer steps or cells.")
        self._formulation, self.equations = f, np.zeros(0, int)
        self.dependent, self.timeline = draft.probes, np.array([draft.stage, draft.track])
        self.drivers = np.concatenate([plant.controls.ravel() for plant in f.plants])
        self.seconds = sum(
            plant.problem.steps * (STEP_SECONDS + STATE_SECONDS * plant.problem.system.states)
            for plant in f.plants
        )
        self.order: int | None = None
        self._bases: dict[Plant, tuple[Floats, Floats]] = {}

    def simulate(self, columns: Floats, stop: Stop) -> Point | None:
        columns, cost, trajectories = columns.copy(), 0.0, []
        for plant in self._formulation.plants:
            problem, states = plant.problem, []
            try:
                for state in stepping.march(problem, columns[plant.controls]):
                    poll(stop)
                    states.append(state)
            except SimulationError:
                return None
            trajectories.append(np.array(states))
            probes = plant.probes @ trajectories[-1].T
            columns[plant.probe_columns] = probes[plant.probe_rows, plant.probe_steps]
            errors = _errors(plant, trajectories[-1])
            cost += plant.cost_factor * float(np.vdot(errors, stepping.weigh(problem, errors))) / 2
        return Point(columns, cost, tuple(trajectories))

    def tangent(self, point: Point, stop: Stop) -> "PlantTangent":
        f, parts = self._formulation, []
        for plant, states in zip(f.plants, point.states, strict=True):
            control = stepping.acting(plant.problem, point.columns[plant.controls])
            basis = self._basis(plant, states, control, stop)
            system = along(plant.problem, basis, states, control, stop)
            sizes = units_of(f).columns[plant.controls[0]]
            parts.append(_Linearized(plant, basis, system, _errors(plant, states), sizes))
        return PlantTangent(f, self.drivers, parts, point.columns)

    def _basis(self, plant: Plant, states: Floats, control: Floats, stop: Stop) -> Floats:
        problem = plant.problem
        if problem.system.states <= SMALL_ORDER:
            return np.eye(problem.system.states)
        way, known = np.linalg.norm(states - first_state(problem)), self._bases.get(plant)
        if known is None or np.linalg.norm(states - known[1]) > REACH * way:
            probes = plant.probes[np.unique(plant.probe_rows)]
            self._bases[plant] = reduced_basis(problem, states, control, probes, stop), states
            self.order = sum(basis.shape[1] for basis, _ in self._bases.values())
        return self._bases[plant][0]


def _errors(plant: Plant, states: Floats) -> Floats:
    problem = plant.problem
    offset = 0.0 if problem.output_offset is None else problem.output_offset
    return (problem.system.observation @ states.T).T + offset - problem.target


@dataclass(frozen=True, eq=False)
class _Linearized:
    """One plant on its basis. Its `errors` (steps, outputs) are those of the full model."""

    plant: Plant
    basis: Floats
    system: VaryingSystem
    errors: Floats
    sizes: Floats

    @cached_property
    def observation(self) -> Floats:
        return self.plant.problem.system.observation @ self.basis

    @cached_property
    def squares(self) -> StateSpaceObjective:
        problem = self.plant.problem
        weight = self.observation.T @ (problem.weight @ self.observation)
        return self.system.squares(
            weight, self.plant.cost_factor * problem.step_weights, self.sizes
        )

    def gradient(self) -> Floats:
        pulls = stepping.weigh(self.plant.problem, self.errors) @ self.observation
        return self.plant.cost_factor * self.system.pull_back(pulls.__getitem__, 1).ravel()

    def slopes(self, rows: Sparse) -> Floats:
        by_state = partial(self._by_state, sp.csc_array(rows), self.plant.probes @ self.basis)
        pulled = self.system.pull_back(by_state, rows.shape[0])
        return pulled.reshape(rows.shape[0], self.plant.controls.size)

    def _by_state(self, rows: Sparse, probes: Floats, t: int) -> Floats | float:
        plant, now = self.plant, self.plant.probe_steps == t
        return rows[:, plant.probe_columns[now]] @ probes[plant.probe_rows[now]] if now.any() else 0


class PlantTangent:
    """See `Tangent`."""

    def __init__(
        self, f: Formulation, drivers: Ints, parts: list[_Linearized], columns: Floats
    ) -> None:
        self._formulation, self._drivers, self._parts = f, drivers, parts
        self._probes = mask(len(columns), *(plant.probe_columns for plant in f.plants))
        own = f.linear + f.hessian @ columns
        self.gradient = np.where(self._probes, 0.0, own)
        self.gradient[drivers] += np.concatenate([part.gradient() for part in parts])
        self.gradient[drivers] += self.slopes(sp.csr_array(own[None]))[0]
        plant = f.plants[0]
        alone = len(parts) == 1 and not f.hessian.nnz
        tracks = plant.cost_factor > 0 and plant.problem.weight.nnz
        self.recursive = parts[0].squares if alone and tracks else None

    def slopes(self, rows: Sparse) -> Floats:
        return np.hstack([part.slopes(rows) for part in self._parts])

    def hessian(self, chosen: Ints) -> Floats:
        f, size = self._formulation, len(self._probes)
        spread = sp.csr_array(selector(chosen, size).T)
        curved = np.unique(f.hessian.indices)
        moves = spread[curved].toarray()
        if self._probes[curved].any():
            moves += self.slopes(selector(curved, size)) @ spread[self._drivers]
        hessian = moves.T @ (f.hessian[curved][:, curved] @ moves)
        for part in self._parts:
            if part.plant.cost_factor and part.plant.problem.weight.nnz:
                hessian += part.squares.projected_hessian(spread[part.plant.controls.ravel()])
        return hessian
