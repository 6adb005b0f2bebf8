"""The sheets of an xlsx workbook, as rows of text."""

import threading
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import Any

from pyomo_tipa.errors import InputError, LimitError, unknown_name
from pyomo_tipa.files.tables.numbers import Number
from pyomo_tipa.files.text import MIB, PathLike, existing_file, parsing, plain

# A year of readings by the minute takes about 55 MiB.
MOST_UNPACKED_BYTES = 64 * MIB
MOST_PARTS = 10_000
# A table of the largest size has fewer. They are counted far faster than they are parsed.
MOST_TAGS = 8_000_000
# Counted with the empty ones before the last of each row, which the library fills in.
MOST_CELLS = 10_000_000
# As in Excel. The library would walk through any gap in the rows' numbers.
MOST_ROWS = 2**20
# Excel's day 0. A time of day past 24:00 comes back as a date just after it.
DAY_ZERO = datetime(1899, 12, 31)
WAY_OUT = "Copy the rows that are needed to a new one, or save them as CSV."

Row = tuple[int, list[str]]

# The filters of warnings are the process's, and two readers at once would leave ours in place.
_filtering = threading.Lock()


def is_workbook(path: PathLike) -> bool:
    """By its first bytes, as exports are often given the wrong suffix."""
    with existing_file(path, float("inf")).open("rb") as stream:
        return stream.read(4) == b"PK\x03\x04"


def read_sheets(path: PathLike, sheet: str | None) -> dict[str, list[Row]]:
    """The rows that are not empty, of `sheet` or else of each visible sheet that has any."""
    import openpyxl  # It is slow to import, and few runs need it.

    file = existing_file(path, MOST_UNPACKED_BYTES)
    with parsing(path), file.open("rb") as stream, _filtering, warnings.catch_warnings():
        _require_small_workbook(stream)
        # They are about styles and extensions that would be lost on saving.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        pages = [page for page in book.worksheets if page.sheet_state == "visible"]
        if sheet is not None:
            pages = [page for page in book.worksheets if plain(page.title) == plain(str(sheet))]
            if not pages:
                raise InputError(unknown_name("sheet", sheet, book.sheetnames))
        sheets: dict[str, list[Row]] = {}
        for title, line, row in _rows(pages):
            sheets.setdefault(title, []).append((line, row))
        if not sheets:
            raise InputError("There are no values. If they are formulas, open and save the file.")
        return sheets


def _require_small_workbook(stream: Any) -> None:
    with zipfile.ZipFile(stream) as archive:
        parts = archive.infolist()
        # zipfile unpacks no more than a part announces, so these sizes can be trusted.
        size = sum(part.file_size for part in parts)
        if size > MOST_UNPACKED_BYTES or len(parts) > MOST_PARTS:
            raise LimitError(
                f"The workbook unpacks to {size / MIB:,.1f} MiB in {len(parts):,} parts, past the "
                f"limit of {MOST_UNPACKED_BYTES / MIB:,.0f} MiB in {MOST_PARTS:,}. {WAY_OUT}"
            )
        if not any(part.filename.lower().endswith("workbook.xml") for part in parts):
            raise InputError("This is an archive, but no xlsx workbook. Save it as xlsx or CSV.")
        tags = 0
        for part in parts:
            with archive.open(part) as content:
                tags += content.read(part.file_size).count(b"<")
    if tags > MOST_TAGS:
        raise LimitError(f"The workbook is past the limit of {MOST_TAGS:,} XML tags. {WAY_OUT}")


def _rows(pages: list[Any]) -> Iterator[tuple[str, int, list[str]]]:
    cells = 0
    for page in pages:
        # Some programs state a wrong size, to which the library would cut the sheet.
        page.reset_dimensions()
        for line, values in enumerate(page.iter_rows(values_only=True), start=1):
            cells += len(values) + 1
            if cells > MOST_CELLS or line > MOST_ROWS:
                raise LimitError(
                    f"The workbook is past the limit of {MOST_CELLS:,} cells or {MOST_ROWS:,} "
                    f"rows, empty ones included. {WAY_OUT}"
                )
            row = ["" if value is None else _text(value) for value in values]
            while row and not row[-1].strip():
                row.pop()
            if row:
                yield page.title, line, row


def _text(value: Any) -> str:
    if isinstance(value, datetime) and value.year == 1900:
        value = value - DAY_ZERO
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign = "-" if value < timedelta(0) else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, date | time):
        return value.isoformat()
    return str(value) if isinstance(value, str | bool) else Number(value)
