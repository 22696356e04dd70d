"""A site's haproxy.cfg. Plans and prices are not in it: they arrive through the map, with no reload."""

import hashlib
from collections.abc import Mapping

from fognode.config.proxy import StaticConfig
from fognode.haproxy import names
from fognode.haproxy.render import access, counters
from fognode.haproxy.render.backends import backends
from fognode.haproxy.render.bindings import MAP_FORMAT
from fognode.haproxy.render.frontends import BUFFER_BYTES, frontends
from fognode.haproxy.render.gateway import gateway
from fognode.haproxy.render.language import ARRIVALS, PAID, RETRIED, TRIED, quoted, section
from fognode.haproxy.render.routing import LINK_VARIABLES
from fognode.haproxy.render.servers import Resolved


def configuration(wiring: StaticConfig, mark: str, resolved: Resolved, carried: Mapping[str, int]) -> str:
    """`mark` is its fingerprint, and `carried` gives the `variables` that do not start at 0."""
    process = [
        "default-path config",
        "nbthread 1",
        "noreuseport",
        "fd-hard-limit 131072",
        f"tune.bufsize {BUFFER_BYTES}",
        "max-spread-checks 100",
        f"server-state-file {quoted(wiring.directory / names.SERVER_STATE_NAME)}",
        f"stats socket {quoted(wiring.directory / names.SOCKET_NAME)} mode 660 level admin",
        "stats timeout 24d",
        *(f"set-var proc.{name} int({carried.get(name, 0)})" for name in variables(wiring)),
        f"set-var proc.configuration str({mark})",
        f"set-var proc.layout int({MAP_FORMAT})",
        "set-var proc.started date(0,us)",
    ]
    sections = [
        "# Written by Fogward from node.toml. Edits are overwritten.\n\n",
        section("global", process),
        section(f"ring {names.SAMPLES}", ["format raw", "maxlen 1024", f"size {2**20}"]),
        *access.ring(wiring),
        counters.TABLE,
        *([_defaults(wiring), *gateway(wiring)] if wiring.services else ()),
        *(
            names.scoped(own, "".join([_defaults(own), *frontends(own), *backends(own, resolved)]))
            for own in wiring.each_service
        ),
    ]
    return "".join(sections)


def fingerprint(wiring: StaticConfig) -> str:
    """What changes when HAProxy must be reloaded: its configuration, or a certificate that it has read."""
    whole = hashlib.sha256(configuration(wiring, "", {}, {}).encode())
    for path in wiring.tls_files.values():
        whole.update(path.read_bytes())
    return whole.hexdigest()[:12]


def variables(wiring: StaticConfig) -> list[str]:
    """The state that a reload carries over."""
    found = []
    for own in wiring.each_service:
        links = map(names.backend_of, own.neighbours)
        kept = [name.removeprefix("proc.") for name in (ARRIVALS, PAID, TRIED, RETRIED)]
        kept += [names.class_key(demand.name) for _, demand in own.classes]
        kept += [f"{link}.{name}" for link in links for name in LINK_VARIABLES]
        found += [names.scoped(own, name) for name in kept]
    return found


def _defaults(wiring: StaticConfig) -> str:
    lines = [
        "mode http",
        "option abortonclose",
        "option dontlognull",
        f"timeout connect {wiring.health.timeout_ms}",
        f"timeout check {wiring.health.timeout_ms}",
        f"timeout server {wiring.timeout_ms}",
        f"timeout client {'24h' if wiring.protocol == 'grpc' else wiring.timeout_ms}",
        f"timeout http-request {wiring.timeout_ms}",
        "timeout http-keep-alive 1h",
        "timeout tunnel 1h",
        "http-reuse always",
        "retries 1",
        "option redispatch 1",
        "load-server-state-from-file global",
        ".if version_atleast(3.3)",
        "default-server no-sni-auto no-check-sni-auto",
        ".endif",
    ]
    return section("defaults", lines)
