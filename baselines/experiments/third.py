"""The third experiment: tIPA against MOR-tIPA, both on GMRES with the paper's preconditioner.

python -m baselines.experiments.third [--size quick|medium|paper]
"""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.experiments.solving import NAMES, VARIANTS, caption, run_variant, select
from pyomo_tipa.plots.canvas import LINE_COLOR, ON_COLOR, new_figure


def cases(cells: int, steps: int, p_max: int) -> list[Record]:
    size = {"cells": cells, "steps": steps, "max_active": 3, "seed": 0}
    options = {"newton": "gmres", "perturbation": "per-step", "theta": 1, "p_max": p_max}
    return [
        size | {"pde": pde, "options": options | {"variant": variant}}
        for variant in VARIANTS
        for pde in NAMES
    ]


def report(records: list[Record], path: Path) -> str:
    draw(records).savefig(path, dpi=150)
    header = ["Problem", "tIPA objective", "MOR-tIPA objective", "Relative difference"]
    header += ["tIPA seconds", "MOR-tIPA seconds", "tIPA local solves", "MOR-tIPA local solves"]
    rows = []
    for pde, name in NAMES.items():
        pair = full, reduced = select(records, pde=pde)
        rows.append(
            [
                name,
                *(f"{r['objective']:.3g}" for r in pair),
                f"{abs(reduced['objective'] / full['objective'] - 1):.3g}",
                *(f"{r['seconds']:.1f}" for r in pair),
                *(r["local_solves"] for r in pair),
            ]
        )
    return f"{caption(records[0])}\n\n{markdown_table(header, rows)}"


def draw(records: list[Record]) -> Figure:
    figure = new_figure(9, 6)
    for letter, ax, record in zip("ABCD", figure.subplots(2, 2).flat, records, strict=True):
        ax.set_title(f"{letter}: {VARIANTS[record['options']['variant']]}, {NAMES[record['pde']]}")
        _panel(ax, record["history"])
    return figure


def _panel(ax: Axes, history: list[Record]) -> None:
    eps, twin = [r["eps"] for r in history], ax.twinx()
    gmres = [r["mean_gmres_iterations"] for r in history]
    outer = [r["ipm_iterations"] / r["local_solves"] for r in history]
    for axes, values, marker, color, label in (
        (ax, gmres, "o", LINE_COLOR, "mean GMRES iterations"),
        (twin, outer, "x", ON_COLOR, "mean IPM iterations"),
    ):
        axes.semilogx(eps, values, marker, color=color, fillstyle="none")
        axes.set_ylabel(label, color=color)
        axes.set_ylim(0, 1.1 * max(values))
    ax.set_xlabel("eps")
    ax.invert_xaxis()


SIZES = {"quick": cases(4, 2, 1), "medium": cases(32, 20, 5), "paper": cases(64, 40, 1000)}
EXPERIMENT = Experiment("third", SIZES, run_variant, report)

if __name__ == "__main__":
    EXPERIMENT.main()
