"""Dealing a scenario out, so that each node gets its own values and nothing of anyone else's."""

from collections.abc import Mapping, Sequence

from fognode.profile import Profile
from fogward.scenario.model import Scenario
from protocol.messages import Privacy


def deal_profiles(scenario: Scenario, privacy: Privacy, public_keys: Mapping[str, bytes]) -> list[Profile]:
    """A node learns the round trip of each link into it, and only the names of the nodes it may send to."""
    names, links = [site.id for site in scenario.sites], scenario.links
    sources: list[dict[str, float]] = [{} for _ in names]
    targets: list[list[str]] = [[] for _ in names]
    for source, target, rtt_ms in zip(
        links.source.tolist(), links.target.tolist(), links.rtt_ms.tolist(), strict=True
    ):
        sources[target][names[source]] = rtt_ms
        targets[source].append(names[target])
    sealed = privacy == "sealed"
    return [
        Profile(
            site=site,
            sources=into,
            targets=tuple(out),
            privacy=privacy,
            pinned_keys={name: public_keys[name] for name in (*into, *out, *ring)} if sealed else {},
            min_mask_peers=min(len(ring), 1) if sealed else 0,
        )
        for site, into, out, ring in zip(scenario.sites, sources, targets, _ring(names), strict=True)
    ]


def _ring(names: Sequence[str]) -> list[list[str]]:
    """The sites before and after each. Masks shared with them keep an island from being summed alone."""
    return [
        sorted({names[place - 1], names[(place + 1) % len(names)]} - {name})
        for place, name in enumerate(names)
    ]
