"""The one place where bytes from disk become text, and errors get their place."""

import codecs
import logging
import os
import re
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias
from unicodedata import normalize

from pyomo_tipa.errors import InputError, LimitError, TipaError

PathLike: TypeAlias = str | os.PathLike[str]

MIB = 2**20
# No format of ours nests deeper than 6. Parsers recurse, and TOML's is quadratic in a key's dots.
MOST_NESTING = 32
# UTF-32's mark starts with UTF-16's, so it is tried first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)),
    *("cp850", "cp437", "mac_roman"),
)
CONTAINERS = {
    b"PK\x03\x04": "a workbook or archive",
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook",
}

logger = logging.getLogger(__name__)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of the message of any of our errors."""
    try:
        yield
    except TipaError as error:
        message = str(error)
        named = message.startswith((f"{place}:", f"{place},"))
        raise type(error)(message if named else f"{place}: {message}") from None


@contextmanager
def parsing(path: PathLike) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one of our errors."""
    try:
        with located(path):
            yield
    except TipaError:
        raise
    except Exception as error:
        raise InputError(
            f"{path}: The file is damaged, or not what its name says ({error})."
        ) from None


def existing_file(path: PathLike, limit: float) -> Path:
    """The path of a regular file of at most `limit` bytes."""
    try:
        status = os.stat(path)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}.") from None
    # A pipe or a device has no size to check, and may never end.
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path}: Expected a file, not a folder, pipe or device.")
    if status.st_size > limit:
        raise LimitError(
            f"{path}: The file has {status.st_size / MIB:,.1f} MiB, past the limit of "
            f"{limit / MIB:,.0f} MiB for its kind. Pass data of this size as arrays in Python."
        )
    return Path(path)


def read_bytes(path: PathLike, limit: float) -> bytes:
    return existing_file(path, limit).read_bytes()


def read_text(
    path: PathLike, limit: float, *, encoding: str | None = None, names: Sequence[str] = ()
) -> str:
    """A file's text with Unix line ends. `names` that it should hold help to tell its code page."""
    return decode(read_bytes(path, limit), path, encoding=encoding, names=names)


def decode(
    data: bytes, path: PathLike, *, encoding: str | None = None, names: Sequence[str] = ()
) -> str:
    """`read_text` for bytes that were read from `path`. A byte-order mark outranks `encoding`."""
    if kind := CONTAINERS.get(data[:4]):
        raise InputError(f"{path}: This is {kind}, not text. Export it as plain text or CSV.")
    encoding = _evident_encoding(data) or encoding
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{path}: Unknown encoding {encoding!r}. Try 'cp1252'.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding is not None:
            raise InputError(f"{path}, line {line}: The text is not valid {encoding}.") from None
        text = _decode_code_page(data, f"{path}, line {line}", names)
    # Some tools pad with zeros or end on DOS's end-of-file mark; joined files repeat the mark.
    text = re.sub(r"(?m)^\ufeff+", "", text.rstrip("\0\x1a"))
    if "\0" in text:
        raise InputError(f"{path}: This is not a text file.")
    return re.sub(r"\r{1,2}\n|\r", "\n", text) if "\r" in text else text


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of ASCII text is zero.
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) > 2 * others.count(0):
            return encoding
    return None


def _decode_code_page(data: bytes, place: str, names: Sequence[str]) -> str:
    if wanted := [plain(name) for name in names if not name.isascii()]:
        for page in CODE_PAGES:
            text = data.decode(page, errors="replace")
            if all(name in plain(text[:MIB]) for name in wanted):
                return text
    logger.warning(
        "%s: The text is not UTF-8, and was read as Windows-1252. If that garbles a name, "
        "save the file as UTF-8 or state its encoding.",
        place,
    )
    return data.decode("cp1252", errors="replace")


def plain(name: str) -> str:
    """A name without what people vary unawares: case, spacing and the forms of a letter."""
    return " ".join(normalize("NFKC", name).replace("\u200b", "").casefold().split())


def shown(value: object) -> str:
    """A value from a file, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def require_shallow(text: str, path: PathLike) -> None:
    """Refuse TOML or JSON whose brackets or dotted keys nest past `MOST_NESTING`."""
    tokens = r'''"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|\'\'\'.*?(?:'{3,5}|\Z)|"(?:\\.|[^"\\\n])*+"?'''
    depth = dots = 0
    for match in re.finditer(tokens + r"|'[^'\n]*+'?|#[^\n]*|[][{}.,=\n]", text, re.DOTALL):
        token = match[0]
        depth += (token in "[{") - (token in "]}")
        dots = 0 if token in "[]{},=\n" else dots + (token == ".")
        if max(depth, dots) > MOST_NESTING:
            line = text.count("\n", 0, match.start()) + 1
            raise LimitError(
                f"{path}, line {line}: Nested past the limit of {MOST_NESTING} levels."
            )
