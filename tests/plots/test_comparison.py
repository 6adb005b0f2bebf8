import io

from pyomo_tipa.comparison.table import Comparison, Row
from pyomo_tipa.plots.comparison import plot_comparison

MISSING = Row(solver="cplex", formulation="condensed", status="missing")


def row(solver, trace, bound):
    numbers = {"objective": trace[-1][1], "bound": bound, "seconds": 9.0, "trace": trace}
    return Row(solver=solver, formulation="full", status="feasible", **numbers)


def drawn(*rows):
    figure = plot_comparison(Comparison(rows))
    figure.savefig(io.BytesIO(), format="png")
    (ax,) = figure.axes
    return ax, {line.get_label(): line.get_xydata().tolist() for line in ax.lines}


def test_each_curve_runs_until_its_solver_stopped():
    ax, lines = drawn(row("a", ((1, 500), (2, 4)), 1.0), row("b", ((3, 8),), 2.0), MISSING)
    assert lines["a"] == [[1, 500], [2, 4], [9, 4]]
    assert lines["cplex: missing"] == []
    assert lines["best bound"][0][1] == 2
    assert ax.get_yscale() == "log"


def test_a_maximisation_with_negative_objectives():
    ax, lines = drawn(row("a", ((1, -500), (2, -4)), -3.0), row("b", ((3, -8),), 2.0))
    assert lines["best bound"][0][1] == -3
    assert ax.get_yscale() == "linear"


def test_nothing_found_at_all():
    assert drawn(MISSING)[1] == {"cplex: missing": []}
