import dataclasses
import errno
import itertools
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

from pyomo_tipa.cli import solving
from pyomo_tipa.cli.app import Template, app
from pyomo_tipa.files import read_problem, read_result, read_schedule, write_schedule
from pyomo_tipa.problem.rules import MinUp
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.solver import api
from tests.support.edge import CONTROL, MODELS, ROD, SAMPLES, rod, rod_objective, save
from tests.support.host import hold_open, press_ctrl_c

IMPOSSIBLE = ROD + "[[rules]]\nkind = 'on_time'\nleast = 1.5\n"
QUICK = "--no-pictures --threads 1"


@pytest.fixture(autouse=True)
def _workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(Path("rod.toml"), ROD)
    write_schedule("plan.csv", rod(), CONTROL)


def tipa(line, status=0):
    result = CliRunner().invoke(app, line, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def tipa_json(line, status=0):
    return json.loads(tipa(line + " --json", status).stdout, parse_constant=pytest.fail)


def refusal(line, status=2):
    result = tipa(line, status)
    assert result.stdout == ""
    assert len(result.stderr.splitlines()) == 1
    return result.stderr


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def optimum():
    choices = itertools.product([(0, 0), (0, 1), (1, 0)], repeat=4)
    return min(rod_objective(np.array(control)) for control in choices)


def test_solve_finds_the_optimum_and_saves_it_with_pictures():
    result = tipa("solve rod.toml --prove")
    # Implicit Euler is a sixth off in steps this long.
    assert result.stderr.endswith('Set scheme = "exact", and solve again.\n')
    assert len(result.stderr.splitlines()) == 1
    assert "optimal (proven)" in result.stdout
    assert set(contents("output/rod")) == set(solving.NAMES) - {"states.pvd"}
    assert str(Path("output/rod/overview.png")) in result.stdout
    control = read_schedule("output/rod/schedule.csv", rod())
    assert rod_objective(control) == pytest.approx(optimum())
    assert tipa_json("evaluate rod.toml output/rod")["objective"] == pytest.approx(optimum())


def test_the_command_line_outranks_the_file():
    save(Path("rod.toml"), ROD + "[solver]\nseed = 1\neffort = 0.5\nprove = true\ntime_limit = 0\n")
    line = f"solve rod.toml {QUICK} --seed 2 --no-prove -O skip=beam,windows -O time-limit=none"
    expected = Options(seed=2, effort=0.5, threads=1, skip=("beam", "windows"))
    assert Options(**tipa_json(line)["options"]) == expected
    assert set(tipa_json("options")) == set(Options.model_fields)


@pytest.mark.parametrize(
    "start", ["output/rod", "output/rod/result.json", "output/rod/schedule.csv"]
)
def test_a_saved_result_starts_the_next_run_which_goes_beside_it(start):
    first = tipa_json(f"solve rod.toml {QUICK}")
    before = contents("output/rod")
    second = tipa_json(f"solve rod.toml {QUICK} --time-limit 0 --start {start}")
    assert second["control"] == first["control"]
    assert Path(second["files"][0]).parent == Path("output/rod-2")
    assert contents("output/rod") == before


def test_earlier_results_are_replaced_only_on_request_and_inputs_never():
    tipa(f"solve rod.toml {QUICK} -o here")
    save(Path("here/overview.png"), "of the earlier schedule")
    assert "--overwrite" in refusal("solve rod.toml -o here")
    assert "is an input" in refusal("solve rod.toml -o here --overwrite --start here")
    tipa(f"solve rod.toml {QUICK} -o here --overwrite --seed 5")
    assert read_result("here/result.json").options.seed == 5
    assert set(contents("here")) == {"result.json", "schedule.csv", "outputs.csv", "summary.json"}


def test_an_infeasible_problem_ends_with_1_and_spares_the_earlier_result():
    tipa(f"solve rod.toml {QUICK} -o here")
    before = contents("here")
    save(Path("rod.toml"), IMPOSSIBLE)
    document = tipa_json("solve rod.toml -o here --overwrite", 1)
    assert (document["status"], document["control"]) == ("infeasible", None)
    assert (contents("here"), set(contents("here-2"))) == (before, {"result.json"})
    assert "found no schedule" in refusal("evaluate rod.toml here-2")


def test_ctrl_c_saves_the_best_point(monkeypatch):
    pressed = []

    def solve(problem, *, callback, **arguments):
        def press_once(progress):
            if np.isfinite(progress.objective) and not pressed:
                pressed.append(progress.objective)
                signal.raise_signal(signal.SIGINT)

        return api.solve(problem, callback=press_once, **arguments)

    monkeypatch.setattr(solving, "solve", solve)
    shutil.copytree(MODELS, "models")
    assert tipa_json(f"solve models/rooms.toml {QUICK}", 130)["status"] == "interrupted"
    saved = tipa_json("evaluate models/rooms.toml output/rooms")
    assert saved["objective"] <= pressed[0] * (1 + 1e-9)


@pytest.mark.parametrize(
    ("step", "text", "saved"),
    [("write_schedule", ROD, "optimal"), ("find_conflict", IMPOSSIBLE, "infeasible")],
)
def test_ctrl_c_after_the_search_loses_nothing(monkeypatch, step, text, saved):
    usual = getattr(solving, step)
    monkeypatch.setattr(solving, step, lambda *a, **k: (press_ctrl_c(), usual(*a, **k))[1])
    save(Path("rod.toml"), text)
    tipa(f"solve rod.toml {QUICK} -o here", 130)
    assert read_result("here/result.json").status == saved


def test_a_schedule_that_is_open_elsewhere_gets_the_new_one_beside_it(monkeypatch):
    old = save(Path("here/schedule.csv"), "old"), save(Path("here/overview.png"), "old")
    hold_open(monkeypatch, *(path.name for path in old))
    shown = tipa(f"solve rod.toml {QUICK} -o here --overwrite --json")
    document = json.loads(shown.stdout)
    names = {"schedule-2.csv", "outputs.csv", "result.json", "summary.json"}
    assert set(map(Path, document["files"])) == {Path("here", name) for name in names}
    assert read_schedule("here/schedule-2.csv", rod()).tolist() == document["control"]
    assert "The new one is in schedule-2.csv" in shown.stderr
    assert "overview.png is from an earlier run" in shown.stderr
    assert [path.read_text() for path in old] == ["old", "old"]


@pytest.mark.parametrize(
    ("error", "status"),
    [(OSError(errno.ENOSPC, "No space left", "x"), 3), (KeyboardInterrupt, 130)],
)
def test_a_failed_write_damages_nothing(monkeypatch, error, status):
    def fail(*_):
        raise error

    tipa(f"solve rod.toml {QUICK} -o here")
    before = contents("here")
    monkeypatch.setattr(solving, "write_schedule", fail)
    refusal(f"solve rod.toml {QUICK} -o here --overwrite --seed 9", status)
    refusal(f"solve rod.toml {QUICK}", status)
    assert (contents("here"), contents("output")) == (before, {})


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve absent.toml", "absent.toml: No such file"),
        ("solve rod.toml -o plan.csv", "Cannot write into plan.csv"),
        ("solve rod.toml -o plan.csv/below", "Cannot write into"),
        ("solve rod.toml --paraview", "need a mesh"),
        ("solve rod.toml --time-limit -1", "time_limit"),
        ("solve rod.toml -O sede=1", "Did you mean 'seed'"),
        ("solve rod.toml -O seed", "NAME=VALUE"),
        ("solve rod.toml --start rod.toml", "rod.toml"),
        ("solve rod.toml --reduction plan.csv", "plan.csv"),
        ("plot rod.toml plan.csv -o plan.csv --overwrite", "must end in .png"),
        ("plot rod.toml plan.csv --kind progress", "needs a result.json"),
        ("reduce rod.toml --order 1 --tolerance 1", "not both"),
        ("new rod.toml", "exists"),
    ],
)
def test_wrong_input_gets_one_message_before_any_solve(monkeypatch, line, message):
    monkeypatch.setattr(solving, "solve", None)
    assert message in refusal(line)
    assert Path("rod.toml").read_text() == ROD


def test_warnings_go_to_standard_error():
    save(Path("rod.toml"), ROD.replace("left", "Küche").encode("cp1252"))
    result = tipa("check rod.toml --json")
    assert result.stderr.startswith("tipa: warning: rod.toml, line 3")
    assert json.loads(result.stdout)["tracking_cost_all_off"] == pytest.approx(4 * 0.3**2 / 2)


@pytest.mark.parametrize("kind", Template)
def test_every_new_file_is_valid_and_so_is_its_commented_rule(kind):
    shutil.copy(MODELS / "plate.msh", ".")
    tipa(f"new my.toml --kind {kind}")
    assert "valid" in tipa("check my.toml").stdout
    text = Path("my.toml").read_text()
    for key in ("[[rules]]", "kind =", "time ="):
        text = text.replace(f"\n# {key}", f"\n{key}")
    assert [type(rule) for rule in read_problem(save(Path("my.toml"), text)).rules] == [MinUp]


def test_evaluate_names_what_a_schedule_breaks():
    document = tipa_json("evaluate rod.toml plan.csv")
    assert (document["feasible"], document["switches"]) == (True, 4)
    assert document["objective"] == pytest.approx(rod_objective(CONTROL))
    write_schedule("plan.csv", rod(), np.ones((4, 2)))
    assert "max_active" in tipa("evaluate rod.toml plan.csv", 1).stdout


def test_a_saved_reduction_serves_another_target_but_no_other_system():
    assert tipa_json("reduce rod.toml --order 2")["order"] == 2
    line = f"solve rod.toml {QUICK} --reduction output/rod-reduced/reduction.npz"
    save(Path("rod.toml"), ROD.replace("0.3", "0"))
    assert tipa_json(line)["objective"] == 0
    save(Path("rod.toml"), ROD.replace("[0, 2]]", "[0, 3]]"))
    assert "another system" in refusal(line)


def test_plot_writes_each_kind():
    tipa(f"solve rod.toml {QUICK}")
    for kind in ("state", "progress", "animation"):
        [path] = tipa_json(f"plot rod.toml output/rod --kind {kind}")["files"]
        with Image.open(path) as picture:
            assert picture.n_frames == (4 if kind == "animation" else 1)
    tipa("plot rod.toml plan.csv --kind schedule -o a.svg")
    assert "<svg" in Path("a.svg").read_text()
    assert "exists" in refusal("plot rod.toml plan.csv -o a.svg")


def test_compare_has_a_row_for_each_solver_even_a_missing_one():
    document = tipa_json("compare rod.toml -s tipa,highs_miqp -s absent_solver --threads 1")
    rows = {row["solver"]: row for row in document["rows"]}
    assert rows["tipa"]["objective"] == pytest.approx(optimum())
    assert rows["highs_miqp"]["objective"] == pytest.approx(optimum())
    assert rows["absent_solver"]["status"] == "missing"
    assert json.loads(Path(document["files"][0]).read_text())["rows"] == document["rows"]
    first_release = json.loads((SAMPLES / "version_1" / "comparison.json").read_text())
    assert set(first_release) <= set(document)
    assert set(first_release["rows"][0]) <= set(rows["tipa"])


def test_the_mesh_example_solves_within_its_rules():
    shutil.copytree(MODELS, "models")
    tipa(f"solve models/plate.toml {QUICK} --paraview -O effort=0.05")
    control = read_schedule("output/plate/schedule.csv", read_problem("models/plate.toml"))
    assert control.any()
    assert not control[20:30, 0].any()
    assert tipa_json("evaluate models/plate.toml output/plate")["feasible"]
    assert len(contents("output/plate/states")) == 40


def test_chatter_is_pointed_out_unless_a_rule_deals_with_it():
    problem, steps = rod(target=np.zeros((24, 1))), np.arange(24)[:, None]
    assert solving.chatters(problem, (steps + np.arange(2)) % 2)
    assert not solving.chatters(problem, (steps // 2 + np.arange(2)) % 2)
    ruled = dataclasses.replace(problem, rules=[MinUp(0.1)])
    assert not solving.chatters(ruled, (steps + np.arange(2)) % 2)


def test_the_module_runs_and_its_version_loads_no_pictures_or_meshes():
    command = [sys.executable, "-X", "importtime", "-m", "pyomo_tipa", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.startswith("tipa 0.")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"matplotlib", "meshio", "skfem"}
