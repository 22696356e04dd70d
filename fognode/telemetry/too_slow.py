"""Deadlines that cannot be met even with every server idle."""

from collections.abc import Iterator
from typing import NamedTuple

from fognode.model.demand import Demand
from fognode.model.kinds import Work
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
    for own in state.stated.demands:
        kind = state.late_kinds.get(own.name) or next(iter(real), None)
        work = (kind and state.exchange.mix.work_of(kind)) or Work()
        margins = state.upstreams[Tier.LOCAL].margins
        likely = margins.likely(state.exchange.mix.key_of(kind)) if kind else state.capacity.margin.own
        times = _idle_seconds(state, own, work.of(work.usual_bytes) * likely / state.capacity.margin.own)
        if own.deadline_ms and (ms := 1000 * min(times, default=0.0)) > own.deadline_ms:
            yield Unmet(own.name, own.deadline_ms, ms, str(kind or "a request"))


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
