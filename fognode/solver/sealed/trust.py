"""What a node checks before it says anything in a sealed solve or sum, whose set-up the coordinator chose."""

from collections import Counter
from collections.abc import Collection, Sequence

from fognode.model.profile import Profile
from fognode.solver.sealed.channel import Channel, shared_secret
from protocol.codec import Refused
from protocol.keys import KeyPair
from protocol.messages import Peer, Poll, Relay, SealedSetup


class Distrust(Refused):
    """A refusal to go on with the nodes named in `about`; or with the solve at all, if it names none."""

    def __init__(self, reason: str, about: Sequence[str], detail: str) -> None:
        super().__init__(reason, f"{', '.join(map(repr, about[:10]))}: {detail}" if about else detail)
        self.about = tuple(about)


def trusted_channels(profile: Profile, keys: KeyPair, first: Relay, setup: SealedSetup) -> dict[str, Channel]:
    """A channel to each peer of a solve. Raises Distrust."""
    offered = {peer.name for peer in setup.peers}
    _check_links(setup.sources, profile.sources.keys() & offered)
    _check_links(setup.targets, offered.intersection(profile.targets))
    if setup.unknowns and not profile.allows_coupled:
        raise Distrust("metric", (), 'the coordinator asks for the coupled metric; metric is not "coupled"')
    if profile.is_discreet and not setup.even:
        detail = "this node is discreet, and the coordinator or another node is too old for that; upgrade it"
        raise Distrust("version", (), detail)
    occasion = occasion_of(first, setup)
    return channels_to(setup.peers, profile, keys, first.session, occasion, profile.min_mask_peers)


def channels_to(
    peers: Sequence[Peer],
    profile: Profile,
    keys: KeyPair,
    session: int,
    occasion: tuple[object, ...],
    fewest: int,
) -> dict[str, Channel]:
    """Raises Distrust unless there are enough, and every box and mask will rest on a pinned key."""
    offered, pinned = {peer.name: peer for peer in peers}, profile.pinned_keys
    if strangers := sorted(offered.keys() - pinned.keys()):
        raise Distrust("swapped_key", strangers, "the coordinator gives a site whose key is not pinned here")
    if swapped := sorted(name for name, peer in offered.items() if peer.key != pinned[name]):
        detail = "the coordinator gives a key that is not the pinned one; if it was replaced, pin the new one"
        raise Distrust("swapped_key", swapped, detail)
    if len(offered) < fewest:
        detail = f"the coordinator offers {len(offered)} mask peers, too few to hide among; it takes {fewest}"
        raise Distrust("too_few_peers", (), detail)
    me, channels = Peer(profile.site.id, session, keys.public), {}
    for name, peer in offered.items():
        secret = shared_secret(keys.secret, peer.key)
        if secret is None:
            raise Distrust("swapped_key", [name], "the pinned key is not a usable one; ask for it again")
        channels[name] = Channel(secret, me, peer, occasion)
    return channels


def occasion_of(first: Relay, setup: SealedSetup) -> tuple[object, ...]:
    """With the terms in it, a coordinator that gives one node terms of its own gets only noise."""
    terms = (setup.objective, setup.unknowns, setup.even) if setup.unknowns or setup.even else ()
    return first.epoch, first.solve, *terms


def sum_occasion(poll: Poll) -> tuple[object, ...]:
    """Likewise, one that asks a node's peers about services that they do not have."""
    return "sum", poll.epoch, poll.number, poll.services


def _check_links(names: Sequence[str], allowed: Collection[str]) -> None:
    """A link that was listed twice would get two boxes under one nonce."""
    if wrong := [name for name, count in Counter(names).items() if count > 1 or name not in allowed]:
        raise Distrust("unknown_link", wrong, "the coordinator gives a link that this node does not have")
