"""The public surface of the package, as facts that can be compared between releases.

What is `offered` has to stay, and to what is `required` of a user nothing may be added.
"""

import dataclasses
import enum
import inspect
import sys
import tomllib
import typing
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

import pydantic
import pyomo.environ as pyo
import typer
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_tipa
from baselines.promises.samples import problem_with_everything

PROJECT = Path(pyomo_tipa.__file__).resolve().parents[1] / "pyproject.toml"
SOLVERS = ("tipa", "highs_miqp")
# Beside the names without an underscore, these show in how an object is used.
PROTOCOLS = ("__call__", "__getitem__", "__iter__", "__len__", "__contains__", "__enter__")

Record = dict[str, Any]


class Surface:
    """Attributes:
    offered: By subject, facts in words.
    required: By subject, the arguments or keys that it cannot do without.
    """

    def __init__(self) -> None:
        self.offered: dict[str, list[str]] = {}
        self.required: dict[str, list[str]] = {}
        self._classes: set[type] = set()

    def offer(self, subject: str, *facts: str) -> None:
        self.offered.setdefault(subject, []).extend(facts)

    def add_module(self, module: Any) -> None:
        self.offer(module.__name__, *(f"has {name}" for name in module.__all__))
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.ismodule(value):
                self.add_module(value)
            elif inspect.isclass(value):
                self.add_class(value)
                self.add_call(f"{value.__name__}()", value)
            else:
                self.add_call(f"{module.__name__}.{name}()", value)

    def add_call(self, subject: str, function: Any) -> None:
        try:
            signature = inspect.signature(function)
        except ValueError:  # An exception takes anything.
            return
        if isinstance(function, enum.EnumType):
            return
        self.required[subject] = []
        for place, (name, one) in enumerate(signature.parameters.items()):
            if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
                self.offer(subject, f"takes any {one.kind.description} arguments")
                continue
            if one.kind is not one.KEYWORD_ONLY:
                self.offer(subject, f"takes {name} in place {place}")
            if one.kind is not one.POSITIONAL_ONLY:
                self.offer(subject, f"takes {name} by name")
            if one.default is one.empty:
                self.required[subject].append(name)
            else:
                self.offer(subject, f"{name} defaults to {_default(function, name, one.default)}")
        self.add_types(function)

    def add_types(self, annotated: Any) -> None:
        """What public functions take and return is public too, though it need not be named."""
        with suppress(NameError, TypeError):
            for hint in typing.get_type_hints(annotated).values():
                for found in _classes_in(hint):
                    if _is_ours(found):
                        self.add_class(found)

    def add_class(self, kind: type) -> None:
        if kind in self._classes:
            return
        self._classes.add(kind)
        subject = kind.__name__
        bases = (base for base in kind.__mro__[1:-1] if not base.__name__.startswith("_"))
        self.offer(subject, *(f"is a {base.__name__}" for base in bases))
        if issubclass(kind, enum.Enum):
            self.offer(subject, *(f"has {one.name} = {one.value!r}" for one in kind))
            return
        if issubclass(kind, pydantic.BaseModel):
            self.add_keys(subject, kind)
        elif issubclass(kind, tuple):
            self.offer(subject, f"unpacks into {', '.join(kind._fields)}")
        elif dataclasses.is_dataclass(kind):
            names = (field.name for field in dataclasses.fields(kind))
            self.offer(subject, *(f"has {name}" for name in names if name[0] != "_"))
        self.add_types(kind)
        for name in sorted(
            {name for base in kind.__mro__ if _is_ours(base) for name in vars(base)}
        ):
            if (name[0] != "_" and name != "model_config") or name in PROTOCOLS:
                self.offer(subject, f"has {name}")
                if inspect.isroutine(member := getattr(kind, name)) and callable(member):
                    self.add_call(f"{subject}.{name}()", member)

    def add_keys(self, subject: str, model: type[pydantic.BaseModel]) -> None:
        fields = model.model_fields
        self.required[subject] = [name for name, field in fields.items() if field.is_required()]
        for name, field in fields.items():
            self.offer(subject, f"has {name}")
            self.offer(subject, *(f"{name} may be {c!r}" for c in _choices(field.annotation)))
            if not field.is_required():
                self.offer(subject, f"{name} defaults to {field.get_default()!r}")
            for inner in _classes_in(field.annotation):
                if issubclass(inner, pydantic.BaseModel):
                    self.add_keys(f"{subject} {name}", inner)

    def add_problem_file(self) -> None:
        self.add_keys("problem file", import_module("pyomo_tipa.files.schema").Document)
        # Where the kinds of rules are listed has changed, and is no promise.
        homes = (m for name, m in sys.modules.copy().items() if name.startswith("pyomo_tipa.files"))
        for kind, rule in next(home.RULES for home in homes if hasattr(home, "RULES")).items():
            self.offer("problem file rules", f"{kind} has the keys of {rule.__name__}")

    def add_solver(self, name: str) -> None:
        for subject, solver in (
            (f"solver {name}", SolverFactory(name)),
            (f"classic solver {name}", pyo.SolverFactory(name)),
        ):
            own = (base for base in type(solver).__mro__ if _is_ours(base))
            methods = {method for base in own for method in vars(base) if method[0] != "_"}
            self.offer(subject, *(f"has {method}" for method in sorted(methods)))
            self.add_call(f"{subject}.solve()", solver.solve)
            for key, value in solver.config.value().items():
                self.offer(subject, f"{key} defaults to {value!r}")
        aliases = import_module(type(solver.config).__module__).ALIASES
        self.offer(subject, *(f"{alias} stands for {key}" for alias, key in aliases.items()))

    def add_blocks(self) -> None:
        problem = problem_with_everything()
        for subject, block in (
            ("control block", pyomo_tipa.control_block(problem)),
            ("model", pyomo_tipa.build_model(problem)),
            ("reduced model", pyomo_tipa.build_model(problem, reduced_order=1)),
            ("condensed model", pyomo_tipa.build_condensed_model(problem)),
        ):
            for part in block.component_objects(descend_into=False):
                kind = "mutable " * getattr(part, "mutable", False) + part.ctype.__name__
                indices = part.dim() if part.is_indexed() else 0
                self.offer(subject, f"has the {kind} {part.local_name} with {indices} indices")

    def add_command(self, subject: str, command: Any) -> None:
        self.required[subject] = [one.name for one in command.params if one.required]
        arguments = [one for one in command.params if one.param_type_name == "argument"]
        for one in command.params:
            flags = [*one.opts, *one.secondary_opts]
            for name in [f"argument {arguments.index(one)}"] if one in arguments else flags:
                form = "alone" if getattr(one, "is_flag", False) else "with a value"
                self.offer(subject, f"takes {name} {form}")
                self.offer(subject, *[f"takes {name} repeatedly"] * one.multiple)
                kinds = _classes_in(typing.get_type_hints(command.callback).get(one.name))
                choices = (c for kind in kinds if issubclass(kind, enum.Enum) for c in kind)
                self.offer(subject, *(f"{name} may be {_shown(choice)}" for choice in choices))
                if not one.required:
                    self.offer(subject, f"{name} defaults to {_shown(one.default)}")
        for name, inner in getattr(command, "commands", {}).items():
            self.offer(subject, f"has the command {name}")
            self.add_command(f"{subject} {name}", inner)


def record() -> Record:
    """Of the package that is imported."""
    project, surface = tomllib.loads(PROJECT.read_text("utf-8"))["project"], Surface()
    surface.add_module(pyomo_tipa)
    surface.add_problem_file()
    surface.add_blocks()
    for name in SOLVERS:
        surface.add_solver(name)
    surface.add_command("tipa", typer.main.get_command(import_module("pyomo_tipa.cli.app").app))
    surface.add_class(import_module("pyomo_tipa.cli.terminal").Exit)
    surface.offer("package", *(f"has the script {name}" for name in project["scripts"]))
    surface.offer(
        "package", *(f"has the extra {name}" for name in project["optional-dependencies"])
    )
    return {
        "version": project["version"],
        "formats": import_module("pyomo_tipa.files.versions").VERSIONS,
        "offered": {key: sorted(set(facts)) for key, facts in sorted(surface.offered.items())},
        "required": dict(sorted(surface.required.items())),
    }


def breaches(promised: Record, now: Record) -> list[str]:
    """Where a program that was written for one record would fail under the other."""
    lost = [
        f"{subject}: no longer so: {fact}"
        for subject, facts in promised["offered"].items()
        for fact in facts
        if fact not in now["offered"].get(subject, ())
    ]
    return lost + [
        f"{subject}: now requires {name}"
        for subject, names in promised["required"].items()
        for name in now["required"].get(subject, ())
        if name not in names
    ]


def _default(function: Any, name: str, value: Any) -> str:
    if dataclasses.is_dataclass(function):
        field = function.__dataclass_fields__[name]
        value = value if field.default_factory is dataclasses.MISSING else field.default_factory()
    return _shown(value)


def _shown(value: Any) -> str:
    value = value.value if isinstance(value, enum.Enum) else value
    return getattr(value, "__name__", None) or repr(value)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("pyomo_tipa")


def _classes_in(hint: Any) -> Iterator[type]:
    if inspect.isclass(hint):
        yield hint
    for part in hint if isinstance(hint, list) else typing.get_args(hint):
        yield from _classes_in(part)


def _choices(hint: Any) -> Iterator[Any]:
    for part in typing.get_args(hint):
        yield from [part] if typing.get_origin(hint) is Literal else _choices(part)
