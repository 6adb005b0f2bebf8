"""The paper's problem (P): 64 x 64 cells, 40 steps, at most 3 of 25 sources on at once.

Run it with `python models/full.py`, or with

    pyomo solve --solver=tipa --solver-options="time_limit=10" --stream-solver models/full.py
"""

import pyomo.environ as pyo

import pyomo_tipa

CENTERS = [(0.3, 0.4), (0.6, 0.2), (0.5, 0.7)]


def build(cells=64, steps=40):
    problem = pyomo_tipa.poisson(cells=cells, steps=steps, max_active=3, target_centers=CENTERS)
    return pyomo_tipa.build_model(problem)


def pyomo_create_model(options=None, model_options=None):
    """What `pyomo solve` calls."""
    return build()


if __name__ == "__main__":
    model = build()
    pyo.SolverFactory("tipa").solve(model, timelimit=10, tee=True)
    for t in model.steps:
        print(f"step {t:2}: sources", [s for s in model.sources if model.u[t, s].value])
