"""Numbers as spreadsheets write them, where a comma or a point may mean either of two things."""

import math
import re
from collections.abc import Iterable
from unicodedata import normalize

from pyomo_tipa.errors import InputError
from pyomo_tipa.files.text import shown

MISSING = {"", "-", "nan", "na", "n/a", "#n/a", "null", "none"}
PLAIN = re.compile(r"[+-]?(?:\d++\.?+\d*+|\.\d++)(?:e[+-]?\d++)?", re.ASCII)
# 1,234 and 1.234: a little over one, or a little over a thousand.
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '\u2019])\d{3}(\1\d{3})*(?!\d)")
SWITCHES = {"on": "1", "true": "1", "yes": "1", "off": "0", "false": "0", "no": "0"}
OTHER_MARK = {".": ",", ",": "."}


class Number(str):
    """A cell that a workbook stores as a number, so that its decimal mark is not in doubt."""


def tidy(cell: str) -> str:
    """A cell with ASCII digits, signs and spaces, without a spreadsheet's marks for text."""
    if not cell.isascii():
        # A full normalisation would turn a raised exponent into one more digit.
        cell = "".join(normalize("NFKC", c) if c.isspace() or c > "\uff00" else c for c in cell)
        cell = cell.replace("\u2212", "-").replace("\u200b", "")
    return cell.strip().removeprefix("'").lower()


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first tidy cell that can be read in one way only."""
    for cell in cells:
        if ("." in cell or "," in cell) and not AMBIGUOUS.fullmatch(cell):
            marks = [mark for mark in OTHER_MARK if _value(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def parse_number(cell: str, mark: str | None, *, stated: bool) -> float:
    """A tidy cell's value, or NaN where it is missing.

    `mark` is the decimal mark, if known. Unless the user `stated` it, the other mark alone is
    not taken for a separator of thousands.
    """
    if mark == "." and PLAIN.fullmatch(cell) and math.isfinite(usual := float(cell)):
        return usual
    if cell in MISSING:
        return math.nan
    if not stated and AMBIGUOUS.fullmatch(cell) and cell[-4] != mark:
        raise InputError(
            f"{cell} is ambiguous: '{cell[-4]}' may mark decimals or thousands. "
            'State decimal = "." or decimal = ",", or write it with another number of decimals.'
        )
    value = _value(cell, mark or ".")
    if value is None and _value(cell, OTHER_MARK[mark or "."]) is not None:
        raise InputError(f"{shown(cell)} does not fit the file's decimal mark, which is '{mark}'.")
    if value is None or not math.isfinite(value):
        raise InputError(f"{shown(cell)} is not a finite number.")
    return value


def _value(cell: str, mark: str) -> float | None:
    if (groups := GROUPED.match(cell)) and groups[1] != mark:
        cell = groups[0].replace(groups[1], "") + cell[groups.end() :]
    if OTHER_MARK[mark] in cell:
        return None
    cell = cell.replace(mark, ".")
    return float(cell) if PLAIN.fullmatch(cell) else None
