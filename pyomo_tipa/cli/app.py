"""The commands' arguments and help. Their work is imported late, so that help is quick."""

import io
import sys
from enum import StrEnum
from importlib.metadata import version as installed_version
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from pyomo_tipa.cli.terminal import Outputs, run

app = typer.Typer(
    name="tipa",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 done, 1 no feasible schedule, 2 wrong input, "
    "3 could not finish, 130 interrupted.",
)


class Template(StrEnum):
    POISSON = "poisson"
    CONVECTION_DIFFUSION = "convection_diffusion"
    MESH = "mesh"
    MATRICES = "matrices"


class Picture(StrEnum):
    OVERVIEW = "overview"
    OUTPUTS = "outputs"
    SCHEDULE = "schedule"
    STATE = "state"
    PROGRESS = "progress"
    ANIMATION = "animation"
    PARAVIEW = "paraview"


class Afterwards(StrEnum):
    HOLD = "hold"
    REPEAT = "repeat"
    STOP = "stop"


File = Annotated[Path, Argument(metavar="FILE", help="A problem file (TOML).")]
Schedule = Annotated[
    Path, Argument(metavar="SCHEDULE", help="A schedule (CSV), a result (JSON) or their folder.")
]
Json = Annotated[bool, Option("--json", help="Print the answer as JSON.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what an earlier run wrote.")]
Folder = Annotated[
    Path | None,
    Option("--output", "-o", metavar="FOLDER", help="Where to write. Default: new, in output/."),
]
TimeLimit = Annotated[float | None, Option(metavar="SECONDS", help="Stop with the best so far.")]
Seed = Annotated[int | None, Option(metavar="N", help="Seed of all random choices.")]
Threads = Annotated[int | None, Option(metavar="N", help="Cores to use. Default: all.")]
Checks = Annotated[bool, Option(help="Simulate in finer steps, and compare with a thermostat.")]
Settings = Annotated[
    list[str] | None,
    Option("--option", "-O", metavar="NAME=VALUE", help="Any option that 'tipa options' lists."),
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tipa {installed_version('pyomo-tipa')}")
        raise typer.Exit


@app.callback()
def tipa(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Switch sources on and off so that a PDE's state follows a target.

    Start with 'tipa new my.toml', then 'tipa solve my.toml'.
    """


@app.command()
def new(
    file: Annotated[Path, Argument(metavar="FILE", help="The problem file to create.")],
    kind: Annotated[Template, Option(help="What describes the system.")] = Template.POISSON,
    as_json: Json = False,
) -> None:
    """Start a commented problem file."""
    from pyomo_tipa.cli.inspecting import start_file

    run(lambda: start_file(file, kind, as_json))


@app.command()
def check(file: File, as_json: Json = False) -> None:
    """Read a problem file and describe it, without solving."""
    from pyomo_tipa.cli.inspecting import check_file

    run(lambda: check_file(file, as_json))


@app.command()
def solve(
    file: File,
    time_limit: TimeLimit = None,
    seed: Seed = None,
    threads: Threads = None,
    prove: Annotated[
        bool | None, Option("--prove/--no-prove", help="Spend the time left on the lower bound.")
    ] = None,
    settings: Settings = None,
    start: Annotated[
        Path | None, Option(metavar="SCHEDULE", help="Start from a schedule, result or folder.")
    ] = None,
    reduction: Annotated[
        Path | None, Option(metavar="NPZ", help="Use a model saved by 'tipa reduce'.")
    ] = None,
    output: Folder = None,
    overwrite: Overwrite = False,
    pictures: Annotated[bool, Option(help="Draw the outputs, overview and progress.")] = True,
    checks: Checks = True,
    least_violating: Annotated[
        bool,
        Option("--least-violating", help="If no schedule is feasible, save the nearest one."),
    ] = False,
    paraview: Annotated[bool, Option("--paraview", help="Write the states for ParaView.")] = False,
    as_json: Json = False,
) -> None:
    """Find a schedule, and save it with a summary and pictures.

    Ctrl-C stops the search and saves the best schedule so far. Options given here outrank
    those in the file.
    """
    from pyomo_tipa.cli.solving import Extras, solve_file

    flags = {"time_limit": time_limit, "seed": seed, "threads": threads, "prove": prove}
    outputs = Outputs(output, overwrite, as_json)
    run(
        lambda: solve_file(
            file,
            flags,
            settings or [],
            outputs,
            start=start,
            reduction=reduction,
            extras=Extras(pictures, paraview, checks, least_violating),
        )
    )


@app.command()
def evaluate(file: File, schedule: Schedule, checks: Checks = False, as_json: Json = False) -> None:
    """Give a schedule's objective and summary, and the rules that it breaks."""
    from pyomo_tipa.cli.inspecting import evaluate_schedule

    run(lambda: evaluate_schedule(file, schedule, checks, as_json))


@app.command()
def plot(
    file: File,
    schedule: Schedule,
    kind: Annotated[Picture, Option(help="What to draw.")] = Picture.OVERVIEW,
    step: Annotated[int, Option(metavar="N", help="The step shown, from 0; -1 is the last.")] = -1,
    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", metavar="PATH", help="Its suffix sets the format: .png, .svg, ..."
        ),
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Draw a schedule and its states, or write them for ParaView."""
    from pyomo_tipa.cli.drawing import draw

    run(lambda: draw(file, schedule, kind, step, Outputs(output, overwrite, as_json)))


@app.command()
def reduce(
    file: File,
    order: Annotated[int | None, Option(metavar="N", help="The number of states to keep.")] = None,
    tolerance: Annotated[
        float | None, Option(metavar="X", help="Choose the order by this tolerance instead.")
    ] = None,
    output: Folder = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Save a reduced model, and draw its Hankel singular values."""
    from pyomo_tipa.cli.reducing import reduce_file

    run(lambda: reduce_file(file, order, tolerance, Outputs(output, overwrite, as_json)))


@app.command()
def compare(
    file: File,
    solvers: Annotated[
        list[str] | None,
        Option("--solver", "-s", metavar="NAME", help="Repeat it, or list names with commas."),
    ] = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="For each solver. Default: the file's, or 10.")
    ] = None,
    seed: Seed = None,
    threads: Threads = None,
    settings: Settings = None,
    output: Folder = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Run several solvers on one problem, for a table and a plot."""
    from pyomo_tipa.cli.comparing import compare_file

    flags = {"time_limit": time_limit, "seed": seed, "threads": threads}
    run(
        lambda: compare_file(
            file, solvers, flags, settings or [], Outputs(output, overwrite, as_json)
        )
    )


@app.command()
def simulate(
    file: File,
    ahead: Annotated[int, Option(metavar="N", help="The steps that are planned each time.")] = 8,
    deadline: Annotated[float | None, Option(metavar="SECONDS", help="For each step.")] = None,
    afterwards: Annotated[
        Afterwards, Option(help="What is expected after the last step.")
    ] = Afterwards.HOLD,
    noise: Annotated[float, Option(metavar="X", help="A reading's standard deviation.")] = 0.0,
    missing: Annotated[float, Option(metavar="SHARE", help="Of readings that are lost.")] = 0.0,
    disturbance: Annotated[
        float, Option(metavar="SHARE", help="Of each source: a random load in each step.")
    ] = 0.0,
    mismatch: Annotated[
        float, Option(metavar="SHARE", help="The plant's sources are weaker and its mass larger.")
    ] = 0.0,
    plant: Annotated[
        Path | None, Option(metavar="FILE", help="A problem file with the plant's dynamics.")
    ] = None,
    states: Annotated[bool, Option("--states", help="Measure the state, not outputs.")] = False,
    seed: Seed = None,
    settings: Settings = None,
    output: Folder = None,
    overwrite: Overwrite = False,
    pictures: Annotated[bool, Option(help="Draw the loop.")] = True,
    as_json: Json = False,
) -> None:
    """Run a controller in closed loop, beside a thermostat.

    The solver's options are for the whole plan that the controller starts from.
    """
    from pyomo_tipa.cli.simulating import World, simulate_file

    arguments = {"ahead": ahead, "deadline": deadline, "afterwards": afterwards.value}
    world = World(noise, missing, disturbance, mismatch, plant, states)
    outputs = Outputs(output, overwrite, as_json)
    run(
        lambda: simulate_file(
            file, arguments, world, outputs, seed=seed, settings=settings or [], pictures=pictures
        )
    )


@app.command()
def options(as_json: Json = False) -> None:
    """List the solver's options.

    Set them with --option, or in a file's [solver] table.
    """
    from pyomo_tipa.cli.settings import list_options

    run(lambda: list_options(as_json))


def main() -> None:
    # A name that the terminal's code page lacks must not cost the answer.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="tipa")
