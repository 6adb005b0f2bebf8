"""What a command shows: its answer on standard output, and all else on standard error."""

import logging
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import typer
from rich.cells import cell_len, set_cell_size

from pyomo_tipa.errors import InputError, TipaError, UnsupportedModelError
from pyomo_tipa.problem.timing import seconds_in, suiting_unit
from pyomo_tipa.runtime.notices import on_compiling


class Exit(IntEnum):
    """The exit statuses. Typer gives 2 for a wrong command line, too."""

    DONE = 0
    NOT_FEASIBLE = 1
    BAD_INPUT = 2
    CANNOT_FINISH = 3
    INTERRUPTED = 130


class Outputs(NamedTuple):
    """The choices that all commands with result files share."""

    path: Path | None
    overwrite: bool
    as_json: bool


class _Warnings(logging.Handler):
    """Shows each warning once, though a table may be read for many keys."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() in self._shown:
            return
        self._shown.add(record.getMessage())
        # Looked up each time: the progress line swaps the stream to keep itself at the bottom.
        print(f"tipa: warning: {record.getMessage()}", file=sys.stderr)


def run(command: Callable[[], Exit]) -> None:
    """Run a command with warnings shown, and end with its status or with one message."""
    from pyomo_tipa.files.atomic import noting_diversions

    handler = _Warnings()
    logger = logging.getLogger("pyomo_tipa")
    logger.addHandler(handler)
    try:
        with noting_diversions():
            status = command()
    except (InputError, UnsupportedModelError) as error:
        status = _fail(error, Exit.BAD_INPUT)
    except TipaError as error:
        status = _fail(error, Exit.CANNOT_FINISH)
    except BrokenPipeError:
        # The reader has seen enough, and Typer ends quietly.
        raise
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else error
        status = _fail(message, Exit.CANNOT_FINISH)
    except MemoryError:
        status = _fail("Out of memory. Use fewer steps or a coarser mesh.", Exit.CANNOT_FINISH)
    except KeyboardInterrupt:
        status = _fail("Interrupted.", Exit.INTERRUPTED)
    finally:
        logger.removeHandler(handler)
    raise typer.Exit(status)


def _fail(message: object, status: Exit) -> Exit:
    print(f"tipa: error: {message}", file=sys.stderr)
    return status


def answer(as_json: bool, document: Mapping[str, Any], lines: Mapping[str, object]) -> None:
    """Print `document` for programs, or `lines` in two columns for people."""
    from pyomo_tipa.files.results import to_json

    document, lines = _as_written(document), _as_written(lines)
    if as_json:
        print(to_json(document), end="")
        return
    width = max(map(len, lines)) + 2
    for name, value in lines.items():
        for index, line in enumerate(value if isinstance(value, list) else [value]):
            print(f"{'' if index else name:<{width}}{line}")


def _as_written(entries: Mapping[str, Any]) -> Mapping[str, Any]:
    """With the files that were kept beside one in use, in the place of that."""
    from pyomo_tipa.files.atomic import written_to

    if (meant := entries.get("files")) is None:
        return entries
    paths = map(Path, meant if isinstance(meant, list) else [meant])
    return {**entries, "files": [str(path) for path in map(written_to, paths) if path]}


def number(value: float | None) -> str:
    return f"{value:.6g}" if value is not None and math.isfinite(value) else "none"


def percent(share: float | None) -> str:
    return (
        f"{round(100 * share, 6):.3g} %" if share is not None and math.isfinite(share) else "none"
    )


def duration(time: float, unit: str | None, on_clock: bool) -> str:
    """A time in a unit that suits it, if the problem's is stated or it runs `on_clock`."""
    if (unit is None and not on_clock) or not math.isfinite(time) or not time:
        return f"{time:.4g}"
    seconds = time * seconds_in(unit)
    name = suiting_unit(abs(seconds))
    return f"{seconds / seconds_in(name):.3g} {name}"


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table."""
    widths = [max(map(cell_len, column)) + 2 for column in zip(*rows, strict=True)]
    return ["".join(map(set_cell_size, row, widths)).rstrip() for row in rows]


@contextmanager
def progress(text: str) -> Iterator[Callable[[str], None]]:
    """A line with a spinner and the time, on a terminal only. Yields a way to change its text.

    While kernels are compiled, the line says so.
    """
    if not sys.stderr.isatty():
        yield lambda text: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as line:
        task = line.add_task(text, total=None)

        def tell(new: str) -> None:
            nonlocal text
            text = new
            line.update(task, description=text)

        with on_compiling(
            lambda notice: line.update(task, description=notice or text, refresh=True)
        ):
            yield tell
