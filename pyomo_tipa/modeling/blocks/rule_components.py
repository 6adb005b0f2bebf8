"""A problem's rules as ordinary constraints, variables and costs on its block."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_tipa.arrays import Sparse
from pyomo_tipa.problem.problem import Problem
from pyomo_tipa.program.rule_rows import RowGroup, RuleRows, rule_rows


class Row(NamedTuple):
    """A row, with its terms in the block's variables and in the previous control."""

    terms: list[tuple[int, float]]
    previous: list[tuple[int, float]]
    lower: float
    upper: float


Table = dict[str, dict[tuple[int, ...], Row]]
"""Rows by the name of their constraint and their index in it."""


def add_controls(block: Any, problem: Problem) -> None:
    block.u = pyo.Var(block.steps, block.sources, domain=pyo.Binary, doc="The controls")
    for source, bounds in problem.continuous.items():
        for t in block.steps:
            block.u[t, source].domain, block.u[t, source].bounds = pyo.Reals, bounds


def add_rules(block: Any, problem: Problem) -> Any:
    """Add the rules' variables and constraints to a block, and return their cost."""
    on_off = np.flatnonzero(problem.on_off).tolist()
    block.knapsack = pyo.Constraint(block.steps, doc="At most max_active sources are on")
    for t in block.steps if on_off else ():
        block.knapsack[t] = LinearExpression([block.u[t, s] for s in on_off]) <= block.max_active
    rules = rule_rows(problem)
    if len(rules.switched):
        block.switch = pyo.Var(
            block.steps, rules.switched.tolist(), bounds=(0, 1), doc="At least |u[t] - u[t-1]|"
        )
    block.tipa_columns = [
        *block.u.values(),
        *(block.switch.values() if len(rules.switched) else ()),
    ]
    if rules.peaks:
        block.peak = pyo.Var(rules.peaks, domain=pyo.NonNegativeReals, doc="In kilowatts")
        block.tipa_columns += block.peak.values()
    _write(block, {}, _table(rules))
    costs = zip(rules.linear.tolist(), block.tipa_columns, strict=True)
    return pyo.quicksum(cost * variable for cost, variable in costs if cost)


def update_rules(block: Any, old: Problem, new: Problem) -> None:
    """Rewrite just the rows in which two problems differ, which leaves other edits as they are."""
    _write(block, _table(rule_rows(old)), _table(rule_rows(new)))


def _write(block: Any, old: Table, new: Table) -> None:
    columns = block.tipa_columns
    for name in old | new:
        before, after = old.get(name, {}), new.get(name, {})
        if name not in old and block.component(name) is None:
            axes = len(next(iter(after)))
            block.add_component(name, pyo.Constraint(*[pyo.Set(dimen=axes)] if axes else []))
        constraint = block.component(name)
        if constraint is None:
            continue
        for index in before.keys() - after.keys():
            if _key(index) in constraint:
                del constraint[_key(index)]
        for index, row in after.items():
            if row != before.get(index):
                if index and index not in constraint.index_set():
                    constraint.index_set().add(index)
                constraint[_key(index)] = _relation(block, row, columns)


def _key(index: tuple[int, ...]) -> Any:
    return index[0] if len(index) == 1 else index or None


def _relation(block: Any, row: Row, columns: list[Any]) -> Any:
    if row.lower > row.upper:
        # Pyomo refuses a ranged row with such sides.
        return pyo.Constraint.Infeasible
    terms = [MonomialTermExpression((value, columns[at])) for at, value in row.terms]
    terms += [value * block.previous_control[source] for source, value in row.previous]
    body = LinearExpression(terms)
    if row.lower == row.upper:
        return body == row.upper
    lower, upper = (side if np.isfinite(side) else None for side in (row.lower, row.upper))
    return (lower, body, upper)


def _table(rules: RuleRows) -> Table:
    table = {}
    for group in rules.groups:
        if group.name != "max_active":
            parts = (_pairs(group.matrix), _pairs(group.previous))
            rows = map(Row, *parts, group.lower.tolist(), group.upper.tolist())
            indices = map(tuple, group.index.tolist())
            table[constraint_name(group)] = dict(zip(indices, rows, strict=True))
    return table


def constraint_name(group: RowGroup) -> str:
    return group.name.replace("knapsack", "knapsack_rule")


def _pairs(matrix: Sparse) -> list[list[tuple[int, float]]]:
    """Each row's columns with their values."""
    pairs = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    return [pairs[start:end] for start, end in pairwise(matrix.indptr.tolist())]
