"""HAProxy configurations for the policies that Fogward is compared with. They need no daemon."""

from collections.abc import Mapping, Sequence
from itertools import accumulate

from fognode.config.addresses import Address
from fognode.config.proxy import HEALTH_PATH, StaticConfig
from fognode.haproxy.names import SERVED_BY_HEADER
from fognode.haproxy.render.language import section
from fogward.experiments.simulation.paths import Path
from fogward.experiments.simulation.proxies import Member

_DICE = 1_000_000


def balancing_configuration(
    static: StaticConfig, mode: str, members: Sequence[Member], addresses: Mapping[Path, Address]
) -> str:
    """Neighbours' requests pass through the same server line, so the balancer sees the whole local queue."""
    servers = [
        f"server {_name(path)} {addresses[path]} weight {weight} maxconn {maxconn}"
        for path, weight, maxconn in members
    ]
    routing = ["use_backend cloud if { be_conn_free(servers) le 0 }", "default_backend servers"]
    return _configuration(static, routing, [f"balance {mode}", *servers])


def split_configuration(
    static: StaticConfig, shares: Mapping[Path, float], addresses: Mapping[Path, Address]
) -> str:
    edges = {
        path: round(_DICE * edge) for path, edge in zip(shares, accumulate(shares.values()), strict=True)
    }
    routing = [
        f"http-request set-var(txn.dice) rand({_DICE})",
        f"use_backend servers if {{ var(txn.dice) -m int lt {max(edges.values(), default=0)} }}",
        "default_backend cloud",
    ]
    choices = [f"use-server {_name(p)} if {{ var(txn.dice) -m int lt {edge} }}" for p, edge in edges.items()]
    servers = [f"server {_name(path)} {address}" for path, address in addresses.items()]
    return _configuration(static, routing, choices + servers)


def _configuration(static: StaticConfig, routing: list[str], servers: list[str]) -> str:
    [service] = static.services
    own = any(line.startswith("server service ") for line in servers)
    sign = f"http-response set-header {SERVED_BY_HEADER}"
    neighbours = [
        f"bind {static.peer_listen}",
        f"http-request return status 200 if {{ path {HEALTH_PATH} }}",
        "default_backend servers",
    ]
    defaults = [
        "mode http",
        "http-reuse always",
        *(f"timeout {what} {service.timeout_ms}" for what in ("connect", "client", "server")),
    ]
    cloud = [f"server cloud {address}" for address in (service.cloud.addresses if service.cloud else ())]
    only_here = ["use-server service if { fe_name -m str neighbours }"] if own else []
    return "".join(
        [
            section("global", ["nbthread 1", "noreuseport", "fd-hard-limit 131072"]),
            section("defaults", defaults),
            section("frontend users", [f"bind {static.listen}", *routing]),
            section("frontend neighbours", neighbours),
            section(
                "backend servers",
                [f"{sign} {static.id} if {{ srv_name -m str service }}", *only_here, *servers],
            ),
            section("backend cloud", [f"{sign} cloud", *cloud]),
        ]
    )


def _name(path: Path) -> str:
    return "service" if path.source == path.target else f"site{path.target}"
