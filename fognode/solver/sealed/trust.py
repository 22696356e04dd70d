"""What a node checks before it says anything in a sealed solve, whose set-up the coordinator chose."""

from collections import Counter
from collections.abc import Collection, Sequence

from fognode.model.profile import Profile
from fognode.solver.sealed.channel import Channel, shared_secret
from protocol.codec import Refused
from protocol.keys import KeyPair
from protocol.messages import Peer, Relay, SealedSetup


class Distrust(Refused):
    """A refusal to go on with the nodes named in `about`; or with the solve at all, if it names none."""

    def __init__(self, reason: str, about: Sequence[str], detail: str) -> None:
        super().__init__(reason, f"{', '.join(map(repr, about[:10]))}: {detail}" if about else detail)
        self.about = tuple(about)


def trusted_channels(profile: Profile, keys: KeyPair, first: Relay, setup: SealedSetup) -> dict[str, Channel]:
    """A channel to each peer. Raises Distrust unless every box and mask will rest on a pinned key."""
    offered = {peer.name: peer.key for peer in setup.peers}
    _check_links(setup.sources, profile.sources.keys() & offered.keys())
    _check_links(setup.targets, offered.keys() & profile.targets)
    if setup.unknowns and not profile.allows_coupled:
        raise Distrust(
            "metric", (), 'the coordinator asks for the coupled metric, and metric is not "coupled"'
        )
    if swapped := sorted(name for name, key in offered.items() if key != profile.pinned_keys.get(name)):
        detail = "the coordinator gives a key that is not the pinned one; if it was replaced, pin the new one"
        raise Distrust("swapped_key", swapped, detail)
    if len(offered) < profile.min_mask_peers:
        detail = f"the coordinator offers {len(offered)} mask peers, and min_mask_peers is "
        raise Distrust("too_few_peers", (), f"{detail}{profile.min_mask_peers}")
    me, channels = Peer(profile.site.id, first.session, keys.public), {}
    for peer in setup.peers:
        secret = shared_secret(keys.secret, peer.key)
        if secret is None:
            raise Distrust("swapped_key", [peer.name], "the pinned key is not a usable one; ask for it again")
        channels[peer.name] = Channel(secret, me, peer, occasion_of(first, setup))
    return channels


def occasion_of(first: Relay, setup: SealedSetup) -> tuple[object, ...]:
    """With the terms in it, a coordinator that gives one node terms of its own gets only noise."""
    terms = (setup.objective, setup.unknowns) if setup.unknowns else ()
    return first.epoch, first.solve, *terms


def _check_links(names: Sequence[str], allowed: Collection[str]) -> None:
    """A link that was listed twice would get two boxes under one nonce."""
    if wrong := [name for name, count in Counter(names).items() if count > 1 or name not in allowed]:
        raise Distrust("unknown_link", wrong, "the coordinator gives a link that this node does not have")
