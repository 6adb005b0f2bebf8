"""Two plants share one grid connection and a battery, and pay a tariff that changes over time.

Each source that is on uses one unit of energy in a step.
"""

import pyomo.environ as pyo

import pyomo_tipa

BUDGET = 4
CAPACITY = 6
CHEAP, DEAR = 1e-5, 1e-3


def build(cells=32, steps=40, source_grid=5):
    size = {"cells": cells, "steps": steps, "source_grid": source_grid, "max_active": 3}
    problems = {
        "oven": pyomo_tipa.poisson(**size, target_centers=[(0.3, 0.4), (0.6, 0.2), (0.5, 0.7)]),
        "dryer": pyomo_tipa.convection_diffusion(**size, target_centers=[(0.4, 0.3), (0.7, 0.6)]),
    }
    model = pyo.ConcreteModel("shared budget")
    model.steps = pyo.RangeSet(0, steps - 1)
    model.plants = pyo.Block(
        list(problems), rule=lambda _, name: pyomo_tipa.control_block(problems[name])
    )
    model.tariff = pyo.Param(
        model.steps, initialize=lambda _, t: CHEAP if t < steps / 2 else DEAR, mutable=True
    )
    model.bought = pyo.Var(model.steps, bounds=(0, BUDGET))
    model.stored = pyo.Var(model.steps, bounds=(0, CAPACITY))

    @model.Constraint(model.steps)
    def balance(model, t):
        used = sum(plant.u[t, s] for plant in model.plants.values() for s in plant.sources)
        before = model.stored[t - 1] if t > 0 else 0
        return model.stored[t] == before + model.bought[t] - used

    model.bill = pyo.Expression(expr=pyo.sum_product(model.tariff, model.bought))
    model.objective = pyo.Objective(expr=sum(model.plants[:].cost) + model.bill)
    return model


if __name__ == "__main__":
    model = build()
    pyo.SolverFactory("tipa").solve(model, timelimit=20, tee=True)
    on = {name: pyomo_tipa.get_control(plant).sum(axis=1) for name, plant in model.plants.items()}
    print("step  oven  dryer  bought  stored")
    for t in model.steps:
        energy = f"{model.bought[t].value:6.1f}  {model.stored[t].value:6.1f}"
        print(f"{t:4}  {on['oven'][t]:4.0f}  {on['dryer'][t]:5.0f}  {energy}")
    print(f"bill {pyo.value(model.bill):.3e}")
