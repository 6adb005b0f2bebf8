"""One plain message from pydantic's list of errors."""

from collections.abc import Iterator, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from pyomo_tipa.errors import unknown_name
from pyomo_tipa.files.text import shown


def explain(error: ValidationError, model: type[BaseModel]) -> str:
    """The first error with its key. A misspelt key goes first, as it also leaves one missing."""
    first = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
    kind, keys = first["type"], first["loc"]
    if kind == "extra_forbidden":
        return _place(keys[:-1]) + _unknown_key(model, keys)
    if kind == "missing":
        return f"{_place(keys[:-1])}The key {keys[-1]!r} is missing."
    message = "Input should be a table" if kind in ("model_type", "dict_type") else first["msg"]
    return f"{_place(keys)}{message}, not {shown(first['input'])}."


def _place(keys: Sequence[str | int]) -> str:
    text = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys)
    return text and f"{text[1:]}: "


def _unknown_key(model: type[BaseModel], keys: Sequence[str | int]) -> str:
    homes = {"at the top, above the first table": model} | {
        f"in [{name}]": inner
        for name, field in model.model_fields.items()
        for inner in _models(field.annotation)
    }
    for key in keys[:-1]:
        # An output may bear the name of one of its own keys.
        if key in model.model_fields:
            model = next(_models(model.model_fields[str(key)].annotation), model)
    # A key belongs to the last table above it, which is easily overlooked.
    if places := [place for place, home in homes.items() if keys[-1] in home.model_fields]:
        return f"The key {keys[-1]!r} belongs {' or '.join(places)}."
    return unknown_name("key", keys[-1], model.model_fields)


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models(argument)
