"""Plan a few steps ahead, apply the first, measure, and plan again, all on one Pyomo model.

The plant is disturbed by noise, and a source that is switched on must run for two steps, which
also binds the next plan. Every solve after the first reuses the reduction and the factors.
"""

import dataclasses

import numpy as np
import pyomo.environ as pyo

import pyomo_tipa

TIME_STEP = 0.025
NOISE = 0.002


def run(cells=32, steps=40, ahead=8, source_grid=5, time_limit=0.5, seed=0):
    """The whole problem, and the controls (steps, sources) that were applied to it."""
    whole = pyomo_tipa.poisson(
        cells=cells,
        steps=steps + ahead,
        time_step=TIME_STEP,
        source_grid=source_grid,
        target_centers=[(0.3, 0.4), (0.6, 0.2), (0.5, 0.7)],
        scheme="exact",
        rules=[pyomo_tipa.MinUp(2 * TIME_STEP)],
    )
    model = pyomo_tipa.build_model(dataclasses.replace(whole, target=whole.target[:ahead]))
    solver = pyo.SolverFactory("tipa")
    random = np.random.default_rng(seed)
    last = np.zeros(whole.system.sources)
    held_for = np.full(whole.system.sources, np.inf)
    applied = []
    for step in range(steps):
        solver.solve(model, timelimit=time_limit, warmstart=step > 0)
        plan = pyomo_tipa.get_control(model)
        measured = pyomo_tipa.get_states(model)[0] + NOISE * random.normal(size=len(model.states))
        held_for = np.where(plan[0] == last, held_for, 0) + TIME_STEP
        last = plan[0]
        applied.append(last)
        pyomo_tipa.set_parameters(
            model,
            target=whole.target[step + 1 : step + 1 + ahead],
            initial_state=measured,
            previous_control=last,
            held_for=held_for,
        )
        pyomo_tipa.set_control(model, np.vstack([plan[1:], plan[-1:]]))
    return dataclasses.replace(whole, target=whole.target[:steps]), np.array(applied)


if __name__ == "__main__":
    problem, control = run()
    for step, now in enumerate(control):
        print(f"step {step:2}: sources", np.flatnonzero(now).tolist())
    print(pyomo_tipa.evaluate(problem, control))
