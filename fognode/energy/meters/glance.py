"""One figure in watts from any meter, for a person who is waiting."""

import asyncio

from fognode.energy.meters.meter import Meter, MeterError
from protocol.runtime.timer import now

POLL_SECONDS = 0.2
LEAST_SECONDS = 1.0
MOST_SECONDS = 12.0  # two steps of a total that is brought up to date every 5 s, as Kepler's is


async def watts_now(meter: Meter) -> float:
    """A running total may move in steps, so it is timed from one change to a later one."""
    last = await meter.read()
    if last.watts is not None:
        return last.watts
    start: tuple[float, float] | None = None
    until = now() + MOST_SECONDS
    while now() < until:
        await asyncio.sleep(POLL_SECONDS)
        reading, at = await meter.read(), now()
        if reading.joules is None or last.joules is None or reading.joules < last.joules:
            start = None
        elif reading.joules > last.joules:
            start = start or (at, reading.joules)
            if at - start[0] >= LEAST_SECONDS:
                return (reading.joules - start[1]) / (at - start[0])
        last = reading
    raise MeterError(
        f"{meter} has a total that did not rise twice in {MOST_SECONDS:g} s; name a metric of watts instead"
    )
