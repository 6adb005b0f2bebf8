"""The outcome of a comparison, as data and as text."""

from dataclasses import dataclass

from pyomo_tipa.arrays import Floats

HEADER = ("solver", "model", "status", "objective", "bound", "gap", "seconds", "note")
NUMBERS = range(3, 7)


@dataclass(frozen=True, eq=False, kw_only=True)
class Row:
    """How one solver did. A number is None where there is none.

    Attributes:
        formulation: What the solver was given: "full", "reduced", "condensed" or "given".
        status: With a point, "optimal" or "feasible". Without one, "infeasible", "unbounded",
            "no solution", "rejected", "missing", "failed" or "skipped".
        objective: Of the solver's point on the full model, where it was found feasible.
        bound: The solver's bound, if that holds for the full model.
        seconds: Wall time of the call to `solve`.
        trace: (seconds, objective) of each gain that is known.
        control: (steps, sources), if the subject was a `Problem`.
    """

    solver: str
    formulation: str
    status: str
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    seconds: float | None = None
    note: str = ""
    trace: tuple[tuple[float, float], ...] = ()
    control: Floats | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    """One row for each solver, in the order given. `str` gives the table."""

    rows: tuple[Row, ...]

    def __getitem__(self, solver: str) -> Row:
        return {row.solver: row for row in self.rows}[solver]

    def cells(self) -> list[tuple[str, ...]]:
        """The header, then each row, as text."""
        return [HEADER, *map(_cells, self.rows)]

    def __str__(self) -> str:
        cells = self.cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        formats = [f"{{:{'>' if i in NUMBERS else '<'}{w}}}" for i, w in enumerate(widths)]
        return "\n".join("  ".join(formats).format(*line).rstrip() for line in cells)


def _cells(row: Row) -> tuple[str, ...]:
    numbers = (row.objective, ".6g"), (row.bound, ".6g"), (row.gap, ".1%"), (row.seconds, ".2f")
    shown = ("-" if number is None else format(number, style) for number, style in numbers)
    return (row.solver, row.formulation, row.status, *shown, row.note)
