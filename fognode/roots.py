"""Many one-dimensional equations at once."""

from collections.abc import Callable

import numpy as np

from protocol.arrays import Floats

MAX_ITERATIONS = 200


def rising_root(
    residual: Callable[[Floats], tuple[Floats, Floats]],
    start: Floats,
    low: Floats,
    high: Floats,
    tolerance: Floats,
) -> Floats:
    """Find where a non-decreasing `residual`, which also returns its slope, crosses zero in [low, high].

    Newton's method, kept inside a shrinking bracket. A step that is not half the one before last bisects
    instead, so it cannot cycle. An entry stops moving once it is within `tolerance`, so its
    root does not depend on what else is in the batch.
    """
    point = start
    last = before_last = np.full(len(start), np.inf)
    for _ in range(MAX_ITERATIONS):
        value, slope = residual(point)
        unsolved = np.abs(value) > tolerance
        if not unsolved.any():
            break
        above = value > 0
        low, high = np.where(above, low, point), np.where(above, point, high)
        middle = (low + high) / 2
        unsolved &= (low < middle) & (middle < high)
        if not unsolved.any():
            break
        newton = point - value / np.maximum(slope, 1e-200)
        trusted = (low <= newton) & (newton <= high) & (2 * np.abs(newton - point) < before_last)
        step = np.where(trusted, newton, middle)
        last, before_last = np.abs(step - point), last
        point = np.where(unsolved, step, point)
    return point
