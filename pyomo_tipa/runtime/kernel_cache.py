"""Compiled kernels on disk, each named by all that went into it.

Numba's own cache overlooks changes to what a kernel takes from other files, fails where no folder
can be written, and reads no folder that it cannot write. This one takes its place.
"""

import hashlib
import inspect
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.extending import is_jitted
from numba.misc.appdirs import AppDirs

# Numba's settings that change the machine code. It leaves the processor to `magic_tuple`.
SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")

logger = logging.getLogger(__name__)


class KernelCache(NullCache):
    """A dispatcher's cache. No trouble with a file is worse than compiling again.

    Attributes:
        compilations: How many of them have ended.
    """

    def __init__(self, kernel: Any, on_miss: Callable[[], None]) -> None:
        self._kernel, self._on_miss, self.compilations = kernel, on_miss, 0

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = "-".join(self._name(signature, context.codegen()))
        for folder in self._folders():
            try:
                content = (folder / name).read_bytes()
                check, stored = content[:32], content[32:]
                if hashlib.sha256(stored).digest() == check:
                    return CompileResult._rebuild(context, *pickle.loads(stored))
            except OSError:
                continue
            except Exception:
                logger.debug("%s is of no use.", folder / name, exc_info=True)
        self._on_miss()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        self.compilations += 1
        if result.library.has_dynamic_globals:
            return
        place, source, ending = self._name(signature, result.codegen)
        stored = dumps(result._reduce())
        for folder in self._folders():
            with suppress(OSError):
                _write(
                    folder / f"{place}-{source}-{ending}", hashlib.sha256(stored).digest() + stored
                )
                for old in folder.glob(f"{place}-*-{ending}"):
                    if source not in old.name:
                        old.unlink()
                return
        logger.info("No folder can keep the kernel %s. Name one in NUMBA_CACHE_DIR.", place)

    def _name(self, signature: Any, codegen: Any) -> tuple[str, str, str]:
        """Which kernel it is, from which code, and for which arguments and machine."""
        function = self._kernel.py_func
        settings = [repr(getattr(numba.config, name, None)) for name in SETTINGS]
        use = (sys.implementation.cache_tag, codegen.magic_tuple(), settings, _types(signature))
        code = (numba.__version__, np.__version__, *_ingredients(self._kernel, []))
        place = f"{Path(inspect.getfile(function)).stem}.{function.__name__}"
        return place, _digest(code), f"{_digest(use)}.kernel"

    def _folders(self) -> list[Path]:
        """Numba's choice. A temporary folder would be no place for code: others can write there."""
        home = Path(inspect.getfile(self._kernel.py_func)).absolute().parent
        own = f"{home.name}_{_digest(str(home))}"
        if numba.config.CACHE_DIR:
            first = [Path(numba.config.CACHE_DIR, own)]
        else:
            first = [home / "__pycache__"]
        users = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, own)
        # Without a home folder, the path starts with a literal tilde.
        return [*first, users] if users.is_absolute() else first


def _ingredients(value: Any, seen: list[Any], names: tuple[str, ...] = ()) -> Iterator[Any]:
    """All that Numba freezes into a kernel: its code, and each value that this names, in turn.

    They come from memory, since the files may have been upgraded while the process runs.
    """
    if is_jitted(value):
        if value in seen:
            yield seen.index(value)
            return
        seen.append(value)
        function = value.py_func
        yield sorted(value.targetoptions.items())
        yield from _ingredients(function.__code__, seen)
        names = _names(function.__code__)
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        named = [function.__globals__[name] for name in names if name in function.__globals__]
        yield from _ingredients((function.__defaults__, *cells, *named), seen, names)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_argcount
        yield from _ingredients(value.co_consts, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if (value, names) not in seen:
            seen.append((value, names))
            # What libraries have loaded so far varies, and their versions stand for them.
            if value.__name__.partition(".")[0] not in ("numpy", "numba"):
                members = tuple(vars(value)[name] for name in names if name in vars(value))
                yield from _ingredients(members, seen, names)
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _ingredients(item, seen, names)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif hasattr(value, "__qualname__"):
        yield value.__qualname__, getattr(value, "_fields", None)
        if inspect.isfunction(value):
            yield from _ingredients(value.__code__, seen)
    else:
        yield repr(value)


def _names(code: CodeType) -> tuple[str, ...]:
    inner = (name for one in code.co_consts if isinstance(one, CodeType) for name in _names(one))
    return (*code.co_names, *inner)


def _types(types: Any) -> list[Any]:
    """The name of a named tuple's type says neither which fields it has nor where it is from."""
    return [
        (str(one), one.instance_class.__module__, one.fields, _types(one.types))
        if isinstance(one, numba.types.BaseNamedTuple)
        else str(one)
        for one in types
    ]


def _digest(value: object) -> str:
    """Short, since paths on Windows have to be."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]


def _write(file: Path, content: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    scratch = file.with_name(f"{uuid.uuid4().hex}.part")
    try:
        scratch.write_bytes(content)
        os.replace(scratch, file)
    finally:
        scratch.unlink(missing_ok=True)
