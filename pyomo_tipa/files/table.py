"""CSV files as people save them: finding the separator, the header and a column by its name."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError, LimitError, TipaError, unknown_name
from pyomo_tipa.files.numbers import evident_mark, parse_number, tidy
from pyomo_tipa.files.text import MIB, PathLike, plain, read_text, shown

MOST_BYTES = 64 * MIB
# Each cell is a Python string while it is read, at some 60 bytes.
MOST_CELLS = 10_000_000
# Titles, notes and a logger's preamble fit in this many rows above the header.
MOST_TITLE_ROWS = 100
# In order of preference: a comma may be a decimal mark, and a space part of a name.
SEPARATORS = "\t;|, "

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """The cells of a CSV file. Each row comes with its line, and is as long as the header."""

    path: PathLike
    header: list[str]
    rows: list[Row]
    separator: str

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

    def numbers(self, columns: Sequence[int], decimal: str | None = None) -> Floats:
        """(rows, columns) the values, with NaN where one is missing."""
        if decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
        cells = [tidy(row[column]) for _, row in self.rows for column in columns]
        mark = decimal or evident_mark(cells)
        if mark is None and self.separator == "," and not any("," in cell for cell in cells):
            mark = "."
        values = np.empty(len(cells))
        try:
            for index, cell in enumerate(cells):
                values[index] = parse_number(cell, mark, stated=decimal is not None)
        except TipaError as error:
            row, column = divmod(index, len(columns))
            raise InputError(f"{self.place(row, columns[column])}: {error}") from None
        return values.reshape(len(self.rows), len(columns))

    def require_complete(self, values: Floats, columns: Sequence[int]) -> None:
        for row, column in np.argwhere(np.isnan(values))[:1]:
            raise InputError(f"{self.place(row, columns[column])}: The value is missing.")


def read_table(path: PathLike, names: Sequence[str], *, encoding: str | None = None) -> Table:
    """The table under the row that holds the most of `names`."""
    text = read_text(path, MOST_BYTES, encoding=encoding, names=names)
    separator, skipped = _find_header(text, path, names)
    if text.count(separator) + text.count("\n") > MOST_CELLS:
        raise LimitError(f"{path}: The table is past the limit of {MOST_CELLS:,} cells. Thin it.")
    try:
        (_, header), *rows = islice(_rows(text, separator), skipped, None)
    except csv.Error as error:
        raise InputError(f"{path}, {error}") from None
    rows = [
        (line, _fit(row, len(header), separator, f"{path}, line {line}"))
        for line, row in rows
        if row != header and not _is_comment(row)
    ]
    header = [_unescape(cell) for cell in [header[0].removeprefix("#"), *header[1:]]]
    if not rows:
        raise InputError(f"{path}: There are no rows under the header.")
    return Table(path, header, rows, separator)


def _find_header(text: str, path: PathLike, names: Sequence[str]) -> tuple[str, int]:
    """The separator, and how many rows precede the header."""
    wanted = {plain(name) for name in names}
    best, found = (0, 0), None
    for separator in SEPARATORS:
        # Under a wrong separator, quotes may not pair up.
        rows = _rows(text[:MIB], separator, strict=False)
        for index, (_, row) in enumerate(islice(rows, MOST_TITLE_ROWS + 1)):
            cells = {plain(_unescape(cell.removeprefix("#"))) for cell in row}
            score = (len(cells & wanted), len(cells))
            better = score[0] > 0 and score > best
            if better and separator == " ":
                # A title's words are no columns: numbers must stand under them.
                better = score[0] > best[0] and _is_aligned(text, index, len(row))
            if better:
                best, found = score, (separator, index)
    if found is None:
        expected = ", ".join(map(repr, names[:6])) + (", ..." if len(names) > 6 else "")
        first = shown(text.strip().partition("\n")[0])
        raise InputError(
            f"{path}: Found no header with any of {expected}. The file starts {first}."
        )
    return found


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
    if any("\n" in cell and cell.partition("\n")[2].count(separator) >= width - 1 for cell in row):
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
