"""Refusing work that would not fit in memory, before it is allocated."""

import psutil

from pyomo_tipa.errors import LimitError

GIB = 2**30
# The rest is left for the temporaries that no estimate counts, and for other programs.
USABLE_SHARE = 0.8


def require_memory(size: float, what: str, way_out: str) -> None:
    """Raise `LimitError` unless `size` bytes can be had for `what`."""
    usable = USABLE_SHARE * psutil.virtual_memory().available
    if size > usable:
        raise LimitError(
            f"{what} would need about {size / GIB:,.1f} GiB of memory, "
            f"and {usable / GIB:,.1f} GiB can be had. {way_out}"
        )
