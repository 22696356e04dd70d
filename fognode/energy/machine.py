"""When a server powers down and up: facts and the time in; the state, which names the next job, out.

    awake ⇄ draining → stopping → asleep → waking → awake
                                           waking ⇄ failed

A daemon that has just started does not know the state of its server. It begins by `checking`, and finds it
`awake` or `down`. A server that is down may yet be starting, so it is stopped or woken like any other.
"""

import math
from dataclasses import dataclass
from typing import Literal, get_args

State = Literal["checking", "down", "awake", "draining", "stopping", "asleep", "waking", "failed"]
STATES: tuple[State, ...] = get_args(State)

FIRST_RETRY_SECONDS = 30.0  # or the dwell time, if that is shorter
RETRY_DOUBLINGS = 4


@dataclass(frozen=True)
class Pacing:
    dwell_seconds: float  # the least time awake, and the least time asleep
    drain_seconds: float  # of quiet before a server is stopped


class SleepMachine:
    """Call `update` often. In `checking`, `stopping` and `waking`, do that job and then call `finish`."""

    def __init__(self, pacing: Pacing) -> None:
        self.pacing = pacing
        self.state: State = "checking"
        self.withheld = False  # whether plans must be made without this server
        self._since, self._quiet_since = -math.inf, math.inf
        self._failures = 0

    @property
    def available(self) -> bool:
        """Whether the server may be sent requests."""
        return self.state == "awake"

    @property
    def running(self) -> bool:
        """Whether the service should be up."""
        return self.state in ("awake", "draining")

    @property
    def retry_seconds(self) -> float:
        """The wait after the last failed wake."""
        first = min(self.pacing.dwell_seconds, FIRST_RETRY_SECONDS)
        return first * (1 << min(max(self._failures - 1, 0), RETRY_DOUBLINGS))

    def age(self, now: float) -> float:
        """The time since it last woke or went to sleep."""
        return now - self._since

    def update(self, wanted: bool | None, quiet: bool, now: float, is_urgent: bool = False) -> None:
        """`wanted` is None until it is known. A `quiet` server has no request, and none may be on its way.

        A wake `is_urgent` where no cloud can stand in, and then does not wait for the dwell time.
        """
        dwelt = self.age(now) >= self.pacing.dwell_seconds or (is_urgent and self.state == "asleep")
        match self.state:
            case "down" if wanted is not None:
                self.state = "waking" if wanted else "stopping"
            case "awake" if wanted is False and dwelt:
                self.state, self._quiet_since = "draining", math.inf
            case "draining" if wanted:
                self.state = "awake"
            case "draining":
                self._quiet_since = min(self._quiet_since, now) if quiet else math.inf
                if now >= self._quiet_since + self.pacing.drain_seconds:
                    self.state = "stopping"
            case "asleep":
                # Work planned for a server that may not wake yet would go to the cloud, so plan without it.
                self.withheld = not dwelt and (bool(wanted) or self.withheld)
                if wanted and dwelt:
                    self.state = "waking"
            case "failed" if now >= self._since + self.retry_seconds:
                self.state = "waking"

    def finish(self, succeeded: bool, now: float) -> None:
        """A check or a wake succeeds only if the service is healthy."""
        self._since = now
        if self.state == "stopping":
            # After a failed on_sleep the server may be in any state, and only a wake makes sure of one.
            self.state = "asleep" if succeeded else "waking"
        elif succeeded:
            self.state, self.withheld, self._failures = "awake", False, 0
        elif self.state == "checking":
            self.state = "down"
        else:
            self.state, self.withheld = "failed", True
            self._failures += 1
