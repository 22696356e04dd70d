"""All that a node knows of itself and its neighbours."""

from collections.abc import Container, Sequence

from msgspec import Struct, structs

from fognode.model.demand import Demand
from fognode.model.power import Switch
from fognode.model.site import Site, without_server
from protocol.messages import Privacy, TrafficClass

# The delay of a link that was removed while a solve was starting: no plan will use it.
NO_LINK_MS = 1e12


class Profile(Struct, frozen=True, kw_only=True):
    """A node's input to the solves of one service: its site's values, its links, and its privacy settings.

    A link is used only if its source lists the target and its target lists the source.
    """

    site: Site
    sources: dict[str, float]  # who may send work here, with the round trip in milliseconds
    targets: tuple[str, ...]  # whom this site may send work to
    privacy: Privacy = "standard"
    pinned_keys: dict[str, bytes] = {}  # of its neighbours, and of any others that it shares masks with
    min_mask_peers: int = 0  # it takes no part in a sealed solve with fewer of those
    allows_coupled: bool = False  # in a sealed solve
    is_discreet: bool = False  # it blurs its part of a sealed solve's totals, and answers only even solves
    shunned: frozenset[str] = frozenset()  # `targets` that get no work now, unknown to the coordinator
    demands: tuple[Demand, ...] = ()  # its classes, if it names any. They add up to the site's rate
    has_cloud: bool = True  # if not, what no server takes is refused
    link_prices: dict[str, float] = {}  # of the links from `sources` that are not free
    target_rtt_ms: dict[str, float] = {}  # of the links to `targets`, where a class limits the round trip
    late_links: dict[str, frozenset[str]] = {}  # by class, the `targets` that cannot make its deadline
    must_serve: frozenset[str] = frozenset()  # the classes that have no cloud, and no stated cost of refusal
    switch: Switch | None = None  # of a server that its node puts to sleep

    @property
    def unlinked_peers(self) -> tuple[str, ...]:
        return tuple(sorted(self.pinned_keys.keys() - self.sources.keys() - set(self.targets)))

    def with_demands(self, demands: tuple[Demand, ...], rtt_ms: dict[str, float]) -> "Profile":
        """With these classes, if there are any. `rtt_ms` has the round trips of the links that are known."""
        if not demands:
            return self
        site = structs.replace(self.site, arrival_rate=sum(own.arrival_rate for own in demands))
        limited = any(own.max_rtt_ms is not None for own in demands)
        return structs.replace(self, site=site, demands=demands, target_rtt_ms=rtt_ms if limited else {})

    def expecting(self, rate: float) -> "Profile":
        """With this much demand, shared among its classes as theirs is now."""
        if rate == (now := self.site.arrival_rate):
            return self
        shares = [own.arrival_rate / now if now else 1 / len(self.demands) for own in self.demands]
        demands = tuple(
            structs.replace(own, arrival_rate=rate * share)
            for own, share in zip(self.demands, shares, strict=True)
        )
        return structs.replace(self, site=structs.replace(self.site, arrival_rate=rate), demands=demands)

    def without_targets(self, names: Container[object]) -> "Profile":
        if self.privacy == "sealed":
            return structs.replace(self, shunned=frozenset(to for to in self.targets if to in names))
        return structs.replace(self, targets=tuple(to for to in self.targets if to not in names))

    def idle(self) -> "Profile":
        """The node with no demand and no server: its part in the default service if it has only others."""
        site = structs.replace(without_server(self.site), arrival_rate=0.0)
        return structs.replace(self, site=site, demands=(), target_rtt_ms={}, late_links={}, switch=None)

    @property
    def open_classes(self) -> tuple[TrafficClass, ...]:
        """Its classes as a standard coordinator may know them: where each cannot go, and not why."""
        return tuple(
            TrafficClass(
                own.name,
                own.arrival_rate,
                tuple(to for to in self.targets if not self.allows(own, to)),
                own.cloud,
            )
            for own in self.demands
        )

    def rtt_ms(self, source: str) -> float:
        return 0.0 if source == self.site.id else self.sources.get(source, NO_LINK_MS)

    def allows(self, demand: Demand, target: str) -> bool:
        """Whether a class may cross the link to `target`. A link of unknown length is past any limit."""
        if target in self.shunned or target in self.late_links.get(demand.name, ()):
            return False
        return self.target_rtt_ms.get(target, NO_LINK_MS) <= demand.longest_link_ms

    def demands_named(self, names: Sequence[str]) -> list[Demand]:
        """The classes that a solve was set up with. One that has been removed since has no demand."""
        known = {demand.name: demand for demand in self.demands}
        return [known.get(name) or Demand(name=name, arrival_rate=0.0) for name in names]
