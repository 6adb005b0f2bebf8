"""Writing so that a file is whole or as it was, whatever happens on the way."""

import errno
import itertools
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from pyomo_tipa.errors import InputError
from pyomo_tipa.files.text import PathLike

# How systems refuse to replace a file: Windows while it is open, and Linux if it is mounted by
# itself into a container, or is open on a Windows share.
IN_USE = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY)
# Seconds between tries. A virus scanner or an indexer lets go after a moment, a spreadsheet not.
PAUSES = (0.02, 0.08, 0.2)

logger = logging.getLogger(__name__)
_diverted: ContextVar[dict[Path, Path | None] | None] = ContextVar("diverted", default=None)


@contextmanager
def staged(folder: PathLike) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` once all of them are written.

    One that cannot replace a file in use is kept beside that, with a warning.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    # Inside the folder, because only a rename within one file system is atomic.
    scratch = Path(tempfile.mkdtemp(prefix=".tipa-", dir=folder))
    try:
        yield scratch
        # Deepest first, so that an index never names a file that is not there yet.
        files = sorted(filter(Path.is_file, scratch.rglob("*")), key=lambda p: -len(p.parts))
        for file in files:
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
        for file in files:
            _move(file, folder / file.relative_to(scratch))
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, whose file takes the place of `path` once it is written."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: Expected the name of a file, not a folder, pipe or device.")
    with staged(target.parent) as scratch:
        yield scratch / target.name


def remove_outdated(path: Path) -> None:
    """Remove an earlier run's file, unless it is in use."""
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        if error.errno not in IN_USE:
            raise
        logger.warning("%s is from an earlier run. It is open elsewhere, or protected.", path)
        _note(path, None)


@contextmanager
def noting_diversions() -> Iterator[None]:
    """Within this, `written_to` knows where each file went."""
    token = _diverted.set({})
    try:
        yield
    finally:
        _diverted.reset(token)


def written_to(path: Path) -> Path | None:
    """The file that has what was meant for `path`, or None if that is an earlier run's."""
    diverted, real = _diverted.get() or {}, Path(os.path.realpath(path))
    if real not in diverted or diverted[real] == real:
        return path
    found = diverted[real]
    return path.with_name(found.name) if found and not path.is_symlink() else found


def _move(file: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if target.is_file():
        # Some shares and memory sticks have no modes.
        with suppress(OSError):
            shutil.copymode(target, file)
    for pause in (*PAUSES, 0):
        try:
            file.replace(target)
        except OSError as error:
            if error.errno not in IN_USE or not target.exists():
                raise
            time.sleep(pause)
        else:
            _note(target, target)
            return
    beside = _claim_name_beside(target)
    file.replace(beside)
    logger.warning(
        "%s is open elsewhere, or protected, and keeps its old content. The new one is in %s.",
        target,
        beside.name,
    )
    _note(target, beside)


def _claim_name_beside(target: Path) -> Path:
    for count in itertools.count(2):
        beside = target.with_stem(f"{target.stem}-{count}")
        with suppress(FileExistsError):
            beside.touch(exist_ok=False)
            break
    return beside


def _note(meant: Path, used: Path | None) -> None:
    if (diverted := _diverted.get()) is not None:
        diverted[Path(os.path.realpath(meant))] = used and Path(os.path.realpath(used))
