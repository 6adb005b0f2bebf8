import numpy as np
import pytest

from pyomo_tipa.search import restriction
from pyomo_tipa.search.implied import find_implied
from pyomo_tipa.search.restriction import improve_windows, tie
from tests.support.search import RULES, all_off, stepped, written_out


@pytest.mark.parametrize("rules", ["none", "switching cost"])
@pytest.mark.parametrize("form", [lambda program: program, written_out])
def test_each_window_sees_the_whole_objective_after_the_changes_before_it(rules, form):
    program = form(stepped(steps=12, rules=RULES[rules])[1])
    rng, implied, predicted = np.random.default_rng(0), find_implied(program), []

    def scramble(part, z):
        z = find_implied(part).settle(part, rng.integers(2, size=len(z)) * 1.0)
        predicted.append(part.objective.value(z))
        return z

    windows = iter([(0, 4), (2, 6), (7, 10), (8, 12)])
    x = improve_windows(program, implied, all_off(program), windows, scramble)
    assert len(predicted) == 4
    assert program.is_feasible(x)
    assert program.objective.value(x) == pytest.approx(predicted[-1])


@pytest.mark.parametrize("written_out_up_to", [0, 1000])
@pytest.mark.parametrize("rules", ["none", "min up", "switches"])
def test_a_tied_point_has_the_value_and_feasibility_of_its_expansion(
    rules, written_out_up_to, monkeypatch
):
    monkeypatch.setattr(restriction, "MAX_WRITTEN_OUT", written_out_up_to)
    _, program = stepped(steps=9, max_active=1, rules=RULES[rules])
    labels = program.stage % 3 * 2 + program.track
    part = tie(program, find_implied(program), all_off(program), labels, program.stage % 3)
    verdicts = set()
    for number in range(64):
        z = np.pad(number >> np.arange(6) & 1, (0, part.program.size - 6)) * 1.0
        z = find_implied(part.program).settle(part.program, z)
        x = part.expand(z)
        assert part.program.objective.value(z) == pytest.approx(program.objective.value(x))
        assert part.program.is_feasible(z) == program.is_feasible(x)
        verdicts.add(program.is_feasible(x))
    assert verdicts == {True, False}
