"""A plant's probe columns as functions of its controls."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.arrays import Floats, Ints, Sparse
from pyomo_tipa.condensing.draft import Draft, Postsolve, add_columns, add_rows
from pyomo_tipa.problem import stepping
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.formulation import Plant
from pyomo_tipa.program.sparse import mask, selector
from pyomo_tipa.runtime.limits import require_memory


@dataclass(frozen=True, eq=False)
class ProbeResponse:
    """The `Response` of a plant, by simulation and from its impulse response."""

    plant: Plant

    @property
    def columns(self) -> Ints:
        return self.plant.probe_columns

    @property
    def inputs(self) -> Ints:
        return self.plant.controls.ravel()

    @property
    def places(self) -> tuple[Ints, Ints]:
        return self.plant.probe_steps, self.plant.probe_rows

    def values(self, inputs: Floats) -> Floats:
        plant, result = self.plant, np.empty(len(self.columns))
        states = stepping.march(plant.problem, inputs.reshape(plant.controls.shape))
        order = np.argsort(plant.probe_steps)
        starts = np.searchsorted(plant.probe_steps[order], np.arange(1, plant.problem.steps))
        for at, state in zip(np.split(order, starts), states, strict=True):
            if len(at):
                result[at] = (plant.probes @ state)[plant.probe_rows[at]]
        return result

    def pull(self, weights: Floats) -> Floats:
        plant, problem = self.plant, self.plant.problem
        shape = (problem.steps, plant.probes.shape[0])
        by_probes = sp.csr_array((weights, (plant.probe_steps, plant.probe_rows)), shape=shape)
        probed = Problem(
            system=replace(problem.system, observation=plant.probes),
            target=np.zeros(shape),
            time_step=problem.time_step,
            scheme=problem.scheme,
        )
        return stepping.pull_back(probed, by_probes.toarray()).ravel()

    def pieces(self, functionals: Sparse) -> Iterator[tuple[Floats, Floats]]:
        plant, entries = self.plant, functionals.tocoo()
        steps, sources = plant.controls.shape
        used, place = np.unique(plant.probe_rows[entries.col], return_inverse=True)
        what = f"The response of {len(used):,} states or outputs over {steps:,} steps"
        require_memory(16 * steps * len(used) * sources, what, "Use fewer of them in the model.")
        response = stepping.impulse_response(plant.problem, plant.probes[used]).reshape(-1, sources)
        at = (entries.row, plant.probe_steps[entries.col] * len(used) + place)
        weights = sp.csc_array((entries.data, at), shape=(entries.shape[0], len(response)))
        largest = np.maximum.accumulate(np.abs(response))
        for step in range(steps):
            reach = (steps - step) * len(used)
            yield weights[:, step * len(used) :] @ response[:reach], largest[reach - 1]


def detach_probes(draft: Draft) -> Draft:
    """Give a probe a column of its own, tied by a row, where its column has a further meaning."""
    taken, plants = draft.integer | draft.controls, []
    for plant in draft.plants:
        columns = plant.probe_columns.copy()
        first = mask(len(columns), np.unique(columns, return_index=True)[1])
        clashing = taken[columns] | ~first
        taken[columns] = True
        if clashing.any():
            size = draft.size
            draft = _with_copies(draft, columns[clashing])
            columns[clashing] = np.arange(size, draft.size)
        plants.append(replace(plant, probe_columns=columns))
    return replace(draft, plants=tuple(plants))


def _with_copies(draft: Draft, owners: Ints) -> Draft:
    size = draft.size
    draft = add_columns(draft, owners, -np.inf, np.inf, integer=False)
    rows = selector(owners, draft.size) - selector(np.arange(size, draft.size), draft.size)
    postsolve = Postsolve(lambda x: x[:size], lambda x: np.append(x, x[owners]))
    return replace(
        add_rows(draft, rows, 0.0, 0.0, owners), postsolves=(*draft.postsolves, postsolve)
    )
