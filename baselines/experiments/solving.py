"""What the third, fourth and fifth experiments share: the paper's instances, and one solve."""

from baselines.experiments.runner import Record
from baselines.instances import PDES
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.reduction.truncation import reduce_system
from pyomo_tipa.solver.api import solve

NAMES = {"poisson": "Poisson", "convection_diffusion": "Convection-diffusion"}
VARIANTS = {"tipa": "tIPA", "mor-tipa": "MOR-tIPA"}
# The orders that the paper's first experiment chose.
ORDERS = {"poisson": 100, "convection_diffusion": 200}


def instance(case: Record) -> Problem:
    """The target comes from `max_active` sources at random places, drawn from `seed`."""
    return PDES[case["pde"]](**{k: case[k] for k in ("cells", "steps", "max_active", "seed")})


def run_variant(case: Record) -> Record:
    """Solve with `case["options"]` on one core. As in the paper, the reduction is not timed."""
    problem, options, reduction = instance(case), case["options"], None
    if options["variant"] == "mor-tipa" or options.get("newton") == "gmres-reduced":
        reduction = reduce_system(problem.system, order=ORDERS[case["pde"]])
    result = solve(problem, reduction=reduction, threads=1, **options)
    if result.status == "interrupted":
        # The solver took the Ctrl-C, and half a run must not be kept as a result.
        raise KeyboardInterrupt
    return {
        "objective": result.objective,
        "seconds": result.seconds,
        "timed_out": result.status == "time_limit",
        "local_solves": sum(record.local_solves for record in result.history),
        "history": [record._asdict() for record in result.history],
    }


def select(records: list[Record], **wanted: object) -> list[Record]:
    return [r for r in records if all(r[key] == value for key, value in wanted.items())]


def distinct(records: list[Record], key: str) -> list:
    return list(dict.fromkeys(record[key] for record in records))


def caption(record: Record) -> str:
    cells, steps, p_max = record["cells"], record["steps"], record["options"]["p_max"]
    return f"{cells} x {cells} cells, {steps} steps, p_max = {p_max}"
