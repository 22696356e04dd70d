"""The folders of a whole cluster, made from a scenario: one for the coordinator and one for each node."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
import tomli_w
from msgspec import structs

from coordinator.membership.enrolment import enrolled_text, read_enrolled
from fognode.config.addresses import parse_address
from fognode.config.node import CONFIG_FORMAT as NODE_FORMAT
from fognode.config.node import Link, MaskPeer
from fognode.model.profile import Profile
from fognode.model.site import SERVER_FIELDS, Site
from fogward.planning.profiles import deal_profiles
from fogward.provisioning.draft import Draft, coordinator_text
from fogward.provisioning.services import services_text
from fogward.scenario.model import Scenario
from protocol.errors import InputError
from protocol.messages import Privacy
from protocol.sums import FEWEST_PEERS

LONGEST_LABEL = 44  # which leaves room for "fogward-" in the name of a StatefulSet


@dataclass(frozen=True)
class Cluster:
    coordinator_config: Path
    node_configs: dict[str, Path]
    new_keys: int


def provision(
    scenario: Scenario,
    folder: Path,
    *,
    host: str = "127.0.0.1",
    port: int,
    http_port: int,
    privacy: Privacy = "standard",
    peer_address: str | None = None,
    measured: Collection[str] = (),
    solving: Mapping[str, float | str] | None = None,
    force: bool = False,
) -> Cluster:
    """Write the folders, keeping every key that is there. Nothing is written if anything is in the way.

    `host` is the coordinator's, as the nodes will dial it. With `force`, other files are replaced.
    For sites with a proxy, `peer_address` is where each takes its neighbours' requests, with {id} for
    its name, and `measured` names the values to leave out. `solving` has options for the coordinator.
    """
    names = [site.id for site in scenario.sites]
    homes = {name: folder / "nodes" / safe for name, safe in zip(names, folder_names(names), strict=True)}
    hub, draft = folder / "coordinator", Draft()
    own = draft.keys_in(hub / "coordinator.key").public
    public = {name: draft.keys_in(home / "node.key").public for name, home in homes.items()}

    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    settings = {"privacy": privacy, **(solving or {})}
    draft.texts[hub / "coordinator.toml"] = coordinator_text(host, address, port, http_port, settings)
    draft.texts[hub / "enrolled.toml"] = enrolled_text(public)
    uplink = {"coordinator": address, "coordinator_key": own.hex(), "privacy": privacy}
    if privacy == "sealed" and settings.get("metric") == "coupled":
        uplink["metric"] = "coupled"
    profiles = deal_profiles(scenario, privacy, public, fewest_peers=FEWEST_PEERS)
    # With services, the rates and the servers are each service's own.
    unstated = {*measured, "arrival_rate", *SERVER_FIELDS} if scenario.services else measured
    for place, (profile, links) in enumerate(
        zip(profiles, _links(scenario, public, peer_address), strict=True)
    ):
        text = _node_text(profile.site, unstated, uplink, links) + _masks_text(profile)
        text += services_text(scenario, place, measured)
        draft.texts[homes[profile.site.id] / "node.toml"] = text

    def may_stay(path: Path, text: str) -> bool:
        """Only its comments differ; or it has the mask peers that an earlier release chose."""
        if path == hub / "enrolled.toml":
            return read_enrolled(path) == public
        return _without_masks(path.read_bytes()) == _without_masks(text.encode())

    draft.write(force, may_stay)
    return Cluster(
        hub / "coordinator.toml",
        {name: home / "node.toml" for name, home in homes.items()},
        len(draft.new_keys),
    )


def folder_names(names: Sequence[str]) -> list[str]:
    """Each id as a folder's name: itself where any file system takes it, else a tame form and a digest."""
    folded = [unicodedata.normalize("NFC", name).casefold() for name in names]
    uses = Counter(folded)

    def safe(name: str, shared: bool) -> str:
        if not shared and len(name.encode()) <= 200 and re.fullmatch(r"\w([\w .,()+@-]*[\w)])?", name):
            return name
        return f"{re.sub(r'[^A-Za-z0-9]+', '_', name)[:40]}~{hashlib.sha256(name.encode()).hexdigest()[:10]}"

    return [safe(name, uses[key] > 1) for name, key in zip(names, folded, strict=True)]


def _filled(peer_address: str, name: str) -> str:
    """{label} is the id as Kubernetes allows it in a name: Main_St becomes main-st."""
    label = re.sub("[^a-z0-9]+", "-", name.lower()).strip("-")
    if "{label}" in peer_address and not 0 < len(label) <= LONGEST_LABEL:
        raise InputError(
            f"the id {name!r} makes no {{label}}; give it 1 to {LONGEST_LABEL} Latin letters or digits"
        )
    return peer_address.replace("{id}", name).replace("{label}", label)


def _links(scenario: Scenario, public: Mapping[str, bytes], peer_address: str | None) -> Iterator[list[Link]]:
    names, links = [site.id for site in scenario.sites], scenario.links
    addresses = {
        name: str(parse_address(_filled(peer_address, name), f"the address of {name!r}"))
        for name in names
        if peer_address is not None
    }
    if len(set(addresses.values())) < len(addresses):
        raise InputError(
            f"{peer_address!r} gives two sites the same address; put {{id}} in it, "
            "and give the sites ids that differ in their letters or digits"
        )
    into: list[dict[str, float]] = [{} for _ in names]
    out: list[dict[str, float]] = [{} for _ in names]
    for source, target, rtt_ms in zip(
        links.source.tolist(), links.target.tolist(), links.rtt_ms.tolist(), strict=True
    ):
        into[target][names[source]] = out[source][names[target]] = rtt_ms
    prices: dict[tuple[str, str], float] = {}
    if links.price is not None:
        ends = zip(links.source.tolist(), links.target.tolist(), links.price.tolist(), strict=True)
        prices = {(names[source], names[target]): price for source, target, price in ends}
    for own, sources, targets in zip(names, into, out, strict=True):
        yield [
            Link(
                node=name,
                rtt_ms=rtt_ms,
                price=prices.get((name, own), prices.get((own, name))) or None,
                direction="out" if name not in sources else "both" if name in targets else "in",
                public_key=public[name].hex(),
                address=addresses.get(name) if name in targets else None,
            )
            for name, rtt_ms in (targets | sources).items()
        ]


def _node_text(
    site: Site, measured: Collection[str], uplink: Mapping[str, str], links: Sequence[Link]
) -> str:
    """The links are inline tables, so that a key added at the end of the file is still a top-level one."""
    stated = {
        field.name: getattr(site, field.name)
        for field in structs.fields(Site)
        if getattr(site, field.name) != field.default and field.name not in measured
    }
    return (
        f"format = {NODE_FORMAT}\n\n# This site's own values. After a change, send the daemon SIGHUP.\n"
        f"{tomli_w.dumps(stated)}\n{tomli_w.dumps(uplink)}\nlinks = {_inline(links)}\n"
    )


def _masks_text(profile: Profile) -> str:
    if profile.privacy != "sealed":
        return ""
    peers = [
        MaskPeer(node=name, public_key=profile.pinned_keys[name].hex()) for name in profile.unlinked_peers
    ]
    return (
        "\n# Its figures are hidden among those of these and its links. With too few up, it stands alone.\n"
        f"min_mask_peers = {profile.min_mask_peers}\nmask_peers = {_inline(peers)}\n"
    )


def _without_masks(text: bytes) -> bytes:
    return re.sub(rb"(?ms)^min_mask_peers = \d+\nmask_peers = \[$.*?^\]$", b"", text)


def _inline(tables: Sequence[Link | MaskPeer]) -> str:
    rows = (", ".join(tomli_w.dumps(msgspec.to_builtins(table)).split("\n")[:-1]) for table in tables)
    return "[\n" + "".join(f"    {{ {row} }},\n" for row in rows) + "]"
