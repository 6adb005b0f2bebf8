"""Two fans keep the chips on a heat sink below 70 degrees, for the least electricity.

Units are metres, watts, seconds and degrees Celsius. The heat sink is made up.
"""

import numpy as np
from skfem import MeshQuad

import pyomo_tipa

WIDTH, BASE, HEIGHT, FINS = 0.096, 0.006, 0.03, 8


def comb():
    """A cut through the base and its fins. Each fan blows over one half."""
    grid = MeshQuad.init_tensor(np.linspace(0, WIDTH, 4 * FINS + 1), np.linspace(0, HEIGHT, 11))
    x, y = grid.p[:, grid.t].mean(axis=1)
    grid = grid.restrict(np.flatnonzero((y < BASE) | (abs(x / WIDTH * FINS % 1 - 0.5) < 0.25)))
    edges = grid.facets[:, grid.boundary_facets()]
    x, y = grid.p[:, edges].mean(axis=1)
    halves = {"left": x < WIDTH / 2, "right": x > WIDTH / 2}
    boundaries = {name: edges.T[half & (y >= BASE - 1e-9)] for name, half in halves.items()}
    return pyomo_tipa.Mesh(points=grid.p.T, cells=grid.t.T, boundaries=boundaries)


def build(steps=40):
    busy = np.arange(steps) % 20 < 12
    chips = {"processor": (0.024, 25 + 45 * busy), "memory": (0.072, 30 - 15 * busy)}
    return pyomo_tipa.mesh_problem(
        comb(),
        thickness=0.08,
        materials={"conductivity": 200, "density": 2700, "heat_capacity": 900},
        robin={"left": (8, 25), "right": (8, 25)},
        sources=[{"boundary": side, "transfer": 60, "ambient": 25} for side in ("left", "right")],
        loads=[{"box": [(x - 0.01, x + 0.01), (0, 0.003)], "power": p} for x, p in chips.values()],
        outputs={name: {"point": (x, 0)} for name, (x, _) in chips.items()},
        output_upper=70,
        initial_state=55,
        source_power=[3, 2],
        rules=[pyomo_tipa.Tariff(0.3), pyomo_tipa.MinUp(60)],
        steps=steps,
        time_step=30,
        scheme="implicit_euler",
    )


if __name__ == "__main__":
    problem = build()
    result = pyomo_tipa.solve(problem, time_limit=20)
    for name, on in zip(problem.source_names, result.control.T, strict=True):
        print(f"{name:>6} ", "".join(".#"[int(value)] for value in on))
    summary = pyomo_tipa.summarize(problem, result.control)
    hottest = max(output.highest for output in summary.outputs.values())
    print(f"{1000 * summary.energy_kwh:.3f} Wh, and at most {hottest:.1f} degrees")
