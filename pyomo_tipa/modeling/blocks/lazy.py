"""Pyomo components that build their entries on first use. All use of private API is here.

An indexed component keeps its entries in `_data`. These have no such attribute until someone
asks for it, so whatever part of Pyomo looks at them sees them in full. Single entries can be
had without the rest.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.base.param import IndexedParam, ParamData
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.base.var import IndexedVar, VarData
from pyomo.core.expr import SumExpression
from pyomo.environ import Reals

from pyomo_tipa.arrays import Floats
from pyomo_tipa.runtime.limits import require_memory

Index = Any
"""A whole number, or a tuple of them."""

Entries = list[tuple[Any, dict[str, float]]]
"""Components, each with its value, dual or reduced cost under Pyomo's name for that."""

# Measured on CPython 3.11: an entry with its index and its place in two dictionaries, and a
# term of a linear expression with its coefficient.
BYTES_PER_ENTRY = 350
BYTES_PER_TERM = 100


def _require_room(name: str, entries: int, terms: int) -> None:
    require_memory(
        BYTES_PER_ENTRY * entries + BYTES_PER_TERM * terms,
        f"Writing out {name} as Pyomo objects ({entries:,} entries, {terms:,} terms)",
        "Use a reduced model or a coarser mesh, or leave the block's own rows as they are and "
        "solve with tipa.",
    )


class Lazy:
    """The part that the indexed components share. Their index sets are ranges from 0.

    Attributes:
        made: The entries that exist so far. Those that a user deletes stay here, just as they
            would stay in the expressions that use them.
    """

    name: str
    terms = 0

    def __init__(self, *ranges: Any, **keywords: Any) -> None:
        super().__init__(*ranges, **keywords)
        self.extents = tuple(len(indices) for indices in ranges)
        self.made: dict[Index, Any] = {}
        del self._data

    def construct(self, data: None = None) -> None:
        self._constructed = True
        for indices in self._anonymous_sets or ():
            indices.construct()

    @property
    def filled(self) -> bool:
        return "_data" in self.__dict__

    def entry(self, index: Index) -> Any:
        """The component's own entry at a valid index."""
        if index not in self.made:
            entry = self._make(index)
            entry._index = index
            self.made[index] = entry
        return self.made[index]

    def _make(self, index: Index) -> Any:
        raise NotImplementedError

    def _indices(self) -> Iterator[Index]:
        ranges = [range(extent) for extent in self.extents]
        return iter(ranges[0]) if len(ranges) == 1 else itertools.product(*ranges)

    def _pending(self, index: Any) -> Index | None:
        """`index` in plain integers, if it is valid and the component is not filled yet."""
        parts = index if type(index) is tuple else (index,)
        if self.filled or len(parts) != len(self.extents):
            return None
        for part, extent in zip(parts, self.extents, strict=True):
            if not (isinstance(part, int | np.integer) and 0 <= part < extent):
                return None
        return tuple(map(int, parts)) if len(parts) > 1 else int(parts[0])

    def __getattr__(self, name: str) -> Any:
        if name != "_data":
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        _require_room(self.name, len(self), self.terms)
        with PauseGC():
            self._data: dict[Index, Any] = {index: self.entry(index) for index in self._indices()}
        return self._data

    def __getitem__(self, index: Any) -> Any:
        pending = self._pending(index)
        if pending is None:
            return super().__getitem__(index)  # type: ignore[misc]
        return self.entry(pending)

    def __setitem__(self, index: Any, value: Any) -> Any:
        pending = self._pending(index)
        if pending is None:
            return super().__setitem__(index, value)  # type: ignore[misc]
        return self._setitem_impl(pending, self.entry(pending), value)

    def __len__(self) -> int:
        return len(self._data) if self.filled else math.prod(self.extents)

    def __contains__(self, index: Any) -> bool:
        return self._pending(index) is not None or index in self._data

    def is_reference(self) -> bool:
        return False

    def _create_objects_for_deepcopy(self, memo: dict[int, Any], components: list[Any]) -> Any:
        if self.filled:
            return super()._create_objects_for_deepcopy(memo, components)  # type: ignore[misc]
        if id(self) not in memo:
            memo[id(self)] = type(self).__new__(type(self))
            components.append((self, memo[id(self)]))
            for entry in self.made.values():
                entry._create_objects_for_deepcopy(memo, components)
        return memo[id(self)]


class LazyParam(Lazy, IndexedParam):
    """A mutable Param over an array, or over zeros where that is None."""

    def __init__(self, *ranges: Any, values: Floats | None, doc: str) -> None:
        super().__init__(*ranges, mutable=True, within=Reals, doc=doc)
        self._values = values

    def _make(self, index: Index) -> Any:
        entry = ParamData(self)
        entry._value = 0.0 if self._values is None else float(self._values[index])
        return entry

    def get_array(self) -> Floats | None:
        """The present values, with NaN where there is none. None stands for zeros."""
        if not self.made:
            return self._values
        values = np.zeros(self.extents) if self._values is None else np.array(self._values)
        for index, entry in self.made.items():
            values[index] = entry(exception=False)
        return None if self._values is None and not values.any() else values

    def set_array(self, values: Floats | None) -> None:
        self._values = values
        for index, entry in self.made.items():
            entry._value = 0.0 if values is None else float(values[index])


class LazyVar(Lazy, IndexedVar):
    """Free real variables, whose values are computed only when someone looks at them."""

    def __init__(self, *ranges: Any, doc: str) -> None:
        super().__init__(*ranges, doc=doc)
        self._values: Callable[[], Floats] | None = None
        # New entries are copies of this one, which also remembers whether they are stale.
        self._pattern = VarData(self)
        self._pattern._domain = Reals

    def _make(self, index: Index) -> Any:
        entry = VarData.copy(self._pattern)
        if self._values is not None:
            entry._value = float(self._values()[index])
        return entry

    def get_array(self) -> Floats:
        """The present values, with NaN where there is none."""
        values = np.full(self.extents, np.nan) if self._values is None else self._values().copy()
        for index, entry in self.made.items():
            values[index] = entry.value
        return values

    def set_array(self, values: Callable[[], Floats]) -> None:
        """Take the values of all entries that are not fixed from a function that caches them."""
        self._values = values
        self._pattern.stale = False
        for index, entry in self.made.items():
            if not entry.fixed:
                entry.set_value(float(values()[index]), skip_validation=True)


class Built(Lazy):
    """Entries that hold `build(step, row)`, with `terms` terms in all."""

    def __init__(self, *ranges: Any, build: Callable[..., Any], terms: int, doc: str) -> None:
        super().__init__(*ranges, doc=doc)
        self._build, self.terms = build, terms
        self._built: dict[Index, Any] = {}

    def _make(self, index: Index) -> Any:
        self._built[index] = self._build(*index)
        return self._ComponentDataClass(self._built[index], self)


class LazyConstraint(Built, IndexedConstraint):
    def is_untouched(self) -> bool:
        """Whether all rows are there, active, and as they were built."""
        if self.filled and not (
            len(self._data) == math.prod(self.extents)
            and all(self.made.get(index) is row for index, row in self._data.items())
        ):
            return False
        return self.active and all(
            row.active and row.expr is self._built[index] for index, row in self.made.items()
        )


class LazyExpression(Built, IndexedExpression):
    def untouched(self) -> dict[Index, Any]:
        """The entries that exist and are as they were built."""
        return {at: entry for at, entry in self.made.items() if entry.arg(0) is self._built[at]}


class LazyTerms(Sequence[Any]):
    """The terms of a sum, from `build(position)`.

    Solver interfaces know an expression by its exact class, so the sum itself is an ordinary one.
    """

    def __init__(self, name: str, build: Callable[[int], Any], count: int, terms: int) -> None:
        self._name, self._build, self._count, self._terms = name, build, count, terms
        self._list: list[Any] | None = None

    @property
    def filled(self) -> bool:
        return self._list is not None

    def _fill(self) -> list[Any]:
        if self._list is None:
            _require_room(self._name, self._count, self._terms)
            with PauseGC():
                self._list = [self._build(position) for position in range(self._count)]
        return self._list

    def __len__(self) -> int:
        return self._count if self._list is None else len(self._list)

    def __getitem__(self, position: Any) -> Any:
        return self._fill()[position]

    # Pyomo lets a longer sum share the list of a shorter one.
    def append(self, term: Any) -> None:
        self._fill().append(term)

    def extend(self, terms: Iterable[Any]) -> None:
        self._fill().extend(terms)

    def sum(self) -> Any:
        total = SumExpression([])
        # Pyomo 6.11 renamed this slot.
        setattr(total, "_args" if hasattr(total, "_args") else "_args_", self)
        total._nargs = self._count
        return total


class Symbol(VarData):
    """A free variable that belongs to no model, and stands for a named expression."""

    def __init__(self, expression: Any) -> None:
        super().__init__()
        self._domain, self._expression = Reals, expression

    def getname(self, *args: Any, **keywords: Any) -> str:
        return self._expression.getname(*args, **keywords)


def is_free(variable: Any) -> bool:
    """Whether nothing restricts a variable; far quicker than asking for its bounds."""
    unbounded = variable._lb is None and variable._ub is None
    return unbounded and variable._domain is Reals and not variable._fixed


def note_solution(model: Any, solution: Any, variables: Entries, constraints: Entries) -> None:
    """Keep the loaded point in `model.solutions`, for its `store_to` and `select`.

    The public way, `load_from`, would visit every variable of the model.
    """
    if hasattr(model, "solutions"):
        noted = ModelSolution()
        noted.status, noted.gap = solution.status, solution.gap
        for kind, entries in (("variable", variables), ("constraint", constraints)):
            noted._entry[kind] = {id(item): (item, values) for item, values in entries}
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.solutions.append(noted)
        model.solutions.index = 0


def attach_symbols(results: Any, symbols: Any) -> None:
    """Give legacy results the symbol map that `model.solutions.load_from` needs."""
    results._smap = symbols
    results._smap_id = None if symbols is None else id(symbols)
