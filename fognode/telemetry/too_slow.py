"""Deadlines that cannot be met even with every server idle."""

from collections.abc import Iterator
from typing import NamedTuple

from fognode.model.demand import Demand
from fognode.model.kinds import ANY_KIND, Work
from fognode.model.measurements import Tier
from fognode.routing.state import RoutingState
from protocol.names import DEFAULT


class Unmet(NamedTuple):
    class_: str
    deadline_ms: float
    takes_ms: float  # at the quickest destination that the class may use
    kind: str

    def __str__(self) -> str:
        whose = "" if self.class_ == DEFAULT else f" of the class {self.class_!r}"
        return (
            f"the deadline{whose} cannot be met even when idle: it is {self.deadline_ms:,.0f} ms, and "
            f"{self.kind} takes about {self.takes_ms:,.0f} ms; raise deadline_ms, or these are refused"
        )


def unmet_deadlines(state: RoutingState) -> Iterator[Unmet]:
    """Nothing is said until the time of this site's own server is known."""
    listed, shares = state.own.listed, state.own.kinds.shares()
    real = [kind for kind in listed if shares.get(kind)]
    if len(state.stated.demands) > 1:  # nothing says which kinds are whose, until one is late
        real.sort(key=lambda kind: listed[kind].of(listed[kind].usual_bytes))
    mix, margins = state.exchange.mix, state.upstreams[Tier.LOCAL].margins
    for own in filter(lambda it: it.deadline_ms, state.stated.demands):
        late = state.last_late.get(own.name)
        kind = late.kind if late else next(iter(real), ANY_KIND)
        key, work = mix.key_of(kind), mix.work_of(kind) or Work()
        ways = [late.asks_for_stream] if late else [way for known, way in margins.kinds if known == key]
        likely = min(margins.of((key, way))[0] for way in ways or [False]) / state.capacity.margin.own
        ms = 1000 * min(_idle_seconds(state, own, likely * work.of(work.usual_bytes)), default=0.0)
        if own.deadline_ms and ms > own.deadline_ms:
            yield Unmet(own.name, own.deadline_ms, ms, "a request" if kind == ANY_KIND else str(kind))


def _idle_seconds(state: RoutingState, demand: Demand, work: float) -> Iterator[float]:
    if state.stated.has_service:
        yield work * state.capacity.seconds * state.capacity.margin.own
    if demand.cloud:
        seconds = (demand.cloud_rtt_ms or state.cloud_ms) / 1000 + state.cloud_work * (work - 1)
        yield seconds * state.cloud_margin.own
    for name, rtt_ms in state.rtt_ms.items():
        told = state.upstreams[name].capacity
        if told and told.seconds and rtt_ms <= demand.longest_link_ms:
            yield rtt_ms / 1000 + work * state.seconds_at(name) * told.margin.own
