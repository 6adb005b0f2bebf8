"""The recursions over a horizon, whose steps are too short for NumPy to pay."""

from pyomo_tipa.arrays import Floats, Ints
from pyomo_tipa.runtime.compiling import compiled

# Springs make a step's Hessian nearly diagonal, so few sweeps of coordinate descent do.
SWEEPS = 3


@compiled(fastmath=True)
def run_forward(transition: Floats, pairs: Floats) -> None:
    """Add `transition @ pairs[t]` to the state in `pairs[t + 1]`, step after step."""
    for t in range(len(pairs) - 1):
        for i in range(len(transition)):
            total = 0.0
            for j in range(pairs.shape[1]):
                total += transition[i, j] * pairs[t, j]
            pairs[t + 1, i] += total


@compiled(fastmath=True)
def run_backward(
    transition: Floats,
    slopes: Floats,
    control_rows: Floats,
    controls: Floats,
    pointers: Ints,
    rows: Ints,
    entries: Floats,
    rooms: Floats,
) -> float:
    """Turn each step's own `slopes` by its pair into those of the cost from that step on.

    In the last `len(control_rows)` steps, the `controls` give way as far as pays under those rows
    of the Hessian: from 0 to 1, and within the `rooms` of some rows, which are given by column.
    Returns what that saves.
    """
    order, (steps, size), saved = len(transition), slopes.shape, 0.0
    for t in range(steps - 1, -1, -1):
        for i in range(order if t < steps - 1 else 0):
            later = slopes[t + 1, i]
            for j in range(size):
                slopes[t, j] += later * transition[i, j]
        k, width = t - steps + len(control_rows), size - order
        for turn in range(SWEEPS * width if k >= 0 else 0):
            i = turn % width
            slope, curvature = slopes[t, order + i], control_rows[k, i, order + i]
            change, own = (
                -slope / curvature,
                range(pointers[t * width + i], pointers[t * width + i + 1]),
            )
            for e in own:
                if change * entries[e] > rooms[rows[e]]:
                    change = rooms[rows[e]] / entries[e]
            change = min(max(change, -controls[t, i]), 1 - controls[t, i])
            if change != 0:
                controls[t, i] += change
                saved -= change * (slope + change * curvature / 2)
                for e in own:
                    rooms[rows[e]] -= change * entries[e]
                for j in range(size):
                    slopes[t, j] += change * control_rows[k, i, j]
    return saved
