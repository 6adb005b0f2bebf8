"""Where a problem's states, outputs and sources lie in space."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_tipa.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Geometry:
    """The mesh behind a problem, for pictures, for ParaView and for adjacency of sources.

    Attributes:
        points: (nodes, dimension).
        cells: (cells, corners), indices into `points`, as in `Mesh`.
        cell_type: The cells' name in meshio, or "mixed".
        state_nodes: (states,) the node of each state. The other nodes hold `boundary_values`.
        output_nodes: (outputs,) the node of each output, or -1 if it has none.
        output_points: (outputs, dimension).
        observed_cells: Indices of the cells in observed regions; empty for sensors.
        source_centers: (sources, dimension).
        boundary_values: (nodes,) or (steps, nodes) the Dirichlet values, or None if all are zero.
        source_powers: (sources,) what each delivers at the value 1, where that is known.
        region_sizes, boundary_sizes: Lengths, areas or volumes, by name.
    """

    points: Floats
    cells: Ints
    cell_type: str
    state_nodes: Ints
    output_nodes: Ints
    output_points: Floats
    observed_cells: Ints
    source_centers: Floats
    boundary_values: Floats | None = None
    source_powers: Floats | None = None
    region_sizes: Mapping[str, float] | None = None
    boundary_sizes: Mapping[str, float] | None = None

    def at_nodes(self, state: Floats, step: int = -1) -> Floats:
        """(nodes,) a state (states,) together with the boundary values of a step."""
        fixed = np.zeros(len(self.points)) if self.boundary_values is None else self.boundary_values
        values = np.array(fixed[step] if np.ndim(fixed) == 2 else fixed, dtype=float)
        values[self.state_nodes] = state
        return values
