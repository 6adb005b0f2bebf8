"""The files and arrays that a problem file refers to."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.errors import InputError
from pyomo_tipa.files.matrices import read_matrix
from pyomo_tipa.files.text import located, shown
from pyomo_tipa.runtime.limits import require_memory


@dataclass
class References:
    """Finds files relative to `folder`, and keeps them in `used` so that nothing replaces them."""

    folder: Path
    used: list[Path] = field(default_factory=list)

    def path(self, text: str) -> Path:
        if not text or any(character < " " for character in text):
            raise InputError(f"{text!r} is no path. Write paths with forward slashes.")
        # A path may come from Windows, and macOS spells accented letters in two parts.
        portable = text.replace("\\", "/")
        spellings = (text, normalize("NFC", portable), normalize("NFD", portable))
        paths = [self.folder / spelling for spelling in spellings]
        self.used.append(next(filter(Path.exists, paths), paths[0]))
        return self.used[-1]

    def matrix(self, key: str, value: Any) -> Any:
        """What an `Array` of the schema stands for: a number, an array or a sparse matrix."""
        with located(key):
            value = {"file": value} if isinstance(value, str) else value
            if not isinstance(value, dict):
                return _inline(value)
            texts = all(isinstance(entry, str) for entry in value.values())
            if not (texts and {"file"} <= set(value) <= {"file", "name"}):
                raise InputError(f'Expected {{ file = "...", name = "..." }}, not {shown(value)}.')
            return read_matrix(self.path(value["file"]), value.get("name"))

    def array(self, key: str, value: Any, *, rows: int | None = None) -> Any:
        """A dense `matrix`. MATLAB has no vectors, so a file's row or column is taken for one.

        A column of length `rows` stays a column.
        """
        result = self.matrix(key, value)
        if not isinstance(value, str | dict):
            return result
        if sp.issparse(result):
            require_memory(16.0 * np.prod(result.shape, dtype=float), key, "Check its shape.")
            result = result.toarray()
        if result.size == 1:
            return result.item()
        is_vector = result.ndim == 2 and 1 in result.shape and result.shape != (rows, 1)
        return result.ravel() if is_vector else result


def _inline(value: Any) -> Any:
    try:
        result = np.array(value)
    except ValueError:
        raise InputError("The rows have unequal lengths.") from None
    if result.dtype.kind not in "iuf" and not (result.ndim and result.dtype.kind == "b"):
        raise InputError(f"Expected numbers or a file's path, not {shown(value)}.")
    return result.astype(float) if result.ndim else float(result)
