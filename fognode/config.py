"""node.toml. The site's values are top-level keys, named as the columns of nodes.csv are."""

from collections import Counter
from pathlib import Path
from typing import Literal

from msgspec import Struct, structs

from fognode.profile import Profile
from fognode.site import Milliseconds, Site
from protocol.keys import KeyText
from protocol.messages import Privacy
from protocol.names import MAX_NODES, name_fault
from protocol.settings import Address, FileName, Http, Log, read_settings

CONFIG_FORMAT = 1


class Link(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """A neighbour. With "in" it may only send work here, and with "out" only take work from here."""

    node: str
    rtt_ms: Milliseconds | None = None
    direction: Literal["both", "in", "out"] = "both"
    public_key: KeyText | None = None  # pinned, for sealed privacy
    address: Address | None = None  # of its proxy's frontend for peers


class NodeConfig(Site, frozen=True, kw_only=True):
    """File names are relative to the folder of node.toml."""

    coordinator: Address
    coordinator_key: KeyText
    secret_key_file: FileName = "node.key"
    state_file: FileName = "state.json"
    privacy: Privacy = "standard"
    links: tuple[Link, ...] = ()
    http: Http | None = None
    log: Log = Log()

    def __post_init__(self) -> None:
        if fault := name_fault(self.id):
            raise ValueError(f"id {fault}")
        if len(self.links) > MAX_NODES:
            raise ValueError(f"links has more than {MAX_NODES:,} entries")
        listed = Counter(link.node for link in self.links)
        for link in self.links:
            where = f"in links, node {link.node[:80]!r}"
            if fault := name_fault(link.node):
                raise ValueError(f"{where} {fault}")
            if link.node == self.id or listed[link.node] > 1:
                raise ValueError(f"{where} is this node itself, or is listed twice; list each neighbour once")
            if link.rtt_ms is None and link.direction != "out":
                raise ValueError(f"{where} has no rtt_ms; give milliseconds, such as 20")
            if link.public_key is None and self.privacy == "sealed":
                raise ValueError(f"{where} has no public_key, which sealed privacy needs; ask its operator")

    def profile(self) -> Profile:
        return Profile(
            site=Site(**{field.name: getattr(self, field.name) for field in structs.fields(Site)}),
            sources={link.node: link.rtt_ms or 0.0 for link in self.links if link.direction != "out"},
            targets=tuple(link.node for link in self.links if link.direction != "in"),
            privacy=self.privacy,
            pinned_keys={link.node: bytes.fromhex(link.public_key) for link in self.links if link.public_key},
        )


def read_config(path: Path) -> NodeConfig:
    return read_settings(path, NodeConfig, CONFIG_FORMAT)
