"""All that a node knows of itself and its neighbours."""

from msgspec import Struct

from fognode.site import Site
from protocol.messages import Privacy

# The delay of a link that was removed while a solve was starting: no plan will use it.
NO_LINK_MS = 1e12


class Profile(Struct, frozen=True, kw_only=True):
    """A link is used only if its source lists the target and its target lists the source."""

    site: Site
    sources: dict[str, float]  # who may send work here, with the round trip in milliseconds
    targets: tuple[str, ...]  # whom this site may send work to
    privacy: Privacy = "standard"
    pinned_keys: dict[str, bytes] = {}  # of its neighbours, and of any others that it shares masks with
    min_mask_peers: int = 0  # it takes no part in a sealed solve with fewer of those

    @property
    def unlinked_peers(self) -> tuple[str, ...]:
        return tuple(sorted(self.pinned_keys.keys() - self.sources.keys() - set(self.targets)))

    def rtt_ms(self, source: str) -> float:
        return 0.0 if source == self.site.id else self.sources.get(source, NO_LINK_MS)
