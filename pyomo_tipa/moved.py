"""The old homes of the classes that earlier releases pickled, so that those pickles still open."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

PREFIX = "pyomo_tipa."
MOVED = {
    "modeling.block": "modeling.blocks.block",
    "modeling.compare": "comparison.compare",
    "modeling.compare_table": "comparison.table",
    "modeling.equations": "modeling.blocks.equations",
    "modeling.lazy": "modeling.blocks.lazy",
    "search.penalty": "penalty.loop",
    "search.tracker": "program.tracker",
    "solver.options": "runtime.options",
}


class MovedModules(MetaPathFinder, Loader):
    """Imports an old module as a view of the new one, which is loaded only when it is asked for."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        known = name.startswith(PREFIX) and name.removeprefix(PREFIX) in MOVED
        return ModuleSpec(name, self) if known else None

    def exec_module(self, module: ModuleType) -> None:
        new = import_module(PREFIX + MOVED[module.__name__.removeprefix(PREFIX)])
        vars(module).update({k: v for k, v in vars(new).items() if not k.startswith("__")})


sys.meta_path.append(MovedModules())
