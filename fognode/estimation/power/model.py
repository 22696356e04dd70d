"""One server's power: readings and load in; what it drew, and the figures for the planner, out."""

import math
from typing import NamedTuple

from msgspec import structs

from fognode.config.stated import Stated
from fognode.estimation.power.curve import PowerCurve
from fognode.estimation.power.cycle import CycleEstimator
from fognode.estimation.power.fit import LAGS, Line, PowerFit
from fognode.estimation.power.readings import CounterTrim, Feed, impossible
from fognode.model.draw import Draw
from fognode.model.site import MAX_POWER, Site

SLEEP_GUESS = 0.1  # of the idle draw, until the first sleep
SAVES_NOTHING = 0.9  # of the idle draw, which is itself known no better
# The planner hears of a change of each size once this many seconds have passed since the last.
WORTH_A_PLAN = ((0.15, 5.0), (0.05, 60.0))
FIRST_READINGS, FIRST_SECONDS = 3, 6.0  # a new meter's draws wait for either, so that a spike can be told
LONGEST_SECONDS = 60.0  # of a span. A longer one means that the node's host was suspended


class Span(NamedTuple):
    """What a server did since the last one, about a second ago."""

    seconds: float
    served: int
    work: float  # in usual requests
    load: float | None  # its latest work a second, or None if the proxy does not answer
    is_up: bool = True  # unless it fails its health check

    def joined_by(self, later: "Span") -> "Span":
        return later._replace(
            seconds=self.seconds + later.seconds,
            served=self.served + later.served,
            work=self.work + later.work,
        )


class Figures(NamedTuple):
    """Each is stated, learned or guessed. It is None while it is none of those."""

    static_w: float | None
    dynamic_j: float | None
    sleep_w: float | None


class PowerEstimator:
    """Give readings to `feed` and changes of phase to `cycle`, and call `tick` about once a second."""

    def __init__(self, stated: Stated) -> None:
        self._stated, self.cycle = stated, CycleEstimator()
        self.meter: str | None = None  # its name
        self.watts: float | None = None
        self._unit = 1.0
        self._early: Span | None = None  # what is held back
        self.use_meter(None)
        self._forget()

    def restate(self, stated: Stated) -> None:
        was, self._stated = self._stated, stated
        if was.server_address != stated.server_address:
            self._forget()
            self.cycle.wake_seconds = None
        elif (was.site, was.unknown_power) != (stated.site, stated.unknown_power):
            self.planned = self.figures

    def use_meter(self, name: str | None) -> None:
        """What was learned from a meter of another name is dropped."""
        self.feed, self._trim = Feed(), CounterTrim()
        self.fault: str | None = None
        if name is not None and self._early is None:
            self._early = Span(0.0, 0, 0.0, None)
        self._doubted: float | None = None  # the last reading, if it was not believed
        if name != self.meter:
            self.meter = name
            self._forget()

    def resume(self, fit: PowerFit) -> None:
        self.curve: PowerCurve = PowerCurve(self.curve.capacity, fit)
        self.planned = self.figures

    def _forget(self) -> None:
        self.curve = PowerCurve(self._stated.site.service_rate or 1.0)
        self.cycle.forget_watts()
        self.planned, self._planned_at = self.figures, -math.inf

    def describe(self, capacity: float, unit: float) -> None:
        """`unit` is the work of a usual request, in any unit that a change of the mix does not move."""
        self.curve.capacity = capacity or 1.0
        if unit > 0 and unit != self._unit:
            self.curve.rescale(unit / self._unit)
            self._unit = unit

    @property
    def line(self) -> Line | None:
        """Given the figures that are stated."""
        static_w, dynamic_j = self._given("static_w"), self._given("dynamic_j")
        if self.curve.line is None or (static_w is None and dynamic_j is None):
            return self.curve.line
        return self.curve.fit.line(self.curve.capacity, static_w, dynamic_j)

    @property
    def figures(self) -> Figures:
        line, sleep_w = self.line, self._given("sleep_w")
        static_w, dynamic_j = line[:2] if line else (self._given("static_w"), self._given("dynamic_j"))
        if sleep_w is None and static_w is not None:
            sleep_w = SLEEP_GUESS * static_w if self.cycle.sleep_w is None else self.cycle.sleep_w
            sleep_w = static_w if sleep_w > SAVES_NOTHING * static_w else sleep_w
        return Figures(static_w, dynamic_j, sleep_w)

    def applied_to(self, site: Site) -> Site:
        """With the planned figures. It may not sleep while its idle draw is unknown, or in doubt."""
        if not (unknown := self._stated.unknown_power):
            return site
        values = {key: min(getattr(self.planned, key) or 0.0, MAX_POWER) for key in unknown}
        is_known = "static_w" not in unknown or not (self.planned.static_w is None or self.curve.is_in_doubt)
        return structs.replace(site, can_sleep=site.can_sleep and is_known, **values)

    def tick(self, span: Span, now: float) -> Draw | None:
        """None for a server with neither meter nor figures, or if the span is held back to join the next."""
        reading = self.feed.watts(now)
        if span.load is not None:
            self.curve.add_load(span.load)
        if self._early is not None:
            self._early = span = self._early.joined_by(span)
            is_heard = len(self.feed.recent) >= FIRST_READINGS or self.feed.error is not None
            if self.meter is not None and not is_heard and span.seconds < FIRST_SECONDS:
                return None
            self._early, reading = None, self.feed.usual_watts or reading
        draw, site = self._draw(span, reading, now), self._stated.site
        self._settle(now)
        is_counted = self.meter is not None or site.static_w > 0 or site.dynamic_j > 0
        return draw if is_counted and site.service_rate and not self._stated.shares_meter else None

    def _given(self, key: str) -> float | None:
        return None if key in self._stated.unknown_power else getattr(self._stated.site, key)

    def _draw(self, span: Span, reading: float | None, now: float) -> Draw:
        watts = None if self.meter is None else self._believed(reading, span, now)
        is_awake, woke = self.cycle.add(watts, self.planned.static_w, now)
        self.watts = self._estimate(span.load or 0.0) if watts is None else watts
        mean_w = self._estimate(span.work / span.seconds) if watts is None else watts
        if mean_w is None or span.seconds > LONGEST_SECONDS:
            self._trim.restart()
            return Draw(span.seconds, None, False, is_awake, span.served, woke)
        if reading is not None and watts is None:  # its counter may have gone wrong with it
            self._trim.restart()
        joules = self._trim.trimmed(mean_w * span.seconds, span.seconds, self.feed.joules)
        return Draw(span.seconds, joules, watts is not None, is_awake, span.served, woke)

    def _believed(self, watts: float | None, span: Span, now: float) -> float | None:
        if watts is None:
            self.fault = self.feed.error or f"the meter {self.meter} gives no reading"
            return None
        is_running = self.cycle.phase == "awake" and span.is_up and now > self.cycle.woke_at + LAGS
        if (fault := impossible(watts, is_running or (span.work > 0 and span.is_up))) is None:
            low, high = self.curve.believable(self.feed.usual_watts)
            is_wild = watts > high or (watts < low if is_running else watts == self._doubted)
            if is_running and span.load is not None:
                self.curve.add(watts, not is_wild)
            if self.curve.is_frozen_at(watts):
                fault = f"is stuck at {watts:.4g} W while the load changes; restart it"
            elif is_wild:
                fault = f"reads {watts:.4g} W, far from what this server has drawn; check it"
        self.fault, self._doubted = fault and f"the meter {self.meter} {fault}", watts if fault else None
        return None if fault else watts

    def _estimate(self, load: float) -> float | None:
        """Stated figures are of the server alone, and learned ones are as the meter reads."""
        static_w, dynamic_j, sleep_w = (
            value if value is None or self._given(key) is None else value * self._stated.site.pue
            for key, value in zip(Figures._fields, self.figures, strict=True)
        )
        if self.cycle.phase == "asleep":
            return sleep_w
        if static_w is None or (dynamic_j is None and load > 0):
            return None
        return static_w + (dynamic_j or 0.0) * load

    def _settle(self, now: float) -> None:
        new = self.figures
        change = _change(self.planned, new, self.curve.line.heaviest if self.curve.line else 0.0)
        if math.isinf(change) or any(change > c and now >= self._planned_at + s for c, s in WORTH_A_PLAN):
            self.planned, self._planned_at = new, now


def _change(old: Figures, new: Figures, load: float) -> float:
    """The largest, as a share of the draw: idle, at `load`, or asleep against idle."""
    if [value is None for value in old] != [value is None for value in new]:
        return math.inf
    idle_w, request_j, _ = (value or 0.0 for value in old)
    static, dynamic, sleep = (abs((b or 0.0) - (a or 0.0)) for a, b in zip(old, new, strict=True))
    busy_w = idle_w + request_j * load
    return max(max(static, sleep) / (idle_w or busy_w or 1.0), dynamic * load / (busy_w or 1.0))
