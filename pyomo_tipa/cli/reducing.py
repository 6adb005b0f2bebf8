"""The reduce command."""

from pathlib import Path

from pyomo_tipa.cli.drawing import save_figure
from pyomo_tipa.cli.places import result_folder
from pyomo_tipa.cli.terminal import Exit, Outputs, answer, number, progress
from pyomo_tipa.files.atomic import staged
from pyomo_tipa.files.problem_file import load_problem_file
from pyomo_tipa.files.reductions import write_reduction
from pyomo_tipa.plots import plot_hankel
from pyomo_tipa.problem.problem import require_linear
from pyomo_tipa.reduction.truncation import NOT_REDUCIBLE, reduce_system

NAMES = REDUCTION_NAME, PICTURE_NAME = "reduction.npz", "hankel.png"


def reduce_file(file: Path, order: int | None, tolerance: float | None, outputs: Outputs) -> Exit:
    with progress(f"Reducing {file}"):
        problem, _, inputs = load_problem_file(file)
        with result_folder(outputs, f"{file.stem}-reduced", NAMES, inputs) as folder:
            require_linear(problem, *NOT_REDUCIBLE)
            reduction = reduce_system(problem.system, order=order, tolerance=tolerance)
            values = reduction.hankel_singular_values
            with staged(folder) as scratch:
                write_reduction(scratch / REDUCTION_NAME, reduction, problem.system)
                save_figure(scratch / PICTURE_NAME, plot_hankel(values, order=reduction.order))
    written = [str(folder / name) for name in NAMES]
    document = {
        "states": problem.system.states,
        "order": reduction.order,
        "error_bound": reduction.error_bound,
        "hankel_singular_values": values,
        "files": written,
    }
    lines = {
        "order": f"{reduction.order:,} of {problem.system.states:,} states",
        "error bound": number(reduction.error_bound),
        "files": written,
    }
    answer(outputs.as_json, document, lines)
    return Exit.DONE
