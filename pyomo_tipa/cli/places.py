"""Where results go: never onto an input, and onto an earlier result only on request."""

import itertools
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pyomo_tipa.cli.terminal import Outputs
from pyomo_tipa.errors import InputError

OUTPUT = Path("output")


@contextmanager
def result_folder(
    outputs: Outputs, stem: str, names: Sequence[str], inputs: Sequence[Path]
) -> Iterator[Path]:
    """A folder that can take the files `names`. If it is new and stays empty, it goes again."""
    if outputs.path is None and not outputs.overwrite:
        folder, created = fresh_folder(OUTPUT / stem), True
    else:
        folder = outputs.path or OUTPUT / stem
        created = not folder.exists()
        check_targets([folder / name for name in names], inputs, outputs.overwrite)
    try:
        yield folder
    finally:
        if created:
            with suppress(OSError):
                folder.rmdir()


def fresh_folder(wish: Path) -> Path:
    """Make `wish`, or else `wish-2`, `wish-3` and so on. Two runs at once get two folders."""
    wish = wish if wish.name not in ("", "..") else wish.resolve()
    _require_writable(wish.parent)
    for count in itertools.count(1):
        folder = wish.with_name(wish.name + (f"-{count}" if count > 1 else ""))
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def spare_earlier(folder: Path, names: Sequence[str]) -> Path:
    """Where an unfinished run goes: beside an earlier result, even with --overwrite."""
    return fresh_folder(folder) if any((folder / name).exists() for name in names) else folder


def check_targets(targets: Sequence[Path], inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse now what would fail, or do harm, after the work is done."""
    for target, source in itertools.product(filter(Path.exists, targets), inputs):
        if source.exists() and target.samefile(source):
            raise InputError(f"{target} is an input of this run. Choose another --output.")
    for target in filter(Path.exists, targets):
        if not target.is_file():
            raise InputError(f"{target} exists, and is not a file. Choose another --output.")
        if not overwrite:
            raise InputError(f"{target} exists. Choose another --output, or add --overwrite.")
    for folder in {target.parent for target in targets}:
        _require_writable(folder)


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "It is a file" if folder.is_file() else error.strerror
        raise InputError(
            f"Cannot write into {folder}: {reason}. Choose another --output."
        ) from None
