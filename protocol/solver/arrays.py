"""The array types that the maths is written in."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

TINY = 1e-150


def sum_by(group: Indices, values: Floats, groups: int) -> Floats:
    """Add up `values` by their `group`, giving one sum for each of `groups`."""
    return np.bincount(group, values, groups).astype(np.float64, copy=False)


def ratio(numerator: Floats, denominator: Floats, otherwise: float = 0.0) -> Floats:
    """Divide, giving `otherwise` where the denominator is not positive, or too small to divide by."""
    result = np.full(denominator.shape, otherwise)
    np.divide(numerator, denominator, out=result, where=denominator > TINY)
    return result


def reciprocal(values: Floats) -> Floats:
    """1 / `values`, and 0 for those too small to have one. Quicker than `ratio`, for a node's inner loops."""
    return (values > TINY) / np.maximum(values, TINY)
