"""The mould, the house and the channel in models/, each checked by plain means."""

import csv
import shutil
from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm

import pyomo_tipa as tipa
from pyomo_tipa import files
from tests.support.edge import MODELS

JOBS = ("house", "mould", "channel")
SUBSTEPS = 20


@cache
def solved(job):
    problem = files.read_problem(MODELS / f"{job}.toml")
    return problem, tipa.solve(problem, threads=1, effort=0.02, skip=["tree", "windows"]).control


@pytest.fixture(scope="module")
def finely(tmp_path_factory):
    """The job's file in substeps, so that its tables vary within a step, and its states from 0."""
    folder = shutil.copytree(MODELS, tmp_path_factory.mktemp("jobs") / "models")

    @cache
    def simulate(job):
        (problem, control), path = solved(job), folder / f"{job}.toml"
        coarse = f"steps = {problem.steps}\nstep = {problem.time_step:g}"
        fine = f"steps = {SUBSTEPS * problem.steps}\nstep = {problem.time_step / SUBSTEPS}"
        path.write_text(path.read_text("utf-8").replace(coarse, fine), "utf-8")
        fine = files.read_problem(path)
        mass, stiffness = fine.system.mass.toarray(), fine.system.stiffness.toarray()
        decay = expm(-fine.time_step * np.linalg.solve(mass, stiffness))
        loads = np.repeat(control, SUBSTEPS, axis=0) @ fine.system.load.T + fine.forcing
        states = [fine.initial_state]
        for steady in np.linalg.solve(stiffness, loads.T).T:
            states.append(steady + decay @ (states[-1] - steady))
        return fine, np.array(states)

    return simulate


def column(path, index):
    with (MODELS / path).open(encoding="utf-8") as table:
        return np.array([float(row[index]) for row in list(csv.reader(table))[1:]])


@pytest.mark.parametrize("job", JOBS)
def test_twenty_substeps_agree_with_the_reported_temperatures(job, finely):
    (problem, control), (fine, states) = solved(job), finely(job)
    outputs = states[1:] @ fine.system.observation.T
    outputs = (outputs + (0 if fine.output_offset is None else fine.output_offset))[19::SUBSTEPS]
    reported = tipa.predict(problem, control)
    for name, rows in problem.named_outputs.items():
        highest = reported.get(f"{name} (max)", reported[name])
        assert abs(highest - outputs[:, rows].max(axis=1)).max() < 0.1
        assert abs(reported[name] - outputs[:, rows] @ problem.shares(rows)).max() < 0.1


@pytest.mark.parametrize("job", JOBS)
def test_the_schedule_beats_a_tuned_thermostat(job):
    problem, control = solved(job)
    ours, theirs = (tipa.summarize(problem, u) for u in (control, tipa.thermostat(problem)))
    assert ours.violations == theirs.violations == ()
    assert ours.objective < theirs.objective
    assert theirs.objective < tipa.evaluate(problem, 0 * control).objective / 4


def joules(job):
    return 3.6e6 * tipa.summarize(*solved(job)).energy_kwh


def test_the_houses_energy_balance_closes(finely):
    states, hours = finely("house")[1], np.linspace(0, 24, 96 * SUBSTEPS + 1)
    outside, sun = (np.interp(hours, range(25), column("house/day.csv", k)) for k in (1, 2))
    lost = (states - outside[:, None]) @ [35, 20, 20, 30, 20, 20] - 4.5 * sun
    stored = (states[-1] - states[0]) @ [3e6, 2e6, 2e6, 9e6, 5e6, 5e6]
    assert stored + np.trapezoid(lost, 3600 * hours) == pytest.approx(joules("house"), rel=1e-4)


class Field:
    """Integrals of a job's temperature, from the corners of its triangles and edges."""

    def __init__(self, job, fine, states):
        self.mesh, self.step = files.read_mesh(MODELS / job / f"{job}.msh"), fine.time_step
        at = fine.geometry.at_nodes
        self.values = np.array([at(state, max(t - 1, 0)) for t, state in enumerate(states)])

    def rise(self, region):
        cells = self.mesh.cells[self.mesh.regions[region]]
        sides = self.mesh.points[cells[:, 1:]] - self.mesh.points[cells[:, :1]]
        return (
            abs(np.linalg.det(sides)) / 2 @ (self.values[-1] - self.values[0])[cells].mean(axis=1)
        )

    def above(self, level, boundary):
        """Over the boundary and over time."""
        edges = self.mesh.boundaries[boundary]
        lengths = np.linalg.norm(np.subtract(*self.mesh.points[edges.T]), axis=1)
        return np.trapezoid((self.values[:, edges].mean(axis=2) - level) @ lengths, dx=self.step)


def test_the_moulds_energy_balance_closes(finely):
    field = Field("mould", *finely("mould"))
    capacities = {"block": 7800 * 470, "insert": 2800 * 900, "heaters": 5000 * 700}
    stored = sum(capacity * field.rise(region) for region, capacity in capacities.items())
    lost = 12 * field.above(20, "air") + 40 * field.above(20, "platen")
    assert 0.2 * (stored + lost) == pytest.approx(joules("mould"), rel=1e-4)


def test_the_channels_energy_balance_closes(finely):
    field = Field("channel", *finely("channel"))
    stored = 4.18e6 * sum(map(field.rise, field.mesh.regions))
    carried = 4.18e6 * 0.05 * (field.above(0, "outlet") - field.above(0, "inlet"))
    lost = 10 * field.above(20, "walls")
    assert 0.01 * (stored + carried + lost) == pytest.approx(joules("channel"), rel=2e-3)
