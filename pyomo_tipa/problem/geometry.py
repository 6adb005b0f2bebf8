"""Where a problem's states, outputs and sources lie in space."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pyomo_tipa.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Geometry:
    """The mesh behind a problem, for pictures, for ParaView and for adjacency of sources.

    Attributes:
        points: (nodes, dimension).
        cells: (cells, corners), indices into `points`, in VTK's order.
        cell_type: The cells' name in meshio.
        state_nodes: (states,) the node of each state. The other nodes hold `boundary_values`.
        output_nodes: (outputs,) the node of each output, or -1 for a sensor between nodes.
        output_points: (outputs, dimension).
        observed_cells: Indices of the cells in the observation region; empty for sensors.
        source_centers: (sources, dimension).
        boundary_values: (nodes,) the Dirichlet values, or None where all are zero.
    """

    points: Floats
    cells: Ints
    cell_type: Literal["triangle", "quad", "tetra"]
    state_nodes: Ints
    output_nodes: Ints
    output_points: Floats
    observed_cells: Ints
    source_centers: Floats
    boundary_values: Floats | None = None

    def at_nodes(self, state: Floats) -> Floats:
        """(nodes,) a state (states,) together with the boundary values."""
        fixed = self.boundary_values
        values = np.zeros(len(self.points)) if fixed is None else np.array(fixed, dtype=float)
        values[self.state_nodes] = state
        return values
