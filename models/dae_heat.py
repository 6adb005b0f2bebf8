"""A rod with three heaters in plain pyomo.dae. tipa finds the states and their order in time."""

import math

import pyomo.environ as pyo
from pyomo import dae

import pyomo_tipa  # noqa: F401  (registers the solver)

HEATERS = {"left": 0.25, "middle": 0.5, "right": 0.75}
POWER = 40
WIDTH = 0.08


def wanted(t, x):
    """A warm spot that grows while it moves to the right."""
    return 1.5 * (1 - math.exp(-8 * t)) * math.sin(math.pi * x) * (1 + (t - 0.5) * (2 * x - 1))


def build(cells=30, steps=40):
    model = pyo.ConcreteModel("rod")
    model.t = dae.ContinuousSet(bounds=(0, 1))
    model.nodes = pyo.RangeSet(0, cells)
    model.inner = pyo.RangeSet(1, cells - 1)
    model.heaters = pyo.Set(initialize=list(HEATERS))
    model.temperature = pyo.Var(model.t, model.nodes)
    model.rate = dae.DerivativeVar(model.temperature, wrt=model.t)
    model.on = pyo.Var(model.t, model.heaters, domain=pyo.Binary)

    @model.Constraint(model.t, model.inner)
    def heat(model, t, i):
        y = model.temperature
        conduction = cells**2 * (y[t, i - 1] - 2 * y[t, i] + y[t, i + 1])
        shapes = {h: math.exp(-(((i / cells - x) / WIDTH) ** 2)) for h, x in HEATERS.items()}
        heating = sum(POWER * shapes[h] * model.on[t, h] for h in model.heaters)
        return model.rate[t, i] == conduction + heating

    @model.Constraint(model.t)
    def fuse(model, t):
        return sum(model.on[t, :]) <= 2

    @model.Integral(model.t, wrt=model.t)
    def error(model, t):
        return (
            sum((model.temperature[t, i] - wanted(t, i / cells)) ** 2 for i in model.inner) / cells
        )

    model.objective = pyo.Objective(expr=model.error)
    pyo.TransformationFactory("dae.finite_difference").apply_to(model, nfe=steps, scheme="BACKWARD")
    model.temperature[0, :].fix(0)
    model.temperature[:, 0].fix(0)
    model.temperature[:, cells].fix(0)
    model.on[0, :].fix(0)
    return model


if __name__ == "__main__":
    model = build()
    pyo.SolverFactory("tipa").solve(model, timelimit=10, tee=True)
    for heater in model.heaters:
        print(f"{heater:>6} ", "".join("#" if on.value else "." for on in model.on[:, heater]))
