"""Tables without a column of times, as plain arrays."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from pyomo_tipa.arrays import Floats
from pyomo_tipa.errors import InputError
from pyomo_tipa.files.tables.columns import TIME_NAMES
from pyomo_tipa.files.tables.table import (
    MOST_BYTES,
    SEPARATORS,
    Table,
    all_rows,
    make_table,
    read_table,
)
from pyomo_tipa.files.tables.workbook import Row, is_workbook, read_sheets
from pyomo_tipa.files.text import PathLike, read_text

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")


def has_times(path: PathLike) -> bool:
    """Whether a file is a table with a column of times that has one of the usual names."""
    if Path(path).suffix.lower() not in SUFFIXES:
        return False
    try:
        # Any code page will do for these names.
        return len(read_table(path, TIME_NAMES, encoding="latin-1").header) > 1
    except InputError:
        return False


def grid_variables(path: PathLike) -> dict[str, Callable[[], Floats]]:
    """A function that loads each column under a header or, without one, all (rows, columns)."""
    rows, separator = _rows(path)
    line, first = rows[0]
    if not any(cell.strip()[:1].isalpha() for cell in first):
        columns = list(range(max(len(row) for _, row in rows)))
        table = make_table(path, [str(column + 1) for column in columns], rows, separator)
        return {Path(path).stem: partial(_load, table, columns)}
    if has_times(path):
        raise InputError(f"{path}, line {line}: A table with a column of times is no plain array.")
    table = make_table(path, first, rows[1:], separator)
    return {name: partial(_load, table, [table.column(name)]) for name in table.header if name}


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
    first = text.strip().partition("\n")[0]
    # A header shows the separator, and its spaces are part of its names.
    named = re.search(r"[^\W\deE]", first)
    marks = [mark for mark in SEPARATORS if mark in (first.replace(" ", "") if named else text)]
    separator = marks[0] if marks else ";"
    if not (rows := all_rows(text, separator, path)):
        raise InputError(f"{path}: There are no values.")
    return rows, separator
