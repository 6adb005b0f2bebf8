"""Files and pickles as a release writes them, which later releases have to open.

Earlier releases run this too, so it asks for a feature before it uses that.
"""

import inspect
import pickle
from datetime import datetime
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

import pyomo_tipa

# A problem with these has every component of a block.
RULES = {
    "MinUp": {"time": 2},
    "MinDown": {"time": 2},
    "MaxUp": {"time": 3},
    "MaxSwitches": {"count": 3},
    "OnTime": {"most": 3},
    "Forbidden": {"start": 0, "end": 1},
    "Knapsack": {"weights": [1, 2], "limit": 2},
    "RunningCost": {"cost": 1},
    "SwitchingCost": {"cost": 1},
    "Available": {"when": [1, 0, 1, 1]},
    "Tariff": {"price": 1},
    "PeakPower": {"limit": 1500, "price": 1},
}


def problem_with_everything() -> Any:
    known, takes = pyomo_tipa.__all__, inspect.signature(pyomo_tipa.Problem).parameters
    system = pyomo_tipa.LinearSystem(
        stiffness=[[2, -1], [-1, 2]], load=[[1, 0], [0, 1]], observation=[[1, 0]]
    )
    rules = [getattr(pyomo_tipa, name)(**given) for name, given in RULES.items() if name in known]
    fields = {"time_step": 1.0, "max_active": 1, "output_upper": [[9.0]] * 4, "rules": rules}
    later = {"source_power": 1000, "start": datetime(2026, 1, 5, 6), "time_unit": "h"}
    if "SoftBand" in known:
        later["soft_bands"] = [pyomo_tipa.SoftBand(lower=0.1, price=1)]
    fields |= {name: value for name, value in later.items() if name in takes}
    return pyomo_tipa.Problem(system=system, target=[[30.0]] * 4, **fields)


def write_samples(folder: Path) -> None:
    problem, files = problem_with_everything(), pyomo_tipa.files
    result, model = pyomo_tipa.solve(problem), pyomo_tipa.build_model(problem)
    reduction = pyomo_tipa.reduce_system(problem.system, order=1)
    files.write_result(folder / "result.json", problem, result)
    files.write_schedule(folder / "schedule.csv", problem, result.control)
    files.write_reduction(folder / "reduction.npz", reduction, problem.system)
    if "Controller" in pyomo_tipa.__all__:
        controller = pyomo_tipa.Controller(problem, ahead=2, time_limit=0)
        controller.step(readings=[1.0])
        files.write_controller(folder / "controller.json", controller)
    pyo.SolverFactory("tipa").solve(model)
    objects = {"problem": problem, "result": result, "model": model, "reduction": reduction}
    nonlinear = "sink" in inspect.signature(pyomo_tipa.poisson).parameters
    sink = {"sink": lambda y: y**3} if nonlinear else {}
    on_mesh = pyomo_tipa.poisson(cells=4, steps=2, source_grid=2, seed=1, **sink)
    objects |= {"on_mesh": on_mesh, "states": pyomo_tipa.simulate(on_mesh, [[1, 0, 0, 1]] * 2)}
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
