"""Whom a sealed site that joined by token takes for members, and which cards it takes for theirs."""

from collections.abc import Mapping

from msgspec import structs

from fognode.config.node import MaskPeer, NodeConfig
from protocol.admission import GRACE_SECONDS, Roll, merged
from protocol.joining import Card
from protocol.keys import KeyText
from protocol.masking import ring_peers
from protocol.runtime.stored import Stored
from protocol.sums import FEWEST_PEERS

MEMBERS_FORMAT = 1
CARD_SECONDS = 30 * 86_400  # by which a card's date may differ from the time at which it is first seen
RENEWAL_SECONDS = 86_400


class Members(Stored, frozen=True, kw_only=True):
    """The `roll`, as far as it has been checked. It was the coordinator's until `followed_until`."""

    admission_key: KeyText
    roll: Roll = Roll()
    followed_until: float = 0.0

    def under(self, admission_key: str) -> "Members":
        """What was refused under another key is judged afresh."""
        if admission_key == self.admission_key:
            return self
        return structs.replace(self, admission_key=admission_key, followed_until=0.0)

    def taking(self, offered: Roll | None, unix_time: float) -> tuple["Members", list[str]]:
        """With a line for each thing that is refused. None says that the roll is as it was last offered."""
        if offered is None:
            return structs.replace(self, followed_until=unix_time), []
        seen_until = min(self.followed_until, unix_time) - GRACE_SECONDS
        roll, charter_fault, faults = merged(
            self.roll, offered, bytes.fromhex(self.admission_key), seen_until
        )
        lines = [f"refused a change of the members: {charter_fault}"] if charter_fault else []
        lines += [f"refused {name!r} as a member: {fault}" for name, fault in faults.items()]
        return structs.replace(self, roll=roll, followed_until=unix_time), lines

    def lacking_in(self, offered: Roll, own: str) -> Roll | None:
        """What the site `own` can give back to a coordinator that has lost its store."""
        known, theirs = self.roll.charter, offered.charter
        is_behind = known is not None and (theirs is None or theirs.made_at < known.made_at)
        passes = (
            {own: self.roll.passes[own]} if own in self.roll.passes.keys() - offered.passes.keys() else {}
        )
        if is_behind:
            return structs.replace(self.roll, passes=passes)
        return Roll(passes=passes) if passes else None

    def has(self, name: str, card: Card) -> bool:
        return name in self.roll.passes and self.roll.passes[name].key == card.key

    def card_fault(self, name: str, card: Card, last_made_at: float, unix_time: float) -> str | None:
        if name not in self.roll.passes:
            return "the admission key has not admitted it"
        if not self.has(name, card):
            return "its card has another key than the one that was admitted"
        if not card.is_signed_by(self.roll.passes[name].signer):
            return "its card is forged or altered"
        if card.made_at < last_made_at:
            return "its card is replayed: a later one has been seen"
        if abs(unix_time - card.made_at) > CARD_SECONDS:
            return "its card has expired, or a clock is wrong by a month"
        return None

    def pinned(self, config: NodeConfig) -> NodeConfig:
        """With each link's key, and mask peers that the coordinator has no say in. A stated key wins."""
        keys: Mapping[str, str] = {name: own.key.hex() for name, own in self.roll.passes.items()}
        keyed = (
            structs.replace(own, public_key=own.public_key or keys.get(own.node)) for own in config.links
        )
        links, names = tuple(own for own in keyed if own.public_key), sorted(keys)
        ring = ring_peers(names, names.index(config.id), FEWEST_PEERS) if config.id in keys else []
        taken = {own.node for own in links} | {own.node for own in config.mask_peers}
        peers = (MaskPeer(node=name, public_key=keys[name]) for name in ring if name not in taken)
        return structs.replace(config, links=links, mask_peers=(*config.mask_peers, *peers))
