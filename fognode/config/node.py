"""node.toml. The site's values are top-level keys, named as the columns of nodes.csv are."""

import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from fognode.config.meter import meter_fault
from fognode.config.proxy import ProxyTable
from fognode.config.services import Command, PowerMeter, ServiceTable, Span, Url, check_names
from fognode.model.site import Gain, Joules, Milliseconds, Price, Rate, Site, Watts, Workers
from protocol.errors import InputError
from protocol.joining import MOST_CHOSEN
from protocol.keys import KeyText
from protocol.messages import Privacy
from protocol.names import MAX_NODES, MAX_SERVICES, name_fault
from protocol.runtime.settings import (
    Address,
    Addresses,
    FileName,
    Http,
    Log,
    parse_toml,
    read_text,
    settings_of,
)

CONFIG_FORMAT = 1

_REQUIRED_WITHOUT_PROXY = ("arrival_rate", "service_rate", "cloud_rtt_ms")
# An error quotes a value or a line, and a meter's command may have a password anywhere in it. A line that
# begins no key or table may be the rest of such a command.
_METER_VALUE = re.compile(r"(?s)(power_meter(?: #\d+)? is )(?![a-z]).*(?=; give )")
_METER_LINE = re.compile(r"""(?s)(\): ['"](?:power_meter|(?![\w.]+\s*=|\[+\w))).*(?=['"])""")


class Link(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """A neighbour. With "in" it may only send work here, and with "out" only take work from here."""

    node: str
    rtt_ms: Milliseconds | None = None
    price: Price | None = None
    direction: Literal["both", "in", "out"] = "both"
    public_key: KeyText | None = None  # pinned, for sealed privacy
    address: Address | None = None  # of its proxy's frontend for peers


class MaskPeer(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A node that shares masks with this one and has no link to it. Each must list the other."""

    node: str
    public_key: KeyText


class Discovery(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """With this table a site finds its own links, and has mutual TLS on them."""

    advertise: Address | None = None  # where neighbours reach peer_listen
    nearest: Annotated[int, Meta(ge=1, le=MOST_CHOSEN, description="a number of sites, from 1 to 64")] = 4


class NodeConfig(Site, frozen=True, kw_only=True):
    """File names are relative to the folder of node.toml."""

    # A node with a proxy learns whichever of these it is not given.
    arrival_rate: Rate | None = None  # type: ignore[assignment]
    service_rate: Rate | None = None  # type: ignore[assignment]
    cloud_rtt_ms: Milliseconds | None = None  # type: ignore[assignment]
    workers: Workers | None = None  # type: ignore[assignment]
    batch_gain: Gain | None = None  # type: ignore[assignment]
    # And a node with a meter learns these.
    static_w: Watts | None = None  # type: ignore[assignment]
    dynamic_j: Joules | None = None  # type: ignore[assignment]
    sleep_w: Watts | None = None  # type: ignore[assignment]
    power_meter: PowerMeter | None = None
    coordinator: Address | Addresses
    coordinator_key: KeyText
    secret_key_file: FileName = "node.key"
    state_file: FileName = "state.json"
    privacy: Privacy = "standard"
    metric: Literal["diagonal", "coupled"] = "diagonal"  # the most revealing that it answers when sealed
    discreet: bool = False
    admission_key: KeyText | None = None  # with it, the keys of the sites that it admits are pinned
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
    services: Annotated[tuple[ServiceTable, ...], Meta(description="[[services]] tables")] = ()
    discovery: Discovery | None = None
    http: Http | None = None
    log: Log = Log()

    def __post_init__(self) -> None:
        if fault := name_fault(self.id):
            raise ValueError(f"id {fault}")
        if self.power_meter is not None and (fault := meter_fault(self.power_meter)):
            raise ValueError(fault)
        if len(self.services) > MAX_SERVICES:
            raise ValueError(f"there are {len(self.services)} services; a network has at most {MAX_SERVICES}")
        check_names("service", [table.name for table in self.services])
        for key in _REQUIRED_WITHOUT_PROXY if self.has_default else ():
            if getattr(self, key) is None and self.proxy is None:
                raise ValueError(f"{key} is missing; give it, or add a [proxy] table so that it is measured")
        for key, command in (("on_sleep", self.on_sleep), ("on_wake", self.on_wake)):
            if command is None and (self.on_sleep or self.on_wake):
                raise ValueError(f"{key} is missing; give both on_sleep and on_wake, or neither")
            if command is not None and not (command and command[0]):
                raise ValueError(f'{key} names no program; give one, such as ["systemctl", "start", "app"]')
        if (
            self.proxy
            and not self.discovery
            and not (self.proxy.service or self.proxy.cloud or self.links or self.services)
        ):
            raise ValueError(
                "[proxy] has nowhere to send a request; give it a service or a cloud, or add links"
            )
        if self.proxy and self.proxy.mode == "observe" and not (self.services or self.proxy.service):
            raise ValueError('proxy.mode is "observe", which sends every request to proxy.service; give one')
        if self.discovery and not (self.proxy and self.proxy.peer_listen):
            raise ValueError("[discovery] links this site's proxy to others; give peer_listen in [proxy]")
        pins_by_hand = self.privacy == "sealed" and self.admission_key is None
        if self.discovery and pins_by_hand:
            raise ValueError(
                "[discovery] with no admission_key trusts the coordinator, and a sealed site must not; "
                "join with a sealed network's token, or state its links"
            )
        if self.admission_key and not (self.discovery and self.privacy == "sealed"):
            raise ValueError('admission_key needs privacy = "sealed" and a [discovery] table; add them')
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
            if (
                self.proxy
                and self.proxy.service
                and self.proxy.peer_listen is None
                and link.direction != "out"
            ):
                raise ValueError(f"{where} may send work here; give peer_listen in [proxy]")
            if link.public_key is None and pins_by_hand:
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
        if self.privacy == "sealed" and not self.admission_key and len(listed) - 1 < self.min_mask_peers:
            raise ValueError(
                f"min_mask_peers is {self.min_mask_peers}, and links and mask_peers name {len(listed) - 1} "
                "to hide this node's figures among; add to mask_peers, or lower it"
            )

    @property
    def coordinators(self) -> tuple[str, ...]:
        return (self.coordinator,) if isinstance(self.coordinator, str) else self.coordinator

    @property
    def has_default(self) -> bool:
        """Whether the file describes a service outside [[services]]."""
        if self.proxy is None:
            return not self.services or self.arrival_rate is not None
        return not self.services or bool(self.proxy.service or self.proxy.cloud)


def read_config(path: Path) -> NodeConfig:
    text = read_text(path)
    try:
        values = parse_toml(text, path, CONFIG_FORMAT)
        if "listen" in values and not values.keys() & {"id", "coordinator"}:
            raise InputError(f"{path} holds a coordinator's settings; give a site's node.toml")
        return settings_of(values, NodeConfig, path)
    except InputError as error:
        fault = _METER_LINE.sub(r"\1***", str(error)) if "power_meter" in text else str(error)
        raise InputError(_METER_VALUE.sub(r"\1***", fault)) from None
