"""The progress table of `tee=True` and `logfile=`."""

import math
from collections.abc import Sequence
from typing import TextIO

from pyomo_tipa.program.formulation import Formulation
from pyomo_tipa.program.tracker import Progress
from pyomo_tipa.solver.result import Report, relative_gap

# A stage may gain hundreds of times a second, and nobody reads that.
SECONDS_BETWEEN_ROWS = 0.25
ROW = "{:>9}  {:<12}{:>16}{:>16}{:>10}"


class Log:
    """Writes lines to all streams as they come, and keeps them."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        self._streams = streams
        self._shown: Progress | None = None
        self._held: Progress | None = None
        self.text = ""

    def write(self, line: str) -> None:
        self.text += line + "\n"
        for stream in self._streams:
            stream.write(line + "\n")
            stream.flush()

    def begin(self, solver: str, formulation: Formulation) -> None:
        self.write(
            f"{solver}: {len(formulation.lower):,} variables ({formulation.integer.sum():,} "
            f"integer), {len(formulation.row_lower):,} rows"
        )
        for plant in formulation.plants:
            system = plant.problem.system
            self.write(
                f"control block: {system.states:,} states, {plant.problem.steps:,} steps, "
                f"{system.sources:,} sources, read as matrices"
            )
        self.write(ROW.format("seconds", "stage", "objective", "bound", "gap"))

    def progress(self, progress: Progress) -> None:
        shown = self._shown
        if shown is not None and shown.stage == progress.stage:
            self._held = progress
            if progress.seconds >= shown.seconds + SECONDS_BETWEEN_ROWS:
                self._flush()
        else:
            self._flush()
            self._row(progress)

    def notice(self, text: str | None) -> None:
        if text is not None:
            self._flush()
            self.write(text)

    def end(self, report: Report) -> None:
        self._flush()
        self.write(
            f"{report.status} after {report.seconds:.2f} s: objective {_number(report.objective)}, "
            f"bound {_number(report.bound)}, gap {_percent(report.gap)}"
        )
        if report.estimate is not None:
            self.write(f"estimate {_number(report.estimate)}: a local relaxed value, and no bound")

    def _flush(self) -> None:
        if self._held is not None:
            self._row(self._held)

    def _row(self, progress: Progress) -> None:
        self._shown, self._held = progress, None
        seconds, stage, objective, bound = progress
        gap = relative_gap(objective, bound)
        numbers = (_number(objective), _number(bound), _percent(gap))
        self.write(ROW.format(f"{seconds:.2f}", stage, *numbers))


def timing_table(report: Report) -> str:
    rows = [*report.timings.items(), ("in all", report.seconds)]
    return "".join(f"{seconds:9.2f} seconds {stage}\n" for stage, seconds in rows)


def _number(value: float) -> str:
    return f"{value:.7e}" if math.isfinite(value) else "-"


def _percent(gap: float) -> str:
    return f"{gap:.2%}" if gap < 10 else "-"
