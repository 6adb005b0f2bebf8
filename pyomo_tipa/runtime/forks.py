"""A forked process has its parent's locks and counts, but only one of its threads."""

import os
from collections.abc import Callable
from typing import Any

# Windows does not fork.
_register: Callable[..., None] = getattr(os, "register_at_fork", lambda **hooks: None)


def after_fork(renew: Callable[[], None]) -> None:
    """Have each forked child call `renew` first."""
    _register(after_in_child=renew)


def fork_outside(lock: Any) -> None:
    """Have a fork wait for this lock, since what it guards is of no use when half done."""
    _register(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
