"""Many one-dimensional equations at once."""

from collections.abc import Callable

import numpy as np

from protocol.arrays import Floats

MAX_ITERATIONS = 200
PATIENCE = 8  # after this many steps every other one bisects, so Newton's method cannot cycle


def rising_root(
    residual: Callable[[Floats], tuple[Floats, Floats]],
    start: Floats,
    low: Floats,
    high: Floats,
    tolerance: Floats,
) -> Floats:
    """Find where a non-decreasing `residual`, which also returns its slope, crosses zero in [low, high].

    Newton's method, kept inside a shrinking bracket. An entry stops moving once it is within
    `tolerance`, so its root does not depend on what else is in the batch.
    """
    point = start
    for iteration in range(MAX_ITERATIONS):
        value, slope = residual(point)
        unsolved = np.abs(value) > tolerance
        if not unsolved.any():
            break
        above = value > 0
        low, high = np.where(above, low, point), np.where(above, point, high)
        middle = (low + high) / 2
        if iteration >= PATIENCE and iteration % 2:
            unsolved &= (low < middle) & (middle < high)
            if not unsolved.any():
                break
            step = middle
        else:
            newton = point - value / np.maximum(slope, 1e-200)
            step = np.where((low <= newton) & (newton <= high), newton, middle)
        point = np.where(unsolved, step, point)
    return point
