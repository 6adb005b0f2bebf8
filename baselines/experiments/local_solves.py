"""The third experiment's times at the paper's size, from the same few local solves.

python -m baselines.experiments.local_solves [--size quick|paper]

Nearly all of a printed variant's time goes into local solves from perturbed binary points. Both
variants make the same ones here, on GMRES with the paper's preconditioner and tolerances.
"""

import time
from pathlib import Path

import numpy as np

from baselines.experiments.runner import Experiment, Record, markdown_table
from baselines.experiments.solving import NAMES, ORDERS, VARIANTS, instance
from pyomo_tipa.condensing.condense import condense
from pyomo_tipa.condensing.scaling import in_source_units
from pyomo_tipa.ipm.loop import Penalty, minimize
from pyomo_tipa.ipm.printed_barrier import PrintedBarrier
from pyomo_tipa.penalty.perturbation import Perturbation, neighbours
from pyomo_tipa.penalty.printed import GAMMA, local_solver
from pyomo_tipa.program.formulate import formulate
from pyomo_tipa.reduction.truncation import reduce_system
from pyomo_tipa.runtime.blas import one_blas_thread
from pyomo_tipa.runtime.options import Options
from pyomo_tipa.solver.api import solve


def cases(cells: int, steps: int, solves: int) -> list[Record]:
    size = {"cells": cells, "steps": steps, "max_active": 3, "seed": 0, "solves": solves}
    return [size | {"pde": pde} for pde in NAMES]


@one_blas_thread()
def run(case: Record) -> Record:
    """Processor seconds, which other work on the machine disturbs less than the wall clock's."""
    problem = instance(case)
    reduction = reduce_system(problem.system, order=ORDERS[case["pde"]])
    first = solve(problem, reduction=reduction, variant="mor-tipa", p_max=1)
    assert first.control is not None
    formulation = formulate(problem)
    program = condense(formulation, lambda: False, "condensed").program
    perturb = Perturbation(program, neighbours(program), 1, True, np.random.default_rng(0))
    starts = [perturb(first.control.ravel()) for _ in range(case["solves"])]
    penalty, record = Penalty(first.history[-1].eps, GAMMA), {}
    for variant in VARIANTS:
        options, own = (
            Options(variant=variant, newton="gmres"),
            in_source_units(formulation, reduction),
        )
        searched, newton, _ = local_solver(program, options, own, lambda: False)
        began = time.process_time()
        found = [minimize(searched, newton, PrintedBarrier(), x, penalty) for x in starts]
        record[variant] = {
            "seconds": (time.process_time() - began) / len(starts),
            "gmres": newton.krylov_iterations / sum(one.iterations for one in found),
            "objectives": [program.objective.value(one.point.x) for one in found],
        }
    return record


def report(records: list[Record], path: Path) -> str:
    header = ["Problem", "Seconds a solve: tIPA", "MOR-tIPA", "Ratio"]
    header += ["GMRES iterations a step: tIPA", "MOR-tIPA", "Objectives differ by"]
    rows = []
    for record in records:
        pair = full, reduced = [record[variant] for variant in VARIANTS]
        apart = np.abs(np.divide(reduced["objectives"], full["objectives"]) - 1).max()
        rows.append(
            [
                NAMES[record["pde"]],
                *(f"{one['seconds']:.1f}" for one in pair),
                f"{full['seconds'] / reduced['seconds']:.1f}",
                *(f"{one['gmres']:.0f}" for one in pair),
                f"{apart:.1e}",
            ]
        )
    return markdown_table(header, rows)


SIZES = {"quick": cases(4, 2, 1), "paper": cases(64, 40, 3)}
EXPERIMENT = Experiment("local-solves", SIZES, run, report)

if __name__ == "__main__":
    EXPERIMENT.main()
