"""Write docs/reference.md from the docstrings of the public names.

python -m baselines.reference
"""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import pyomo_tipa

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
HEAD = """# Reference

Every public name, from its docstring. `python -m baselines.reference` writes this page. The
[options](options.md), the [block's components](embedding.md#the-control-block) and the
[command](command-line.md) have pages of their own.
"""
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises):\n((?:.+\n?)+)", re.MULTILINE)


def page() -> str:
    modules = (pyomo_tipa, pyomo_tipa.files, pyomo_tipa.plots)
    return "\n".join([HEAD, *(part for module in modules for part in _module(module))])


def _module(module: ModuleType) -> Iterator[str]:
    values = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    values = {name: value for name, value in values.items() if not inspect.ismodule(value)}
    yield f"## {module.__name__}\n"
    yield ", ".join(f"[`{name}`](#{name.lower()})" for name in values) + "\n"
    for name, value in values.items():
        yield f"### {name}\n"
        yield from _described(name, value)
        for member, inner in vars(value).items() if inspect.isclass(value) else ():
            function = getattr(inner, "fget", None) or getattr(inner, "__func__", inner)
            if not member.startswith("_") and inspect.isfunction(function) and function.__doc__:
                call = "" if isinstance(inner, property) else _arguments(getattr(value, member))
                yield f"**`{name}.{member}{call}`**\n"
                yield _markdown(function.__doc__)


def _described(name: str, value: Any) -> Iterator[str]:
    if not (inspect.isclass(value) and issubclass(value, BaseException | str)):
        yield f"`{name}{_arguments(value)}`\n"
    if not value.__doc__ or value.__doc__.startswith(f"{name}("):
        raise ValueError(f"{name} is public, and has no docstring.")
    yield _markdown(value.__doc__)


def _arguments(function: Any) -> str:
    given = inspect.signature(function).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in given if one.name != "self"]
    return str(inspect.Signature(bare)).replace("<factory>", "...")


def _markdown(docstring: str) -> str:
    """The text as it is, with each section of names as a list."""

    def listed(section: re.Match[str]) -> str:
        entries = re.split(r"\n(?= {0,4}\S)", section[2].rstrip())
        lines = (re.sub(r"^([\w, ]+):", r"`\1`:", " ".join(entry.split())) for entry in entries)
        return f"{section[1]}:\n\n" + "".join(f"- {line}\n" for line in lines)

    return SECTION.sub(listed, inspect.cleandoc(docstring) + "\n")


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
