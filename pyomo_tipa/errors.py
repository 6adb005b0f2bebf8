"""The errors that the package raises on purpose."""

import difflib
from collections.abc import Iterable


class TipaError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(TipaError, ValueError):
    """An argument, option or file is wrong. The message names it."""


class UnsupportedModelError(TipaError, ValueError):
    """A model is outside the solver's class. The message names the component and a way out."""


class LimitError(TipaError):
    """A problem is past a stated limit. The message gives the size and a way out."""


class NumericalError(TipaError, ArithmeticError):
    """Round-off kept a computation from an answer that can be trusted."""


class SimulationError(NumericalError):
    """Under some control, a nonlinear model has no next state. That control is infeasible."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """A message for a misspelt name, with the nearest right one."""
    names = sorted(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(names)}."
    return f"Unknown {kind} {name!r}. {hint}"
