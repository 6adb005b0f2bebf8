"""Bonmin, from CasADi's wheel, on every row of a Pyomo model.

It runs in a process of its own, since it prints past Python's streams and reads its clock seldom.
"""

import json
import math
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import NumericalError
from pyomo_tipa.modeling.reader.nonlinear import NonlinearReader
from pyomo_tipa.modeling.reader.survey import survey_model
from pyomo_tipa.modeling.reader.variables import variable_range
from pyomo_tipa.symbolic.algebra import casadi

# It is ended this many seconds after twice its limit.
PATIENCE = 10.0
# Without convexity, its search proves nothing, so that no ending is "optimal" or "infeasible".
ENDINGS = {
    "SUCCESS": "finished, which is no proof",
    "INFEASIBLE": "found no point, which is no proof",
    "LIMIT_EXCEEDED": "time limit",
}
PROGRAM = """
import json, pathlib, sys, casadi
folder = pathlib.Path(sys.argv[1])
given = json.loads((folder / "given.json").read_text())
model = casadi.Function.load(str(folder / "model.casadi"))
solver = casadi.nlpsol("solver", "bonmin", model, given.pop("options"))
found = solver(**given)
answer = [solver.stats()["return_status"], float(found["f"]), found["x"].nonzeros()]
(folder / "answer.json").write_text(json.dumps(answer))
"""


class Answer(NamedTuple):
    ending: str
    values: Floats | None


def run_bonmin(
    model: Any, wanted: list[Any], options: Mapping[str, Any], time_limit: float | None
) -> Answer:
    """How it ended, and the values of the `wanted` variables if it found a point."""
    reader, objective = NonlinearReader(), survey_model(model).objective
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        reader.add_constraint(constraint)
    if objective is not None:
        reader.add_objective(objective)
    ca, variables = casadi(), list(reader.variables.values())
    part = reader.part(variables)
    lower, upper, integer = np.array([variable_range(v) for v in variables], dtype=float).T
    start = np.clip([v.value or 0.0 for v in variables], lower, upper)
    settings = dict(options) | ({"time_limit": time_limit} if time_limit else {})
    arrays = {"x0": start, "lbx": lower, "ubx": upper, "lbg": part.lower, "ubg": part.upper}
    given: dict[str, Any] = {name: values.tolist() for name, values in arrays.items()}
    given["options"] = {"discrete": (integer > 0).tolist(), "bonmin": settings}
    inputs, outputs = [part.x, ca.SX(0, 1)], [ca.densify(part.cost), ca.densify(part.rows)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        function = ca.Function("model", inputs, outputs, ["x", "p"], ["f", "g"])
        function.save(str(folder / "model.casadi"))
        (folder / "given.json").write_text(json.dumps(given))
        try:
            ended = subprocess.run(
                [sys.executable, "-c", PROGRAM, name],
                cwd=folder,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                timeout=time_limit and 2 * time_limit + PATIENCE,
                check=False,
            )
        except subprocess.TimeoutExpired:
            return Answer("stopped long after its time limit", None)
        if ended.returncode:
            said = ended.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise NumericalError(f"Bonmin ended with the code {ended.returncode}. {said}")
        status, value, x = json.loads((folder / "answer.json").read_text())
    ending = ENDINGS.get(status, status.lower())
    if not (math.isfinite(value) and abs(value) < 1e50) or status == "INFEASIBLE":
        return Answer(ending, None)
    found = dict(zip(map(id, variables), x, strict=True))
    return Answer(ending, np.array([found.get(id(v), v.value) for v in wanted], dtype=float))
