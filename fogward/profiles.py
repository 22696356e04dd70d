"""Dealing a scenario out, so that each node gets its own values and nothing of anyone else's."""

from collections.abc import Mapping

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
    return [
        Profile(
            site=site,
            sources=into,
            targets=tuple(out),
            privacy=privacy,
            pinned_keys={name: public_keys[name] for name in (*into, *out)} if privacy == "sealed" else {},
        )
        for site, into, out in zip(scenario.sites, sources, targets, strict=True)
    ]
