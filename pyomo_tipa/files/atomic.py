"""Writing so that a file is whole or as it was, whatever happens on the way."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyomo_tipa.errors import InputError
from pyomo_tipa.files.text import PathLike


@contextmanager
def staged(folder: PathLike) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` once all of them are written."""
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
            target = folder / file.relative_to(scratch)
            target.parent.mkdir(parents=True, exist_ok=True)
            if target.is_file():
                shutil.copymode(target, file)
            file.replace(target)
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
