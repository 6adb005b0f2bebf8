"""The fourth experiment: four perturbation strategies of MOR-tIPA on the Poisson problem.

python -m baselines.experiments.fourth [--size quick|medium|paper]
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.experiments.solving import caption, distinct, run_variant, select
from pyomo_tipa.arrays import Floats
from pyomo_tipa.plots.canvas import new_figure

# How many active sources there are to each flip, or None for one flip in every step.
STRATEGIES = {"V1": None, "V2": 20, "V3": 10, "V4": 5}
# Objectives this close are the same solution.
TIE = 1e-9


def cases(cells: int, steps: int, p_max: int, limits: Sequence[int], count: int) -> list[Record]:
    def options(share: int | None, max_active: int) -> Record:
        flips = {"perturbation": "per-step", "theta": 1}
        if share is not None:
            flips = {"perturbation": "spread", "theta": math.ceil(steps * max_active / share)}
        return {"variant": "mor-tipa", "p_max": p_max} | flips

    return [
        {"pde": "poisson", "cells": cells, "steps": steps, "max_active": max_active}
        | {"seed": 100 * max_active + k, "strategy": name, "options": options(share, max_active)}
        for max_active in limits
        for k in range(count)
        for name, share in STRATEGIES.items()
    ]


def gather(records: list[Record], max_active: int, key: str) -> Floats:
    """(instances, strategies) one figure of each run."""
    runs = select(records, max_active=max_active)
    return np.reshape([run[key] for run in runs], (-1, len(STRATEGIES)))


def scores(objectives: Floats) -> tuple[Floats, Floats]:
    """For each strategy, how often it was best, and its mean relative error where it was not."""
    errors = objectives / objectives.min(axis=1, keepdims=True) - 1
    lost = errors > TIE
    return (~lost).sum(axis=0), errors.sum(axis=0, where=lost) / np.maximum(lost.sum(axis=0), 1)


def report(records: list[Record], path: Path) -> str:
    draw(records).savefig(path, dpi=150)
    limits = distinct(records, "max_active")
    counts, errors = zip(*(scores(gather(records, s, "objective")) for s in limits), strict=True)
    columns = {
        "t_av (s)": ([gather(records, s, "seconds").mean(axis=0) for s in limits], ".1f"),
        "min_count": (counts, "d"),
        "rel_err_av (%)": (100 * np.array(errors), ".2f"),
        "av_subsolvercalls": (
            [gather(records, s, "local_solves").mean(axis=0) for s in limits],
            ".0f",
        ),
    }
    rows = (
        [name, *(", ".join(format(v[k], style) for v in by_s) for by_s, style in columns.values())]
        for k, name in enumerate(STRATEGIES)
    )
    return (
        f"{caption(records[0])}; {len(gather(records, limits[0], 'seed'))} instances for each of "
        f"S = {', '.join(map(str, limits))}\n\n{markdown_table(['Variant', *columns], rows)}"
    )


def draw(records: list[Record]) -> Figure:
    limits = distinct(records, "max_active")
    figure = new_figure(2.4 * len(limits), 4)
    for ax, s in zip(figure.subplots(1, len(limits), squeeze=False).flat, limits, strict=True):
        ax.boxplot(gather(records, s, "objective"), medianprops={"color": "red"}, sym="r+")
        ax.set(title=f"S = {s}", xticklabels=list(STRATEGIES))
        ax.ticklabel_format(axis="y", scilimits=(0, 0))
    figure.supylabel("objective")
    return figure


SIZES = {
    "quick": cases(8, 4, 3, [1, 3], 2),
    "medium": cases(64, 20, 100, range(1, 6), 4),
    "paper": cases(64, 40, 1000, range(1, 6), 10),
}
EXPERIMENT = Experiment("fourth", SIZES, run_variant, report)

if __name__ == "__main__":
    EXPERIMENT.main()
