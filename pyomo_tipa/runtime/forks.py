"""A forked process has its parent's locks and counts, but only one of its threads."""

import os
from collections.abc import Callable


def after_fork(renew: Callable[[], None]) -> None:
    """Have each forked child call `renew` first. Windows does not fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=renew)
