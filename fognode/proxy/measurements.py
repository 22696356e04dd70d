"""What a node has learnt of its site, and how that fills in the values that node.toml leaves out."""

from collections import defaultdict

from msgspec import structs

from fognode.config import NodeConfig
from fognode.profile import Profile
from fognode.proxy.driver import Reading
from fognode.proxy.estimators import RateEstimator, RoundTripEstimator
from fognode.site import MAX_RATE

DOWN_READINGS = 3  # in a row, after which the plan is made without this site's server


class Measurements:
    def __init__(self) -> None:
        self.cloud = RoundTripEstimator()
        self.links: defaultdict[str, RoundTripEstimator] = defaultdict(RoundTripEstimator)
        self._arrivals, self._completions = RateEstimator(), RateEstimator()
        self._last: tuple[Reading, float] | None = None
        self._down_for = 0

    @property
    def is_down(self) -> bool:
        """Whether the service, or the proxy in front of it, has stopped answering."""
        return self._down_for >= DOWN_READINGS

    def read(self, reading: Reading | None, workers: int, now: float, may_be_down: bool = False) -> None:
        """Take the proxy's totals, or None if it did not answer."""
        # A server that sleeps is expected to be down, and has to stay in the plan to be woken.
        sound = reading is not None and (reading.service_up or may_be_down)
        self._down_for = 0 if sound else self._down_for + 1
        if reading is None:
            return
        if self._last is not None and self._last[0].run == reading.run:
            last, seconds = self._last[0], now - self._last[1]
            self._arrivals.add(reading.arrivals - last.arrivals, seconds)
            served, busy = reading.served - last.served, reading.busy_seconds - last.busy_seconds
            # Time at a stalled service says nothing of its rate.
            if reading.service_up:
                self._completions.add(served, busy / workers)
        self._last = reading, now

    def values(self, config: NodeConfig) -> dict[str, float]:
        """The site's values that are measured and not stated."""
        found = {
            "arrival_rate": self._arrivals.value,
            "service_rate": self._completions.value and min(self._completions.value, MAX_RATE),
            "cloud_rtt_ms": self.cloud.value,
        }
        return {k: value for k, value in found.items() if value is not None and getattr(config, k) is None}

    def round_trips(self, config: NodeConfig) -> dict[str, float]:
        """Of each link that has one yet, in milliseconds."""
        found = {
            link.node: self.links[link.node].value if link.rtt_ms is None else link.rtt_ms
            for link in config.links
        }
        return {name: rtt_ms for name, rtt_ms in found.items() if rtt_ms is not None}

    def fill_in(self, config: NodeConfig, profile: Profile) -> Profile:
        values, known = self.values(config), self.round_trips(config)
        if self.is_down:
            values["max_load"] = 0.0
        return structs.replace(
            profile,
            site=structs.replace(profile.site, **values),
            sources={name: known.get(name, rtt_ms) for name, rtt_ms in profile.sources.items()},
        )
