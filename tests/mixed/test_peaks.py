import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_tipa.condensing.condense import condense
from pyomo_tipa.mixed.board import Board
from pyomo_tipa.mixed.effort import Effort
from pyomo_tipa.mixed.peaks import lower_peaks
from pyomo_tipa.modeling.reader.read import read_model
from pyomo_tipa.program.tracker import Tracker
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.subproblems.convex import relax_safely

HOURS = 170


def pumps(demand):
    """Pumps of 40 kW fill a tank. At the start all four run together, and then all rest."""
    m = pyo.ConcreteModel()
    m.on = pyo.Var(range(HOURS), domain=pyo.Integers, bounds=(0, 4))
    m.tank, m.peak = pyo.Var(range(HOURS + 1), bounds=(0, 400)), pyo.Var(bounds=(0, None))
    m.tank[0].fix(0)
    m.rows, m.peak.value = pyo.ConstraintList(), 4 * 40e3
    for t in range(HOURS):
        m.rows.add(m.tank[t + 1] == m.tank[t] + 50 * (m.on[t] - 0.8 * demand))
        m.rows.add(m.peak >= 40e3 * m.on[t])
        m.on[t].value = 4 * (t % 5 < demand)
        m.tank[t + 1].value = m.tank[t].value + 50 * (m.on[t].value - 0.8 * demand)
    m.cost = pyo.Objective(expr=0.1 * m.peak + sum(m.on.values()))
    return m


@pytest.mark.parametrize("demand", [1, 2])
def test_a_peak_that_is_reached_all_week_is_lowered(demand):
    read, clock = read_model(pumps(demand)), Clock()
    condensed = condense(read.formulation, form="sparse")
    tracker = Tracker(condensed.program, clock, 1e-6, 0.0)
    tracker.offer(condensed.compress(np.array([v.value for v in read.variables])), "start")
    assert tracker.objective == pytest.approx(4 * 4000 + 0.8 * demand * HOURS)
    board = Board(tracker, tracker.exact, relax_safely(tracker.exact, clock), None)
    lower_peaks(board, Effort(clock), 10)
    assert tracker.objective == pytest.approx(demand * (4000 + 0.8 * HOURS))
