"""A search of one variable, which loads or compiles the kernels."""

from functools import cache

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.program.objective import DenseObjective
from pyomo_tipa.program.program import Program
from pyomo_tipa.runtime.clock import Clock
from pyomo_tipa.runtime.compiling import load_kernels
from pyomo_tipa.search.annealing import kernel as annealing_kernel
from pyomo_tipa.search.beam import kernel as beam_kernel
from pyomo_tipa.search.neighbourhoods import annealed, fresh_beam
from pyomo_tipa.search.relaxation import Relaxed
from pyomo_tipa.search.tasks import Shared, Task, run_task


def warm_up(clock: Clock) -> None:
    load_kernels("the search", [beam_kernel.decide, annealing_kernel.anneal], _run_once, clock)


def toy_program() -> Program:
    """One binary under one row."""
    one, first = np.ones(1), np.zeros(1, dtype=int)
    return Program(
        objective=DenseObjective(np.eye(1), -one, 0.0),
        rows=sp.csr_array(np.eye(1)),
        row_lower=-one,
        row_upper=one,
        lower=0 * one,
        upper=one,
        integer=one > 0,
        stage=first,
        track=first,
    )


@cache
def _run_once() -> None:
    program, one = toy_program(), np.ones(1)
    relaxed = Relaxed(one, 0 * one, one > 0, iterations=0)
    for neighbourhood in (fresh_beam, annealed):
        task = Task(neighbourhood, one, relaxed, one > 0, 1.0, 0.1, (), (0, 0))
        run_task(Shared(program), task, Clock())
