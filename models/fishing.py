"""When to fish, so that prey and predators come to rest: mintOC's problem in pyomo.dae."""

import pyomo.environ as pyo
from pyomo import dae

import pyomo_tipa  # noqa: F401  (registers the solver)


def build(intervals=60):
    model = pyo.ConcreteModel("fishing")
    model.t = dae.ContinuousSet(bounds=(0, 12))
    model.prey = pyo.Var(model.t, bounds=(0, None))
    model.predators = pyo.Var(model.t, bounds=(0, None))
    model.cost = pyo.Var(model.t)
    model.fish = pyo.Var(model.t, domain=pyo.Binary)
    model.prey_rate = dae.DerivativeVar(model.prey)
    model.predator_rate = dae.DerivativeVar(model.predators)
    model.cost_rate = dae.DerivativeVar(model.cost)

    @model.Constraint(model.t)
    def prey_grow(m, t):
        return m.prey_rate[t] == m.prey[t] * (1 - m.predators[t] - 0.4 * m.fish[t])

    @model.Constraint(model.t)
    def predators_grow(m, t):
        return m.predator_rate[t] == m.predators[t] * (m.prey[t] - 1 - 0.2 * m.fish[t])

    @model.Constraint(model.t)
    def cost_grows(m, t):
        return m.cost_rate[t] == (m.prey[t] - 1) ** 2 + (m.predators[t] - 1) ** 2

    model.objective = pyo.Objective(expr=model.cost[12])
    collocation = pyo.TransformationFactory("dae.collocation")
    collocation.apply_to(model, nfe=intervals, ncp=3)
    collocation.reduce_collocation_points(model, var=model.fish, ncp=1, contset=model.t)
    for variable, value in ((model.prey, 0.5), (model.predators, 0.7), (model.cost, 0)):
        variable[0].fix(value)
    model.fish[0].fix(0)
    return model


if __name__ == "__main__":
    model = build()
    pyo.SolverFactory("tipa").solve(model, timelimit=10, tee=True)
    print("".join(".#"[round(model.fish[t].value)] for t in model.t.get_finite_elements()[1:]))
