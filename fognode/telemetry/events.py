"""What an operator reads in the log of one service's measurements, health and orders."""

import logging

from fognode.model.kinds import Kind
from fognode.model.measurements import Destination, Tier
from fognode.routing.state import RoutingState, Sharing
from fognode.telemetry.log import DedupLogger
from fognode.telemetry.too_slow import unmet_deadlines
from protocol.traffic import WINDOW_SECONDS

_SHARING: dict[Sharing, str] = {
    "plan": "sharing work by the plan",
    "quotes": "with no plan, sharing work with neighbours by their load reports",
    "alone": "sharing no work: there is no plan, and no neighbour takes any",
}


def title_of(destination: Destination, state: RoutingState) -> str:
    if destination is Tier.LOCAL:
        return f"the service at {', '.join(state.upstreams[destination].address)}"
    return "the cloud" if destination is Tier.CLOUD else f"the neighbour {destination!r}"


class Events(DedupLogger):
    def __init__(self, service: str) -> None:
        super().__init__(service)
        self._measured, self._was_down = dict[str, float](), False
        self._unmet: dict[str, float] = {}  # when each class's deadline was last out of reach
        self._titles: set[str] = set()
        self._barred: dict[tuple[Destination, Kind], str] = {}  # with the destination's title

    def after_reading(self, state: RoutingState) -> None:
        before, self._measured = self._measured, state.measured
        if changed := [
            f"{key} = {value:.4g}" for key, value in self._measured.items() if before.get(key) != value
        ]:
            self.log(logging.INFO, f"measured {', '.join(changed)}")
        if state.stats is not None:
            for destination in filter(state.upstreams.__contains__, state.stats.sent):
                self._tell_health(state, destination, state.stats.faults.get(destination))
            self.tell("sharing", logging.INFO, _SHARING[state.sharing])
        self._tell_denials(state)
        self._tell_findings(state)
        self._tell_of_deadlines(state)
        if state.is_down != self._was_down:
            self._was_down = state.is_down
            self.log(
                logging.INFO, f"asking for a plan {'without' if state.is_down else 'with'} this site's server"
            )

    def after_orders(self, state: RoutingState) -> None:
        earlier, self._titles = self._titles, {title_of(to, state) for to in state.upstreams}
        for title in earlier - self._titles:
            self.drop(title)
        if state.is_drained:
            self.tell("order", logging.WARNING, "the server is drained, until `fogward drain --undo`")
        elif state.is_observing:
            self.tell("order", logging.INFO, "observing: every request goes to this site's own service")
        else:
            self.forget("order", "routing, with this site's server in use")

    def _tell_denials(self, state: RoutingState) -> None:
        barred, before = state.denials.barred, self._barred
        self._barred = {key: title_of(key[0], state) for key in barred}
        for key in self._barred.keys() - before.keys():
            fault = f"{self._barred[key]} answers {barred[key]} to {key[1]}, which others serve"
            self.log(logging.WARNING, f"{fault}; it now gets only one such request now and then")
        for key in before.keys() - barred.keys():
            self.log(logging.INFO, f"{before[key]} is no longer kept from {key[1]}")

    def _tell_of_deadlines(self, state: RoutingState) -> None:
        """A time near its deadline is now over it and now under, so the all-clear waits."""
        for unmet in unmet_deadlines(state):
            if unmet.class_ not in self._unmet:
                self.log(logging.WARNING, str(unmet))
            self._unmet[unmet.class_] = state.read_at
        for name in [name for name, at in self._unmet.items() if at < state.read_at - WINDOW_SECONDS]:
            del self._unmet[name]
            self.log(logging.INFO, f"the deadline of the class {name!r} can be met again")

    def _tell_findings(self, state: RoutingState) -> None:
        """Each is told once. The figures move too often for a log, and are in /v1/model."""
        if (per_byte := state.own.prompts.per_byte) and self.is_new("cache"):
            text = f"the server caches prompts, which saves about {1e6 * per_byte:,.1f} ms a kB"
            self.tell("cache", logging.INFO, f"{text}; conversations now return to where they were read")
        if (limit := state.own.limit.limit) and self.is_new("limit"):
            text = f"the server turns down requests when it has {limit:,}"
            self.tell("limit", logging.INFO, f"{text}; more now go elsewhere, or wait in the proxy")
        if (per_byte := state.bandwidth.uplink) and self.is_new("uplink"):
            self.tell(
                "uplink", logging.INFO, f"bodies leave this site at about {8e-6 / per_byte:,.1f} Mbit/s"
            )

    def _tell_health(self, state: RoutingState, destination: Destination, fault: str | None) -> None:
        title, upstream = title_of(destination, state), state.upstreams[destination]
        if fault is not None and not (destination is Tier.LOCAL and state.may_be_down):
            if self.is_new(title):
                self.warn(
                    title, f"{title} fails its health check: {fault}", of_link=isinstance(destination, str)
                )
        elif (ejection := upstream.health.ejection) is not None:
            self.tell(
                title,
                logging.WARNING,
                f"{title} is ejected: {ejection.share:.0%} of its requests were failing",
            )
        elif (state.stats and destination in state.stats.up) or not self.is_new(title):
            self.forget(title, f"{title} is back in use")
