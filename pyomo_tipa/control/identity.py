"""What makes a problem the same for a controller, in a form that can be stored and compared."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_tipa.control.forecast import COLUMNS, TABLES, series_of
from pyomo_tipa.problem.problem import Problem, first_state
from pyomo_tipa.problem.rules import Forbidden, PeakPower, Rule, chosen_sources

# Machines assemble one mesh with different round-off.
TOLERANCE = 1e-9

Identity = dict[str, str | list[float]]


def structure(problem: Problem) -> Identity:
    """All that a forecast cannot change."""
    system, probe = problem.system, first_state(problem)
    bands = [(band.outputs, band.squared) for band in problem.soft_bands]
    texts = {
        "scheme": problem.scheme,
        "time_unit": problem.time_unit or "s",
        "source_names": list(problem.source_names),
        "output_names": [(name, len(rows)) for name, rows in problem.named_outputs.items()],
        "max_active": problem.max_active,
        "continuous": sorted(problem.continuous.items()),
        "rules": [_kind(problem, rule) for rule in problem.rules],
        "soft_bands": bands,
        "terms": [(term.name, term.source, term.stored) for term in problem.terms],
        "states": len(probe),
    }
    arrays = {name: getattr(system, name) for name in ("mass", "stiffness", "load", "observation")}
    arrays |= {"time_step": problem.time_step, "weight": problem.weight}
    arrays |= {f"terms[{k}].scatter": term.scatter for k, term in enumerate(problem.terms)}
    return {
        **{name: repr(value) for name, value in texts.items()},
        **{name: sums_of(value) for name, value in arrays.items()},
    }


def identity(problem: Problem) -> Identity:
    """The structure, the start, and every value over time."""
    start = first_state(problem)
    arrays = dict(series_of(problem, repeats=True)) | {"initial_state": start}
    arrays |= {f"terms[{k}].law": term.load(start + 1, 0) for k, term in enumerate(problem.terms)}
    texts = {"steps": problem.steps, "terminal_weight": problem.terminal_weight}
    return {
        **structure(problem),
        **{name: repr(value) for name, value in texts.items()},
        **{name: sums_of(value) for name, value in arrays.items()},
    }


def differences(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> list[str]:
    """The names of the parts that differ."""
    return [name for name in {**ours, **theirs} if not _agree(ours.get(name), theirs.get(name))]


def sums_of(values: Any) -> list[float]:
    """A size, and a sum under weights that tell the entries apart. Infinite ones count as 1."""
    entries = sp.coo_array(values if sp.issparse(values) else np.atleast_2d(values))
    data = np.nan_to_num(entries.data, posinf=1.0, neginf=-1.0)
    return [float(np.abs(data).sum()), float(data @ np.cos(0.7 * entries.row + 1.3 * entries.col))]


def _agree(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        return bool(np.abs(np.subtract(ours, theirs)).max() <= TOLERANCE * ours[0])
    return bool(ours == theirs)


def _kind(problem: Problem, rule: Rule) -> str:
    """A rule without the arguments that may vary over time."""
    varying = {*TABLES, *COLUMNS, *(("start", "end") if isinstance(rule, Forbidden) else ())}
    varying -= {"price"} if isinstance(rule, PeakPower) else set()
    fixed = [getattr(rule, f.name) for f in fields(rule) if f.name not in {*varying, "sources"}]
    at = chosen_sources(rule, problem.source_names, problem.on_off)
    return f"{type(rule).__name__}{fixed}{at.tolist()}"
