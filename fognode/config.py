"""node.toml. The site's values are top-level keys, named as the columns of nodes.csv are."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, structs

from fognode.profile import NO_LINK_MS, Profile
from fognode.proxy.settings import ProxyTable, Wiring, wiring_of
from fognode.site import Milliseconds, Rate, Site
from protocol.keys import KeyText
from protocol.messages import Privacy
from protocol.names import MAX_NODES, name_fault
from protocol.settings import Address, FileName, Http, Log, read_settings

CONFIG_FORMAT = 1

# What stands in until there is a measurement. The service rate is that of each worker.
FIRST_GUESSES = {"arrival_rate": 0.0, "service_rate": 100.0, "cloud_rtt_ms": 100.0}

Argument = Annotated[str, Meta(pattern=r"\A[^\x00]*\Z", description="text in quotes")]
Command = Annotated[
    tuple[Argument, ...],
    Meta(description='a program and its arguments as a list, such as ["systemctl", "stop", "app"]'),
]
Url = Annotated[
    str,
    Meta(pattern=r"\Ahttps?://[^\s/]+\S*\Z", description='a URL, such as "http://127.0.0.1:8000/healthz"'),
]
Span = Annotated[float, Meta(ge=1, le=86_400, description="seconds, from 1 to 86400, such as 120")]


class Link(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """A neighbour. With "in" it may only send work here, and with "out" only take work from here."""

    node: str
    rtt_ms: Milliseconds | None = None
    direction: Literal["both", "in", "out"] = "both"
    public_key: KeyText | None = None  # pinned, for sealed privacy
    address: Address | None = None  # of its proxy's frontend for peers


class MaskPeer(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A node that shares masks with this one and has no link to it. Each must list the other."""

    node: str
    public_key: KeyText


class NodeConfig(Site, frozen=True, kw_only=True):
    """File names are relative to the folder of node.toml."""

    # A node with a proxy measures whichever of these three it is not given.
    arrival_rate: Rate | None = None  # type: ignore[assignment]
    service_rate: Rate | None = None  # type: ignore[assignment]
    cloud_rtt_ms: Milliseconds | None = None  # type: ignore[assignment]
    coordinator: Address
    coordinator_key: KeyText
    secret_key_file: FileName = "node.key"
    state_file: FileName = "state.json"
    privacy: Privacy = "standard"
    on_sleep: Command | None = None
    on_wake: Command | None = None
    health_url: Url | None = None
    dwell_seconds: Span = 120.0
    drain_seconds: Span = 10.0
    switch_seconds: Span = 60.0  # for each command, and again for a woken service to become healthy
    links: tuple[Link, ...] = ()
    mask_peers: tuple[MaskPeer, ...] = ()
    min_mask_peers: Annotated[int, Meta(ge=0, le=MAX_NODES, description="a number of nodes, such as 2")] = 1
    proxy: ProxyTable | None = None
    http: Http | None = None
    log: Log = Log()

    def __post_init__(self) -> None:
        if fault := name_fault(self.id):
            raise ValueError(f"id {fault}")
        for key in FIRST_GUESSES:
            if getattr(self, key) is None and self.proxy is None:
                raise ValueError(f"{key} is missing; give it, or add a [proxy] table so that it is measured")
        for key, command in (("on_sleep", self.on_sleep), ("on_wake", self.on_wake)):
            if command is None and (self.on_sleep or self.on_wake):
                raise ValueError(f"{key} is missing; give both on_sleep and on_wake, or neither")
            if command is not None and not (command and command[0]):
                raise ValueError(f'{key} names no program; give one, such as ["systemctl", "start", "app"]')
        if len(self.links) > MAX_NODES:
            raise ValueError(f"links has more than {MAX_NODES:,} entries")
        listed = Counter(link.node for link in self.links)
        for link in self.links:
            where = f"in links, node {link.node[:80]!r}"
            if fault := name_fault(link.node):
                raise ValueError(f"{where} {fault}")
            if link.node == self.id or listed[link.node] > 1:
                raise ValueError(f"{where} is this node itself, or is listed twice; list each neighbour once")
            if link.rtt_ms is None and link.direction != "out" and not (self.proxy and link.address):
                raise ValueError(f"{where} has no rtt_ms; give milliseconds, such as 20")
            if self.proxy and link.address is None and link.direction != "in":
                raise ValueError(f"{where} has no address; give the peer_listen of that site's proxy")
            if self.proxy and self.proxy.peer_listen is None and link.direction != "out":
                raise ValueError(f"{where} may send work here; give peer_listen in [proxy]")
            if link.public_key is None and self.privacy == "sealed":
                raise ValueError(f"{where} has no public_key, which sealed privacy needs; ask its operator")
        self._check_mask_peers()

    def _check_mask_peers(self) -> None:
        listed = Counter([self.id, *(link.node for link in self.links), *(p.node for p in self.mask_peers)])
        if len(self.mask_peers) > MAX_NODES:
            raise ValueError(f"mask_peers has more than {MAX_NODES:,} entries")
        for peer in self.mask_peers:
            twice = "is this node itself, or is listed here or in links already; list each node once"
            if fault := name_fault(peer.node) or (listed[peer.node] > 1 and twice):
                raise ValueError(f"in mask_peers, node {peer.node[:80]!r} {fault}")
        if self.privacy == "sealed" and len(listed) - 1 < self.min_mask_peers:
            raise ValueError(
                f"min_mask_peers is {self.min_mask_peers}, and links and mask_peers name {len(listed) - 1} "
                "to hide this node's figures among; add to mask_peers, or lower it"
            )

    def profile(self) -> Profile:
        values = {field.name: getattr(self, field.name) for field in structs.fields(Site)}
        guesses: dict[str, Any] = FIRST_GUESSES | {
            "service_rate": FIRST_GUESSES["service_rate"] * self.workers
        }
        rtt_ms = {link.node: NO_LINK_MS if link.rtt_ms is None else link.rtt_ms for link in self.links}
        pinned: list[Link | MaskPeer] = [*self.links, *self.mask_peers]
        return Profile(
            site=Site(**values | {key: guess for key, guess in guesses.items() if values[key] is None}),
            sources={link.node: rtt_ms[link.node] for link in self.links if link.direction != "out"},
            targets=tuple(link.node for link in self.links if link.direction != "in"),
            privacy=self.privacy,
            pinned_keys={peer.node: bytes.fromhex(peer.public_key) for peer in pinned if peer.public_key},
            min_mask_peers=self.min_mask_peers if self.privacy == "sealed" else 0,
        )

    def wiring(self, path: Path) -> Wiring | None:
        """Of the proxy, if there is one. `path` is the file that this was read from."""
        addresses = {link.node: link.address for link in self.links if link.address}
        return None if self.proxy is None else wiring_of(self.proxy, self.id, addresses, path)


def read_config(path: Path) -> NodeConfig:
    config = read_settings(path, NodeConfig, CONFIG_FORMAT)
    config.wiring(path)
    return config
