"""Reading a control block by its matrices, with columns for just the states that are needed."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.modeling.blocks.equations import Equations
from pyomo_tipa.modeling.blocks.lazy import Symbol
from pyomo_tipa.modeling.reader.variables import FREE, variable_range
from pyomo_tipa.program.formulation import Plant


class PlantReader:
    """Reads a block's tracking cost and each of its outputs as one symbol, not term by term.

    Attributes:
        cost: The symbol for the tracking cost.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.problem = equations.problem()
        self.cost = Symbol(equations.cost)
        self._outputs: dict[tuple[int, int], Any] = {}
        # Each probe's step, its row among the outputs followed by the states, and its variable.
        self._probes: list[tuple[int, int, Any]] = []

    def stand_ins(self) -> Iterator[tuple[int, Callable[[], Any]]]:
        if self.equations.cost_is_untouched():
            yield id(self.equations.cost), lambda: self.cost
        for index, output in self.equations.outputs.untouched().items():
            yield id(output), partial(self._output, index)

    def _output(self, index: tuple[int, int]) -> Any:
        if index not in self._outputs:
            self._outputs[index] = Symbol(self.equations.outputs.made[index])
        offset = self.problem.output_offset
        return self._outputs[index] + (0 if offset is None else float(offset[index]))

    def controls(self) -> list[Any]:
        return [control for step in self.equations.controls for control in step]

    def choose_probes(self, used: Mapping[int, Any]) -> list[Any]:
        """The outputs and states that need a column, once all expressions have been read."""
        outputs = self.problem.system.outputs
        self._probes = [(t, k, symbol) for (t, k), symbol in self._outputs.items()]
        self._probes += [
            (t, outputs + i, state)
            for (t, i), state in self.equations.states.made.items()
            if id(state) in used or variable_range(state) != FREE
        ]
        self._probes.sort(key=lambda probe: probe[:2])
        return [variable for _, _, variable in self._probes]

    def plant(self, column: Mapping[int, int], cost_factor: float) -> Plant:
        system = self.problem.system
        table = np.array([(t, row, column[id(v)]) for t, row, v in self._probes], dtype=int)
        steps, rows, columns = table.reshape(-1, 3).T
        distinct, probe_rows = np.unique(rows, return_inverse=True)
        functions = sp.vstack([system.observation, sp.eye_array(system.states)], format="csr")
        controls = np.array([column[id(control)] for control in self.controls()])
        return Plant(
            problem=self.problem,
            controls=controls.reshape(self.problem.steps, -1),
            cost_factor=cost_factor,
            probe_columns=columns,
            probe_steps=steps,
            probe_rows=probe_rows,
            probes=sp.csr_array(functions[distinct]),
        )
