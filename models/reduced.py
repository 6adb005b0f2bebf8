"""The paper's problem (P_red): (P) with its 3,969 states cut to 100 by balanced truncation.

Run it with `python models/reduced.py`, or with

    pyomo solve --solver=tipa --solver-options="time_limit=10" --stream-solver models/reduced.py
"""

import pyomo.environ as pyo

import pyomo_tipa

CENTERS = [(0.3, 0.4), (0.6, 0.2), (0.5, 0.7)]


def make_problem(cells=64, steps=40):
    return pyomo_tipa.poisson(cells=cells, steps=steps, max_active=3, target_centers=CENTERS)


def build(cells=64, steps=40, order=100):
    return pyomo_tipa.build_model(make_problem(cells, steps), reduced_order=order)


def pyomo_create_model(options=None, model_options=None):
    """What `pyomo solve` calls."""
    return build()


if __name__ == "__main__":
    model = build()
    results = pyo.SolverFactory("tipa").solve(model, timelimit=10, tee=True)
    on_full = pyomo_tipa.evaluate(make_problem(), pyomo_tipa.get_control(model)).objective
    print(f"objective {results.problem.upper_bound:.6e}, and {on_full:.6e} on the full model")
