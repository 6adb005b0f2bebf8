"""Tables as people save them: finding the separator, the header and a column by its name."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError, LimitError, TipaError, unknown_name
from pyomo_tipa.files.tables.clock import parse_stamp
from pyomo_tipa.files.tables.numbers import SWITCHES, Number, evident_mark, parse_number, tidy
from pyomo_tipa.files.tables.workbook import Row, is_workbook, read_sheets
from pyomo_tipa.files.text import MIB, PathLike, plain, read_text, shown

MOST_BYTES = 64 * MIB
# Each cell is a Python string while it is read, at some 60 bytes.
MOST_CELLS = 10_000_000
# Titles, notes and a logger's preamble fit in this many rows above the header.
MOST_TITLE_ROWS = 100
# In order of preference: a comma may be a decimal mark, and a space part of a name.
SEPARATORS = "\t;|, "
HINT_WEIGHT = 1 / 16
WITH_UNIT = re.compile(r"(.*\S)\s*+[(\[]([^()\[\]]*)[)\]]", re.DOTALL)


@dataclass(frozen=True)
class Table:
    """A file's cells. Each row comes with its line, and is as long as the header."""

    path: PathLike
    header: list[str]
    rows: list[Row]
    separator: str
    units: list[str] | None = None

    def find(self, name: str) -> int | None:
        """The column of that name, letter for letter or else up to case and spacing."""
        for spell in (str, plain):
            found = [k for k, cell in enumerate(self.header) if spell(cell) == spell(name)]
            if len(found) > 1:
                raise InputError(f"{self.path}: {len(found)} columns are named {name!r}.")
            if found:
                return found[0]
        return None

    def column(self, name: str) -> int:
        if (index := self.find(name)) is None:
            raise InputError(f"{self.path}: {unknown_name('column', name, self.header[:30])}")
        return index

    def place(self, row: int, column: int) -> str:
        return f"{self.path}, line {self.rows[row][0]}, column {shown(self.header[column])}"

    def numbers(
        self, columns: Sequence[int], decimal: str | None = None, *, switches: Sequence[int] = ()
    ) -> Floats:
        """(rows, columns) the values, NaN where missing. In `switches`, on and off are 1 and 0."""
        if decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
        raw = [row[column] for _, row in self.rows for column in columns]
        cells = ["" if isinstance(cell, Number) else tidy(cell) for cell in raw]
        for index in np.flatnonzero(np.isin(columns, switches)).tolist():
            words = slice(index, None, len(columns))
            cells[words] = [SWITCHES.get(cell, cell) for cell in cells[words]]
        mark = decimal or evident_mark(cells)
        if mark is None and self.separator == "," and not any("," in cell for cell in cells):
            mark = "."
        values = np.empty(len(cells))
        try:
            for index, cell in enumerate(cells):
                if isinstance(raw[index], Number):
                    values[index] = parse_number(raw[index], ".", stated=True)
                else:
                    values[index] = parse_number(cell, mark, stated=decimal is not None)
        except TipaError as error:
            row, column = divmod(index, len(columns))
            raise InputError(f"{self.place(row, columns[column])}: {error}") from None
        return values.reshape(len(self.rows), len(columns))

    def require_complete(self, values: Floats, columns: Sequence[int]) -> None:
        for row, column in np.argwhere(np.isnan(values))[:1]:
            raise InputError(f"{self.place(row, columns[column])}: The value is missing.")


def read_table(
    path: PathLike,
    names: Sequence[str],
    *,
    hints: Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The table under the row that holds the most of `names`, in a CSV file or a workbook.

    `hints` are names that count for less, as a logger's preamble may have them too.
    """
    wanted = dict.fromkeys(hints, HINT_WEIGHT) | dict.fromkeys(names, 1.0)
    if is_workbook(path):
        separator, found = "", _find_sheet(read_sheets(path, sheet), path, wanted)
    elif sheet is not None:
        raise InputError(f"{path}: This is no workbook, so it has no sheet {sheet!r}.")
    else:
        text = read_text(path, MOST_BYTES, encoding=encoding, names=names)
        separator, skipped = _find_header(text, path, wanted)
        found = all_rows(text, separator, path)[skipped:]
    (_, header), *rows = found
    if not separator:
        # In a sheet, a remark beside the table shifts nothing.
        rows = [(line, row[: len(header)]) for line, row in rows if any(row[: len(header)])]
    rows = [(line, row) for line, row in rows if row != header and not _is_comment(row)]
    return make_table(path, [header[0].removeprefix("#"), *header[1:]], rows, separator)


def split_unit(name: str) -> tuple[str, str]:
    """A column's name, and the unit that follows it in brackets, if any."""
    match = WITH_UNIT.fullmatch(name) if name.endswith((")", "]")) else None
    return (match[1], match[2]) if match else (name, "")


def make_table(path: PathLike, header: list[str], rows: list[Row], separator: str) -> Table:
    if not rows:
        raise InputError(f"{path}: There are no rows under the header.")
    # Short rows are filled up, so a wide header counts for each of them.
    if len(rows) * len(header) > MOST_CELLS:
        raise _too_large(path)
    width = len(header)
    rows = [(line, _fit(row, width, separator, f"{path}, line {line}")) for line, row in rows]
    return Table(path, list(map(_unescape, header)), rows, separator)


def _too_large(path: PathLike) -> LimitError:
    return LimitError(f"{path}: The table is past the limit of {MOST_CELLS:,} cells. Thin it.")


def all_rows(text: str, separator: str, path: PathLike) -> list[Row]:
    if text.count(separator) + text.count("\n") > MOST_CELLS:
        raise _too_large(path)
    try:
        return list(_rows(text, separator))
    except csv.Error as error:
        raise InputError(f"{path}, {error}") from None


def _scores(rows: Iterable[Row], names: Mapping[str, float]) -> list[tuple[float, int]]:
    """For each row that may be the header: how many of `names` it has, and how many cells."""
    wanted, scores = {plain(name): weight for name, weight in names.items()}, []
    for _, row in islice(rows, MOST_TITLE_ROWS + 1):
        cells = {plain(_unescape(cell.removeprefix("#"))) for cell in row}
        hits = sum(wanted.get(cell) or wanted.get(split_unit(cell)[0], 0) for cell in cells)
        # As in "Time, 10:45", which says when the file was made.
        hits *= HINT_WEIGHT**2 if hits and any(map(parse_stamp, cells)) else 1
        scores.append((hits, len(cells)))
    return scores


def _find_sheet(
    sheets: dict[str, list[Row]], path: PathLike, names: Mapping[str, float]
) -> list[Row]:
    """The rows from the header on, of the one sheet whose header fits best."""
    scores = {title: _scores(rows, names) for title, rows in sheets.items()}
    most = max(max(by_row)[0] for by_row in scores.values())
    best, *others = [title for title, by_row in scores.items() if max(by_row)[0] == most]
    if not most:
        raise _no_header(path, names, ", ".join(sheets[best][0][1]))
    if others:
        raise InputError(f"{path}: Several sheets fit. Set sheet to one of {[best, *others]}.")
    return sheets[best][scores[best].index(max(scores[best])) :]


def _find_header(text: str, path: PathLike, names: Mapping[str, float]) -> tuple[str, int]:
    """The separator, and how many rows precede the header."""
    best, found = (0.0, 0), None
    for separator in SEPARATORS:
        # Under a wrong separator, quotes may not pair up.
        rows = list(islice(_rows(text[:MIB], separator, strict=False), MOST_TITLE_ROWS + 1))
        for index, score in enumerate(_scores(rows, names)):
            better = score[0] > 0 and score > best
            if better and separator == " ":
                # A title's words are no columns: numbers must stand under them.
                better = score[0] > best[0] and _is_aligned(text, index, len(rows[index][1]))
            if better:
                best, found = score, (separator, index)
    if found is None:
        raise _no_header(path, names, text.strip().partition("\n")[0])
    return found


def _no_header(path: PathLike, weights: Mapping[str, float], first: str) -> InputError:
    names = sorted(weights, key=lambda name: -weights[name])
    expected = ", ".join(map(repr, names[:6])) + (", ..." if len(names) > 6 else "")
    return InputError(
        f"{path}: Found no header with any of {expected}. The file starts {shown(first)}. Name "
        "the columns as it does."
    )


def _is_aligned(text: str, index: int, width: int) -> bool:
    below = islice(_rows(text[:MIB], " ", strict=False), index + 1, index + 4)
    return all(len(row) == width and tidy(row[0])[:1] in "+-.0123456789" for _, row in below)


def _rows(text: str, separator: str, *, strict: bool = True) -> Iterator[Row]:
    """The rows that are not empty, without the empty cells at their ends."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            while row and not row[-1].strip():
                row.pop()
            if row:
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise csv.Error(f"line {line}: A quote is not closed ({error}).") from None


def _is_comment(row: list[str]) -> bool:
    # A spreadsheet writes #N/A or #DIV/0! for a failed cell, and ### for one that is too narrow.
    return row[0].startswith("#") and not (row[1:] and re.fullmatch(r"#[A-Z/]+0?[!?]?|##+", row[0]))


def _fit(row: list[str], width: int, separator: str, place: str) -> list[str]:
    below = [cell.partition("\n")[2] for cell in row if "\n" in cell]
    if separator and any(lines.count(separator) >= width - 1 for lines in below):
        raise InputError(f"{place}: A quote is not closed, and swallows the rows below it.")
    if len(row) > width:
        raise InputError(
            f"{place}: The row has {len(row)} cells, and the header {width}. With decimal "
            "commas, separate the cells by semicolons."
        )
    return row + [""] * (width - len(row))


def escape(name: str) -> str:
    """A name that a spreadsheet keeps as text, and takes for no formula, number or date."""
    months = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
    typed = re.fullmatch(rf"true|false|inf|nan|({months})[a-z]*\W*\d.*", name, re.I | re.S)
    return name if name[0].isalpha() and name == name.strip() and not typed else "'" + name


def _unescape(cell: str) -> str:
    return cell[1:] if cell.startswith("'") else cell.strip()
