"""A site's haproxy.cfg. Plans and prices are not in it: they arrive through the map, with no reload."""

import hashlib
import re
from collections.abc import Mapping

from fognode.config.proxy import StaticConfig
from fognode.haproxy import names
from fognode.haproxy.names import namespaces
from fognode.haproxy.render import access, counters, errors, prompts, refusals, samples, sessions
from fognode.haproxy.render.backends import backends
from fognode.haproxy.render.bindings import MAP_FORMAT
from fognode.haproxy.render.cloud import key_lines
from fognode.haproxy.render.frontends import BUFFER_BYTES, frontends
from fognode.haproxy.render.gateway import gateway
from fognode.haproxy.render.language import quoted, section
from fognode.haproxy.render.servers import Resolved
from fognode.routing.expression import Scope
from fognode.routing.inputs import variables_of

# HAProxy's default for the part of a buffer that is kept for new headers, and how much of it a key may take.
_SPARE_BYTES, _KEY_BYTES = 1024, 512


def configuration(site: StaticConfig, mark: str, resolved: Resolved) -> str:
    """`mark` is its fingerprint. With many links and services this takes a second, so use a thread."""
    longest_key = max((len(key.value().encode()) for key in site.cloud_keys), default=0)
    process = [
        "default-path config",
        "nbthread 1",
        "noreuseport",
        "fd-hard-limit 131072",
        f"tune.bufsize {BUFFER_BYTES}",
        f"tune.maxrewrite {_SPARE_BYTES + max(longest_key - _KEY_BYTES, 0)}",
        "max-spread-checks 100",
        f"server-state-file {quoted(site.directory / names.SERVER_STATE_NAME)}",
        f"stats socket {quoted(site.directory / names.SOCKET_NAME)} mode 660 level admin",
        "stats timeout 24d",
        *refusals.with_lua(f"lua-load {quoted(site.directory / names.SCRIPT_NAME)}"),
        *(f"set-var proc.{name} int(0)" for name in variables(site)),
        f"set-var proc.configuration str({mark})",
        f"set-var proc.layout int({MAP_FORMAT})",
        "set-var proc.started date(0,us)",
    ]
    sections = [
        "# Written by Fogward from node.toml. Edits are overwritten.\n\n",
        section("global", process),
        section(f"ring {names.SAMPLES}", ["format raw", f"maxlen {samples.LONGEST_LINE}", f"size {2**20}"]),
        *access.ring(site),
        counters.TABLE,
        sessions.TABLES,
        prompts.TABLES,
        *([_defaults(ms, ms), *gateway(site)] if (ms := site.gateway_timeout_ms) else ()),
    ]
    for ns in namespaces(site):
        own = ns.service
        sections += [
            _defaults(own.timeout_ms, own.health.timeout_ms, own.protocol == "grpc"),
            *frontends(ns),
            *backends(ns, resolved),
        ]
    return "".join(sections)


def carrying(text: str, values: Mapping[str, str]) -> str:
    """That configuration, with these of its `variables` starting from other values than 0."""
    return re.sub(
        r"(?m)^(    set-var proc\.(\S+)) int\(0\)$", lambda at: f"{at[1]} int({values.get(at[2], 0)})", text
    )


def fingerprint(site: StaticConfig) -> str:
    """What changes when HAProxy must be reloaded: its configuration, a certificate or a key."""
    whole = hashlib.sha256("".join([configuration(site, "", {}), refusals.SCRIPT, *key_lines(site)]).encode())
    for path in site.tls_files.values():
        whole.update(path.read_bytes())
    return whole.hexdigest()[:12]


def variables(site: StaticConfig) -> list[str]:
    """The state that a reload carries over."""
    found = []
    for ns in namespaces(site):
        found += [ns.prefix + name for name in ("arrivals", "retried", *variables_of(Scope.SITE))]
        found += [ns.of_class(demand.name) for _, demand in ns.service.classes]
        found += [
            f"{ns.backend(to)}.{name}"
            for to in site.neighbours
            for name in ("sessions", *variables_of(Scope.DESTINATION))
        ]
    return found


def _defaults(timeout_ms: int, health_ms: int, is_grpc: bool = False) -> str:
    lines = [
        "mode http",
        "option abortonclose",
        "option dontlognull",
        "option http-no-delay",  # or the kernel holds each small part of a streamed reply for 200 ms
        f"timeout connect {health_ms}",
        f"timeout check {health_ms}",
        f"timeout server {timeout_ms}",
        f"timeout client {'24h' if is_grpc else timeout_ms}",
        f"timeout http-request {timeout_ms}",
        "timeout http-keep-alive 1h",
        "timeout tunnel 1h",
        "http-reuse always",
        "retries 1",
        "option redispatch 1",
        "load-server-state-from-file global",
        *errors.pages(),
        ".if version_atleast(3.3)",
        "default-server no-sni-auto no-check-sni-auto",
        ".endif",
    ]
    return section("defaults", lines)
