"""node.toml as it applies: resolved into services, of which the default is one like any other."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from msgspec import Struct, structs

from fognode.config.matching import Match, never_matched
from fognode.config.meter import MeterSetting
from fognode.config.node import Link, MaskPeer, NodeConfig, read_config
from fognode.config.proxy import ProxyTable, StaticConfig, static_config, with_service
from fognode.config.services import SITE_WIDE, ServiceTable
from fognode.config.stated import FIRST_GUESSES, POWER_FIGURES, Stated
from fognode.model.profile import NO_LINK_MS, Profile
from fognode.model.site import Site
from protocol.errors import InputError
from protocol.names import DEFAULT, about_service
from protocol.sums import FEWEST_PEERS


@dataclass(frozen=True)
class ServiceSettings:
    values: NodeConfig  # node.toml as it would be if this service were all that the site had
    stated: Stated

    @property
    def meter(self) -> MeterSetting | None:
        """The one that is read for it."""
        has_own = self.stated.site.service_rate and not self.stated.shares_meter
        return self.values.power_meter if has_own else None


@dataclass(frozen=True)
class Configuration:
    path: Path
    node: NodeConfig
    services: dict[str, ServiceSettings]  # in the order of matching
    profiles: dict[str, Profile]  # for the planner, before anything is learned
    proxy: StaticConfig | None
    warnings: list[str]

    @property
    def state_file(self) -> Path:
        return self.path.parent / self.node.state_file


def read_configuration(path: Path) -> Configuration:
    return resolve(read_config(path), path)


def resolve(node: NodeConfig, path: Path) -> Configuration:
    """`path` is the file that `node` was read from. Raises InputError."""
    services, profiles, tables = {}, {}, _tables(node)
    senders = [link.node for link in node.links if link.direction != "out"]
    addresses = {link.node: link.address for link in node.links if link.address}
    proxy = (
        static_config(node.proxy, node.id, addresses, path, senders, bool(node.services))
        if node.proxy
        else None
    )
    proxy = proxy and replace(proxy, is_sealed=node.privacy == "sealed")
    readers: dict[MeterSetting, str] = {}  # the service that each meter is read for
    warnings = [*(_warnings(tables) if proxy else ()), *_sealing_warnings(node)]
    for table in tables:
        try:
            values = _values(node, table)
        except ValueError as error:
            raise InputError(f"{path}: {about_service(table.name, str(error))}") from None
        stated = _stated(values, table)
        meter = values.power_meter if stated.site.service_rate else None
        if meter and (reader := readers.setdefault(meter, table.name)) != table.name:
            stated = replace(stated, shares_meter=True)
            warnings.append(
                f"the services {reader!r} and {table.name!r} have the same power_meter; it is read and "
                f"counted once, for {reader!r}, and nothing is learned from it for {table.name!r}"
            )
        if proxy and values.proxy:
            deadline_ms = values.proxy.deadline_ms
            classes = [(each.match, each.demand(stated.has_cloud, deadline_ms)) for each in table.all_classes]
            try:
                proxy = with_service(proxy, values.proxy, path, table.name, table.match, classes)
            except InputError as error:
                fault = str(error).replace(": proxy.", ": ") if node.services else str(error)
                raise InputError(about_service(table.name, fault)) from None
            reached = proxy.destinations(proxy.services[-1]).items()
            stated = replace(stated, addresses={to: tuple(sorted(map(str, each))) for to, each in reached})
        services[table.name] = ServiceSettings(values, stated)
        profiles[table.name] = _profile(values, stated, bool(stated.site.service_rate or not node.services))
    # On the wire every node has the default service, as the first release had no other.
    if DEFAULT not in profiles:
        profiles[DEFAULT] = _profile(node, _stated(node, ServiceTable(name=DEFAULT)), True).idle()
    return Configuration(path, node, services, profiles, proxy, warnings)


def _tables(node: NodeConfig) -> list[ServiceTable]:
    tables = list(node.services)
    if node.has_default and all(table.name != DEFAULT for table in tables):
        tables.append(ServiceTable(name=DEFAULT))
    return sorted(tables, key=lambda table: table.name == DEFAULT and table.match.covers(Match()))


def _values(node: NodeConfig, table: ServiceTable) -> NodeConfig:
    """What the file says of a service outside [[services]] is the default one's, or else everyone's."""
    inherits = table.name == DEFAULT or not node.has_default

    def of(whole: Struct) -> dict[str, Any]:
        own = () if inherits else set(ServiceTable.__struct_fields__).difference(SITE_WIDE)
        kept = {key: value for key, value in structs.asdict(whole).items() if key not in own}
        return kept | table.stated(type(whole))

    values = of(node)
    if node.proxy is None:
        values |= {key: values.get(key) or 0.0 for key in ("service_rate", "arrival_rate")}
    else:  # a service with no server here has to be sent elsewhere, whatever the mode
        proxy = ProxyTable(**of(node.proxy))
        values["proxy"] = proxy if proxy.service else structs.replace(proxy, mode="route")
    del values["services"]
    return NodeConfig(**values)


def _stated(node: NodeConfig, table: ServiceTable) -> Stated:
    values: dict[str, Any] = {name: getattr(node, name) for name in Site.__struct_fields__}
    guesses: dict[str, Any] = {key: guess for key, guess in FIRST_GUESSES.items() if values[key] is None}
    if "service_rate" in guesses:
        guesses["service_rate"] *= node.workers or 1
    has_service, has_cloud = (
        not node.proxy or bool(getattr(node.proxy, key)) for key in ("service", "cloud")
    )
    unstated = [key for key in POWER_FIGURES if values[key] is None]
    values |= guesses | dict.fromkeys(unstated, 0.0)
    if not has_service:
        values["service_rate"] = 0.0
    if not has_cloud:  # a refusal takes its place, which is free, and whose cost follows the service's time
        values["cloud_price"] = values["cloud_j"] = guesses["cloud_rtt_ms"] = 0.0
    # The first release's coordinator knows no classes, so a site that names nothing tells it of none.
    deadline_ms = node.proxy.deadline_ms if node.proxy else None
    classes = table.all_classes if table.classes or table.name != DEFAULT or deadline_ms else ()
    return Stated(
        site=Site(**values),
        unknown=frozenset(guesses if node.proxy else ()),
        rtt_ms={link.node: link.rtt_ms for link in node.links},
        inbound_only=frozenset(link.node for link in node.links if link.direction == "in"),
        observes=node.proxy is not None and node.proxy.mode == "observe",
        is_sealed=node.privacy == "sealed",
        has_service=has_service,
        has_cloud=has_cloud,
        cloud_has_key=node.proxy is not None and node.proxy.cloud_key_file is not None,
        demands=tuple(own.demand(has_cloud, deadline_ms) for own in classes),
        unknown_classes=frozenset(own.name for own in classes if own.arrival_rate is None),
        link_prices={link.node: link.price for link in node.links if link.price},
        unknown_power=frozenset(unstated if node.power_meter else ()),
    )


def _profile(node: NodeConfig, stated: Stated, takes_work: bool) -> Profile:
    pinned: list[Link | MaskPeer] = [*node.links, *node.mask_peers]
    senders = [link for link in node.links if link.direction != "out" and takes_work]
    return Profile(
        site=structs.replace(stated.site, can_sleep=False)
        if "static_w" in stated.unknown_power
        else stated.site,
        sources={link.node: NO_LINK_MS if link.rtt_ms is None else link.rtt_ms for link in senders},
        demands=stated.demands,
        has_cloud=stated.has_cloud,
        link_prices=stated.link_prices,
        targets=tuple(link.node for link in node.links if link.direction != "in"),
        privacy=node.privacy,
        pinned_keys={peer.node: bytes.fromhex(peer.public_key) for peer in pinned if peer.public_key},
        min_mask_peers=node.min_mask_peers if node.privacy == "sealed" else 0,
        allows_coupled=node.privacy == "sealed" and node.metric == "coupled",
        is_discreet=node.privacy == "sealed" and node.discreet,
    )


def _sealing_warnings(node: NodeConfig) -> Iterator[str]:
    if node.privacy != "sealed":
        return
    if node.min_mask_peers < FEWEST_PEERS:
        yield (
            f"min_mask_peers is {node.min_mask_peers}, so the coordinator can plan for this site and one "
            f"other, and take their totals apart; if it has the peers, set it to {FEWEST_PEERS}"
        )
    if node.proxy and node.proxy.peer_listen and not (node.proxy.tls or node.discovery):
        yield "with no [proxy.tls], anyone who can reach peer_listen can read this sealed site's load reports"


def _warnings(tables: list[ServiceTable]) -> list[str]:
    """Of rules that can never match."""
    return [*never_matched("service", [(table.name, table.match) for table in tables])] + [
        about_service(table.name, text)
        for table in tables
        for text in never_matched("class", [(own.name, own.match) for own in table.classes])
    ]
