"""A root finder that solves many one-dimensional equations at once."""

from collections.abc import Callable

import numpy as np

from protocol.solver.arrays import Floats

MAX_ITERATIONS = 200
UNWATCHED = 3  # steps before progress is checked. Most roots need no more, and the check is dear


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
    point = previous = earlier = start
    for iteration in range(MAX_ITERATIONS):
        value, slope = residual(point)
        unsolved = np.abs(value) > tolerance
        if not np.count_nonzero(unsolved):
            break
        above = value > 0.0
        low, high = np.where(above, low, point), np.where(above, point, high)
        step = point - value / np.maximum(slope, 1e-200)
        trusted = (low <= step) & (step <= high)
        middle = 0.5 * (low + high)
        if iteration >= UNWATCHED:
            unsolved &= (low < middle) & (middle < high)
            if not np.count_nonzero(unsolved):
                break
            trusted &= 2 * np.abs(step - point) < np.abs(previous - earlier)
        step = np.where(trusted, step, middle)
        point, previous, earlier = np.where(unsolved, step, point), point, previous
    return point
