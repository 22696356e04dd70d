"""The two documents that the live page polls.

They are made on the loop that runs the rounds, so each is made once and then served as the same bytes
to every browser: the network once for each plan, and the overview twice a second at most.
"""

import gzip
import math
from dataclasses import dataclass

import msgspec

from coordinator.control.effects import Published
from coordinator.dashboard.picture import Convergence, LinkEnds, Picture, ServicePicture, SitePicture
from coordinator.membership.member import Topology
from coordinator.solver.plan import class_totals
from coordinator.status.views import Views
from protocol.messages import Place
from protocol.runtime.timer import now

OVERVIEW_SECONDS = 0.5


@dataclass(frozen=True)
class Body:
    """The bytes of a response, plain and compressed."""

    plain: bytes
    gzipped: bytes

    @classmethod
    def of(cls, plain: bytes) -> "Body":
        return cls(plain, gzip.compress(plain, compresslevel=1))


class Feed:
    """A cache of the overview and the network, each made again only when it is stale and asked for."""

    def __init__(self, views: Views) -> None:
        self._views = views
        self._enrolled, self._enrolments = views.machine.members.enrolled, 0
        self._overview, self._overview_until = Body(b"", b""), -math.inf
        self._network, self._network_edition = Body(b"", b""), ""

    def overview(self) -> Body:
        """The totals, the nodes that are not planned, the timeline, and the `edition` of the network."""
        if now() >= self._overview_until:
            status = self._views.summary()
            states = self._views.node_states()
            unplanned = {name: state for name, state in states.items() if state != "planned"}
            status |= {
                "edition": self._edition(),
                "unplanned": unplanned,
                "timeline": self._views.timeline.lines(),
                "history": list(self._views.history.points),
                "resting": self._views.resting(),
                "power_history": list(account.history) if (account := self._views.account) else [],
            }
            self._overview = Body.of(msgspec.json.encode(status))
            self._overview_until = now() + OVERVIEW_SECONDS
        return self._overview

    def network(self) -> Body:
        """Every enrolled node where it was last seen, the links between them, and the current plan."""
        if (edition := self._edition()) != self._network_edition:
            self._network, self._network_edition = Body.of(msgspec.json.encode(self._picture())), edition
        return self._network

    def _edition(self) -> str:
        machine = self._views.machine
        if machine.members.enrolled is not self._enrolled:
            self._enrolled, self._enrolments = machine.members.enrolled, self._enrolments + 1
        published = self._views.published
        return f"{machine.epoch}.{published.version if published else 0}.{self._enrolments}"

    def _picture(self) -> Picture:
        machine, seen = self._views.machine, self._views.last_seen
        published, names = self._views.published, list(machine.members.enrolled)
        places = (seen[name].hello.place if name in seen else Place() for name in names)
        known = [position for position, name in enumerate(names) if name in seen]
        topology = Topology([seen[names[position]] for position in known])
        tolerance = machine.members.options.target_gap

        def convergence(plan: Published | None) -> Convergence:
            return Convergence.of([progress.gap for progress in plan.history] if plan else [], tolerance)

        plans = {name: own.published for name, own in self._views.in_use.items() if own.published}
        return Picture(
            sites=[
                SitePicture(id=name, lat=place.lat, lon=place.lon, area=place.area)
                for name, place in zip(names, places, strict=True)
            ],
            links=LinkEnds(
                *([known[end] for end in ends.tolist()] for ends in (topology.source, topology.target))
            ),
            flows=published.flows if published else {},
            convergence=convergence(published),
            services=[
                ServicePicture(name=name, flows=own.flows, convergence=convergence(own))
                for name, own in plans.items()
            ],
            classes=class_totals(published.class_flows) if published else (),
        )
