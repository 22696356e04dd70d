"""The way in to a site that names its services.

Each service has the same frontends and backends as any site's only one, but on sockets inside the
proxy. The two frontends here only pass each request to the right one, so none runs another's rules.
"""

from fognode.config.proxy import StaticConfig
from fognode.haproxy.names import NOT_RUN, SERVICE_HEADER, Namespace, namespaces
from fognode.haproxy.render import deadlines, errors
from fognode.haproxy.render.backends import PEER_POOL
from fognode.haproxy.render.classes import matching
from fognode.haproxy.render.language import has_header, section, when
from fognode.haproxy.render.listeners import (
    FOR_NEIGHBOURS,
    FOR_USERS,
    neighbours_listener,
    users_listener,
    vetting,
)
from fognode.haproxy.render.servers import inner_protocol, inner_socket

# Each service keeps its own time.
_PATIENT = "timeout server 24h"


def gateway(site: StaticConfig) -> list[str]:
    longest_ms = max(own.timeout_ms for own in site.services)
    patience = (
        f"timeout client {'24h' if any(own.protocol == 'grpc' for own in site.services) else longest_ms}"
    )
    lines = [*users_listener(site), patience, *vetting(site), deadlines.PASS_ASKED]
    for own in namespaces(site):
        acls, conditions = matching(own.prefix, own.service.match)
        lines += [*acls, when(f"use_backend {_entry(own, FOR_USERS)}", *conditions)]
    not_found = f"http-request return {errors.reply(404, 'no service has this host and path')}"
    sections = [
        section("frontend users", [*lines, "default_backend not_found"]),
        section("backend not_found", [not_found]),
        *(_to_internal_listener(own, FOR_USERS) for own in namespaces(site)),
    ]
    return sections if site.peer_listen is None else sections + _for_neighbours(site)


def _for_neighbours(site: StaticConfig) -> list[str]:
    """A neighbour names the service, since its own rules for matching may differ."""
    lines = neighbours_listener(site)
    for own in namespaces(site):
        tag = own.tag
        named = f"{{ req.hdr({SERVICE_HEADER}) -m str {tag} }}" if tag else f"!{has_header(SERVICE_HEADER)}"
        lines.append(when(f"use_backend {_entry(own, FOR_NEIGHBOURS)}", named))
    return [
        section("frontend neighbours", [*lines, "default_backend not_run"]),
        section("backend not_run", [f"http-request return status {NOT_RUN}"]),
        *(_to_internal_listener(own, FOR_NEIGHBOURS) for own in namespaces(site)),
    ]


def _entry(ns: Namespace, socket: str) -> str:
    return f"{ns.prefix}for_{socket}"


def _to_internal_listener(ns: Namespace, socket: str) -> str:
    server = f"server inner {inner_socket(ns, socket)} {inner_protocol(ns)} {PEER_POOL}"
    return section(f"backend {_entry(ns, socket)}", [_PATIENT, server])
