"""Deadlines as the state machines keep them: a time, or None while nothing is awaited."""

import math


def earliest(*deadlines: float | None) -> float:
    """When to wake a machine next. Infinite if it awaits nothing."""
    return min((deadline for deadline in deadlines if deadline is not None), default=math.inf)


def is_due(deadline: float | None, now: float) -> bool:
    return deadline is not None and now >= deadline
