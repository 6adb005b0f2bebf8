"""The best schedule of (P) chatters. Minimum up and down times give one that actuators can follow.

`python models/dwell_times.py` draws both into dwell.png.
"""

import dataclasses

import pyomo.environ as pyo
from matplotlib.figure import Figure

import pyomo_tipa
from pyomo_tipa.plots import plot_schedule


def run(cells=32, steps=40, source_grid=5, dwell_steps=4, time_limit=20):
    """The problem and its best control, without and with dwell times, by title."""
    free = pyomo_tipa.poisson(
        cells=cells,
        steps=steps,
        source_grid=source_grid,
        target_centers=[(0.3, 0.4), (0.6, 0.2), (0.5, 0.7)],
    )
    dwell = dwell_steps * free.time_step
    calm = dataclasses.replace(free, rules=[pyomo_tipa.MinUp(dwell), pyomo_tipa.MinDown(dwell)])
    schedules = {}
    for title, problem in {"No rules": free, f"On and off for {dwell_steps} steps": calm}.items():
        model = pyomo_tipa.build_model(problem)
        pyo.SolverFactory("tipa").solve(model, timelimit=time_limit)
        schedules[title] = problem, pyomo_tipa.get_control(model)
    return schedules


def draw(schedules):
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    for ax, (title, (problem, control)) in zip(
        figure.subplots(1, 2), schedules.items(), strict=True
    ):
        plot_schedule(problem, control, ax=ax)
        switches = abs(control[1:] - control[:-1]).sum() + control[0].sum()
        objective = pyomo_tipa.evaluate(problem, control).objective
        ax.set_title(f"{title}: {switches:.0f} switches, objective {objective:.1e}")
    return figure


if __name__ == "__main__":
    draw(run()).savefig("dwell.png", dpi=110)
