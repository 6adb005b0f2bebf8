"""Rules on the controls. Times are in the problem's unit, not in steps."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True, eq=False)
class Rule:
    """Base of the rules. `sources` are indices or names; None means every on/off source."""

    sources: Sequence[int | str] | None = field(default=None, kw_only=True)
