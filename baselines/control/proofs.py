"""Each step of a controller with few sources, proven by it, by DAQP and by SCIP.

python -m baselines.control.proofs [--size quick|paper]

The peers get the very program that the controller solves: condensed, with the cost to go, scaled
to order one, and with the last plan as a start. All are timed from that program to the
proof. DAQP is set up once, as long as only the linear term and the sides change.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import pyomo_tipa as tipa
from baselines.control.plants import disturbed
from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.instances import PDES
from pyomo_tipa.control.loop import closed_loop
from pyomo_tipa.control.planning.proof import Proof
from pyomo_tipa.control.planning.window import Window
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.clock import Clock

AHEAD, GAP, SCIP_SECONDS = 8, 1e-6, 5.0
# DAQP's codes for a binary variable and for a proof.
BINARY, SOLVED = 16, 1


def run(case: Record) -> Record:
    given = {key: case[key] for key in ("cells", "steps", "max_active", "seed")}
    problem = PDES[case["pde"]](source_grid=tuple(case["grid"]), **given)
    if case["min_up"]:
        problem = replace(problem, rules=[tipa.MinUp(case["min_up"] * problem.time_step)])
    searches, decisions, spent = [], [], [0.0]
    prepare, search = Proof.__init__, Proof.search

    def timed(method: Callable, *arguments: object) -> object:
        began = time.perf_counter()
        result = method(*arguments)
        spent[-1] += time.perf_counter() - began
        return result

    def recording(proof: Proof, *arguments: object) -> object:
        searches.append((proof, *arguments[:3]))
        return timed(search, proof, *arguments)

    with threadpool_limits(1):
        controller = tipa.Controller(problem, AHEAD, threads=1, time_limit=1)
        with patch.multiple(
            Proof, search=recording, __init__=lambda *given: timed(prepare, *given)
        ):
            for decision, _ in closed_loop(controller, disturbed(problem, case["seed"]), None):
                decisions.append(decision)
                spent.append(0.0)
        ours = [
            [seconds, d.objective, d.status == "optimal", d.seconds]
            for seconds, d in zip(spent, decisions, strict=False)
        ]
        programs = [
            (Window(*proof._given).tracker(value, gradient, starts, Clock()).exact, starts[0])
            for proof, value, gradient, starts in searches
        ]
        every = case["scip_every"]
        return {
            "tipa": ours,
            "daqp": by_daqp(programs) if find_spec("daqp") else None,
            "scip": [by_scip(*one) for one in programs[::every]]
            if find_spec("pyscipopt")
            else None,
        }


def by_daqp(programs: list[tuple[Program, np.ndarray]]) -> list[list[float]]:
    import daqp

    results, model, last = [], None, None
    for program, start in programs:
        objective, size = program.objective.dense(), program.size
        scale, rows = 1 / objective.hessian.diagonal().mean(), program.rows.toarray()
        hessian, linear = scale * objective.hessian, scale * objective.linear
        upper = np.r_[program.upper, program.row_upper]
        lower = np.r_[program.lower, program.row_lower].clip(-1e30)
        sense = np.r_[np.full(size, BINARY), np.zeros(len(rows))].astype(np.int32)
        same = last is not None and np.array_equal(rows, last)
        began = time.perf_counter()
        if same:
            model.update(f=linear, bupper=upper, blower=lower, sense=sense)
        else:
            model, last = daqp.Model(), rows
            model.setup(hessian, linear, rows, upper, lower, sense, primal_start=start.copy())
            model.settings = {"iter_limit": 10**9}
        x, _, flag, _ = model.solve()
        seconds = time.perf_counter() - began
        results.append([seconds, objective.value(np.round(x)), flag == SOLVED])
    return results


def by_scip(program: Program, start: np.ndarray) -> list[float]:
    """As a sum of squares, on which SCIP is faster than on the products of binaries."""
    from pyscipopt import Model, quicksum

    objective, model = program.objective.dense(), Model()
    scale = 1 / abs(objective.value(start))
    values, vectors = np.linalg.eigh(scale * objective.hessian)
    root = np.sqrt(values.clip(0))[:, None] * vectors.T
    center = np.linalg.lstsq(root.T, -scale * objective.linear, rcond=1e-7)[0]
    rest = scale * objective.linear + root.T @ center
    x = [model.addVar(vtype="B") for _ in range(program.size)]
    errors, squares = ([model.addVar(lb=low) for _ in x] for low in (None, 0))
    for row, level, error, square in zip(root, center, errors, squares, strict=True):
        model.addCons(quicksum(a * v for a, v in zip(row, x, strict=True)) - level == error)
        model.addCons(error * error <= square)
    for row, side in zip(program.rows.toarray(), program.row_upper, strict=True):
        model.addCons(quicksum(a * v for a, v in zip(row, x, strict=True) if a) <= side)
    constant = scale * objective.constant - center @ center / 2
    linear = quicksum(a * v for a, v in zip(rest, x, strict=True))
    model.setObjective(quicksum(squares) / 2 + linear + constant)
    first, missed = model.createSol(), root @ start - center
    for variable, value in zip(
        [*x, *errors, *squares], np.r_[start, missed, missed**2], strict=True
    ):
        first[variable] = value
    model.addSol(first)
    model.hideOutput()
    model.setParams({"limits/gap": GAP, "limits/time": SCIP_SECONDS})
    began = time.perf_counter()
    model.optimize()
    seconds = time.perf_counter() - began
    found = np.round([model.getVal(v) for v in x])
    return [seconds, objective.value(found), model.getStatus() in ("optimal", "gaplimit")]


def report(records: list[Record], figure: Path) -> str:
    rows = []
    for record in records:
        ours = np.array(record["tipa"])
        name = f"{record['pde']}, {AHEAD * np.prod(record['grid'])} binaries"
        row = [
            name + ", `MinUp`" * bool(record["min_up"]),
            f"{ours[:, 2].sum():.0f} of {len(ours)}",
        ]
        row += [f"{1e3 * median(ours[:, k]):.2f} ms" for k in (3, 0)]
        for peer, every in (("daqp", 1), ("scip", record["scip_every"])):
            row += _against(ours[::every], record[peer])
        rows.append(row)
    peers = (f"{peer}: {what}" for peer in ("DAQP", "SCIP") for what in ("time", "faster in"))
    table = markdown_table(["Case", "Proven", "Step", "Proof", *peers], rows)
    better = sum(
        theirs[1] < own[1] - GAP * abs(own[1])
        for record in records
        for peer, every in (("daqp", 1), ("scip", record["scip_every"]))
        for own, theirs in zip(record["tipa"][::every], record[peer] or (), strict=False)
    )
    return f"{table}\n\nSteps in which a peer found a better plan: {better}."


def _against(ours: np.ndarray, peer: list[list[float]] | None) -> list[str]:
    """The median of the peer's time over ours, and the steps that it proved sooner."""
    if peer is None:
        return ["not installed", ""]
    theirs = np.array(peer)
    sooner = (theirs[:, 0] < ours[:, 0]) & (theirs[:, 2] > 0)
    return [f"{median(theirs[:, 0] / ours[:, 0]):,.1f} x", f"{sooner.sum()} of {len(theirs)}"]


def cases(size: Record, seed: int) -> list[Record]:
    shapes = [([2, 2], 2, 0), ([5, 1], 3, 0), ([5, 1], 3, 3)]
    return [
        {"pde": pde, "grid": grid, "max_active": active, "min_up": dwell, "seed": seed + k} | size
        for k, (pde, (grid, active, dwell)) in enumerate((p, s) for p in PDES for s in shapes)
    ]


SIZES = {
    "quick": cases({"cells": 8, "steps": 3, "scip_every": 3}, 5000)[:1],
    "paper": cases({"cells": 64, "steps": 40, "scip_every": 8}, 100),
}
BENCHMARK = Experiment("control-proofs", SIZES, run, report)

if __name__ == "__main__":
    BENCHMARK.main()
