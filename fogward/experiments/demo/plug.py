"""A simulated smart plug, with the demo service's server behind it. It speaks as a Shelly does."""

import math
import time
from collections import deque
from collections.abc import Callable

from aiohttp import web

# The prefix puts the word into every setting, log and message that names this meter.
STATUS_PATH = "/simulated/rpc/Switch.GetStatus"
SET_PATH = "/simulated/rpc/Switch.Set"

# Made up, as shares of the idle draw. A fully busy server draws twice that, and so does one that is starting.
ASLEEP, BUSY = 0.05, 2.0


class SimulatedPlug:
    """Its server draws `idle_w` at rest, and takes `wake_seconds` to start. `on_switch` hears of changes."""

    def __init__(
        self,
        idle_w: float,
        service_rate: float,
        wake_seconds: float,
        on_switch: Callable[[bool], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._idle_w, self._request_j = idle_w, (BUSY - 1) * idle_w / service_rate
        self._wake_seconds, self._on_switch, self._clock = wake_seconds, on_switch, clock
        self._is_on, self._up_at = True, -math.inf
        self._joules, self._counted_to = 0.0, clock()
        self._served: deque[float] = deque()  # when each request of the last second ended

    @property
    def is_up(self) -> bool:
        return self._is_on and self._clock() >= self._up_at

    def note_request(self) -> None:
        self._served.append(self._advance())
        self._joules += self._request_j

    def switch(self, on: bool) -> bool:
        """Gives whether it was on."""
        now, was_on = self._advance(), self._is_on
        if on != was_on:
            self._is_on, self._up_at = on, now + self._wake_seconds if on else -math.inf
            self._on_switch(on)
        return was_on

    def status(self) -> dict[str, object]:
        watts = self._resting_w(self._advance()) + self._request_j * len(self._served)
        return {
            "id": 0,
            "simulated": True,
            "output": self._is_on,
            "apower": round(watts, 1),
            "aenergy": {"total": round(self._joules / 3600, 3)},
        }

    async def handle(self, request: web.BaseRequest) -> web.Response:
        if request.path == STATUS_PATH:
            return web.json_response(self.status())
        if request.path == SET_PATH and request.query.get("on") in ("true", "false"):
            return web.json_response(
                {"simulated": True, "was_on": self.switch(request.query["on"] == "true")}
            )
        return web.Response(status=404, text=f"ask for {STATUS_PATH}, or {SET_PATH}?on=true or false\n")

    def _resting_w(self, at: float) -> float:
        return self._idle_w * (ASLEEP if not self._is_on else BUSY if at < self._up_at else 1.0)

    def _advance(self) -> float:
        """Count the energy up to now, and give the time."""
        now, since = self._clock(), self._counted_to
        up_at = min(max(self._up_at, since), now)
        self._joules += self._resting_w(since) * (up_at - since) + self._resting_w(up_at) * (now - up_at)
        self._counted_to = now
        while self._served and self._served[0] <= now - 1:
            self._served.popleft()
        return now
