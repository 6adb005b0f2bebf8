"""Tables without a column of times, as plain arrays."""

import re
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError
from pyomo_tipa.files.tables.columns import OTHER_TIME_NAMES, TIME_NAMES
from pyomo_tipa.files.tables.numbers import MISSING, SWITCHES, tidy
from pyomo_tipa.files.tables.table import (
    MOST_BYTES,
    MOST_TITLE_ROWS,
    SEPARATORS,
    Table,
    all_rows,
    make_table,
    read_table,
)
from pyomo_tipa.files.tables.workbook import Row, is_workbook, read_sheets
from pyomo_tipa.files.text import MIB, PathLike, read_text

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")


def has_times(path: PathLike) -> bool:
    """Whether a file is a table with a column of times that has one of the usual names."""
    if Path(path).suffix.lower() not in SUFFIXES:
        return False
    try:
        # Any code page will do for these names.
        table = read_table(path, TIME_NAMES, hints=OTHER_TIME_NAMES, encoding="latin-1")
    except InputError:
        return False
    return len(table.header) > 1


def grid_variables(path: PathLike) -> dict[str, Callable[[], Floats]]:
    """A function that loads each column under a header or, without one, all (rows, columns)."""
    rows, separator = _rows(path)
    # A title is followed by another one, by the header, or by a row that is wider.
    for (_, row), (_, below) in pairwise(rows[: MOST_TITLE_ROWS + 1]):
        if not (_is_words(row) and (_is_words(below) or len(row) == 1 < len(below))):
            break
        rows = rows[1:]
    line, first = rows[0]
    if not _is_words(first):
        columns = list(range(max(len(row) for _, row in rows)))
        table = make_table(path, [str(column + 1) for column in columns], rows, separator)
        return {Path(path).stem: partial(_load, table, columns)}
    if has_times(path):
        raise InputError(f"{path}, line {line}: A table with a column of times is no plain array.")
    table = make_table(path, first, rows[1:], separator)
    return {name: partial(_load, table, [table.column(name)]) for name in table.header if name}


def _is_words(row: list[str]) -> bool:
    cells = [cell for cell in map(tidy, row) if cell]
    return all(cell[0].isalpha() and cell not in {*MISSING, *SWITCHES, "inf"} for cell in cells)


def _load(table: Table, columns: list[int]) -> Floats:
    values = table.numbers(columns, switches=columns)
    table.require_complete(values, columns)
    return values


def _rows(path: PathLike) -> tuple[list[Row], str]:
    if is_workbook(path):
        rows, *others = read_sheets(path, None).values()
        if others:
            raise InputError(f"{path}: Several sheets hold values. Keep one.")
        return rows, ""
    text = re.sub(r"(?m)^(#(?![A-Z#]).*|sep=.)$", "", read_text(path, MOST_BYTES))
    # Under any titles, the lines of numbers show the separator.
    numbers = "\n".join(re.findall(r"(?m)^[^\w\n]*+\d.*", text[:MIB]))
    marks = [mark for mark in SEPARATORS if mark in re.sub(r"(?m)^ +| +$", "", numbers)]
    # Under a single name, a comma marks decimals.
    if marks == [","] and re.match(r"\s*[^\W\d][^,\n]*\n[^\w\n]*\d", text):
        marks = []
    separator = marks[0] if marks else ";"
    if not (rows := all_rows(text, separator, path)):
        raise InputError(f"{path}: There are no values.")
    return rows, separator
