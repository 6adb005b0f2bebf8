"""Solver options on the command line."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, get_origin

from pyomo_tipa.cli.terminal import Exit, answer
from pyomo_tipa.errors import InputError
from pyomo_tipa.runtime.options import Options, parse_options


def merge_options(
    from_file: Mapping[str, Any], settings: Sequence[str], flags: Mapping[str, Any]
) -> dict[str, Any]:
    """The options that were set: the file's, then each NAME=VALUE, then flags that are not None."""
    given = {**from_file, **dict(map(_setting, settings))}
    given |= {name: value for name, value in flags.items() if value is not None}
    return parse_options(given).model_dump(exclude_unset=True)


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"--option takes NAME=VALUE, such as effort=2, not {text!r}.")
    name = name.replace("-", "_")
    field = Options.model_fields.get(name)
    if field is not None and get_origin(field.annotation) is tuple:
        return name, value.replace(",", " ").split()
    return name, {"none": None, "inf": float("inf")}.get(value.lower(), value)


def list_options(as_json: bool) -> Exit:
    fields = Options.model_fields.items()
    answer(
        as_json,
        {name: {"default": f.default, "description": f.description} for name, f in fields},
        {
            name: f"{f.description}"
            + ("" if f.default in (None, ()) else f" Default: {json.dumps(f.default)}.")
            for name, f in fields
        },
    )
    return Exit.DONE
