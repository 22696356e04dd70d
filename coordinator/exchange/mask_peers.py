"""Who shares masks with whom at the sealed level, and who has too few peers to take part."""

from collections.abc import Collection, Sequence

from coordinator.membership.member import Member


def mask_peers(
    members: Sequence[Member], cut: Collection[frozenset[str]], fewest: int = 0
) -> dict[str, set[str]]:
    """The peers of each member that can take part. Two are peers if each pins the other's key.

    A member with fewer peers than it asks for would refuse the solve or the sum. It is left out, which may
    leave out others in turn.
    """
    pins = {m.name: {*m.hello.sources, *m.hello.targets, *m.hello.mask_peers} - {m.name} for m in members}
    peers = {
        name: {other for other in own if name in pins.get(other, ()) and frozenset((name, other)) not in cut}
        for name, own in pins.items()
    }
    wanted = {member.name: max(member.hello.min_mask_peers, fewest) for member in members}
    doubtful = list(peers)
    while doubtful:
        name = doubtful.pop()
        if name in peers and len(peers[name]) < wanted[name]:
            for other in peers.pop(name):
                peers[other].remove(name)
                doubtful.append(other)
    return peers
