"""A site's haproxy.cfg. It depends on the wiring alone: plans arrive through the map, with no reload."""

from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote

from fognode.proxy import program
from fognode.proxy.settings import Address, Wiring

CONFIGURATION_NAME = "haproxy.cfg"
SOCKET_NAME = "runtime.sock"
HEALTH_PATH = "/.fogward/health"
SERVED_BY_HEADER = "Fogward-Served-By"

# Stands in for a name that does not resolve yet. TCP refuses it without sending anything.
_NOWHERE = "255.255.255.255"
_IDEMPOTENT = "acl idempotent method GET HEAD OPTIONS TRACE PUT DELETE"
_NO_REPLAY = (_IDEMPOTENT, "http-request disable-l7-retry unless idempotent")
_CHECKED = "check inter 1s fastinter 250ms downinter 500ms fall 2 rise 2"


def configuration(wiring: Wiring) -> str:
    return _render(wiring, fingerprint(wiring))


def fingerprint(wiring: Wiring) -> str:
    """What a HAProxy that runs this wiring's configuration holds in proc.configuration."""
    return program.digest(_render(wiring, ""))


def servers(wiring: Wiring) -> dict[str, Address]:
    """The address of every "backend/server" that leaves the proxy."""
    found = {"for_neighbours/service": wiring.service, "local/again": wiring.service}
    for backend in ("local", "cloud", *map(program.label, wiring.neighbours)):
        found |= {f"{backend}/service": wiring.service, f"{backend}/cloud": wiring.cloud}
    for name, address in wiring.neighbours.items():
        found |= {f"{program.label(name)}/direct": address, f"watch_{program.label(name)}/direct": address}
    return found


def section(heading: str, lines: Iterable[str]) -> str:
    return "".join([f"{heading}\n", *(f"    {line}\n" for line in lines), "\n"])


def defaults(timeout_ms: int, health_timeout_ms: int) -> str:
    lines = [
        "mode http",
        f"timeout connect {health_timeout_ms}",
        f"timeout check {health_timeout_ms}",
        f"timeout server {timeout_ms}",
        f"timeout client {timeout_ms}",
        f"timeout http-request {timeout_ms}",
        "timeout http-keep-alive 10m",
        "timeout tunnel 1h",
        "http-reuse always",
        "retries 2",
        "option redispatch 1",
        "retry-on conn-failure empty-response response-timeout",
        f"default-server init-addr libc,{_NOWHERE} pool-purge-delay 30s",
    ]
    return section("defaults", lines)


def _render(wiring: Wiring, mark: str) -> str:
    labels = [program.label(name) for name in wiring.neighbours]
    process = [
        "default-path config",
        "nbthread 1",
        "noreuseport",
        "fd-hard-limit 131072",
        f"stats socket {_quoted(wiring.directory / SOCKET_NAME)} mode 660 level admin",
        f"set-var proc.configuration str({mark})",
        "set-var proc.started date(0,us)",
        *program.initial_state(labels),
    ]
    return "".join(
        [
            "# Written by Fogward from node.toml, and overwritten when the node starts.\n\n",
            section("global", process),
            defaults(wiring.timeout_ms, wiring.health_timeout_ms),
            _users(wiring, labels),
            _neighbours(wiring),
            _local(wiring),
            _cloud(wiring),
            *(_link(wiring, name) for name in wiring.neighbours),
        ]
    )


def _users(wiring: Wiring, labels: list[str]) -> str:
    lines = [
        f"bind {_plain(wiring.listen)}",
        "option forwardfor",
        _IDEMPOTENT,
        "# A body must be in hand before its request can be tried twice.",
        f"http-request wait-for-body time {wiring.timeout_ms} if idempotent",
        *program.choose(labels),
        "use_backend %[var(txn.to)]",
        f"http-response del-header {program.QUOTE_HEADER}",
        f"http-response set-header {SERVED_BY_HEADER} cloud if {{ srv_name -m str cloud }}",
        f"{_sign(wiring)} if {{ srv_name -m str service }}",
    ]
    return section("frontend users", lines)


def _neighbours(wiring: Wiring) -> str:
    """Their frontend leads only to this site's service, so nothing is forwarded twice."""
    backend = section(
        "backend for_neighbours",
        [
            "http-reuse safe",
            "retry-on conn-failure",
            *program.account(),
            f"{_service(wiring)} track local/service",
        ],
    )
    if wiring.peer_listen is None:
        return backend
    health = f"{{ path {HEALTH_PATH} }}"
    lines = [
        f"bind {_plain(wiring.peer_listen)}{_mutual_tls(wiring)}",
        _IDEMPOTENT,
        f"http-request return status 200 if {health} {{ srv_is_up(local/service) }} !{program.is_shut()}",
        f"http-request return status 503 if {health}",
        *program.refuse_when_over_cap(),
        "default_backend for_neighbours",
        *program.give_quote(),
        _sign(wiring),
    ]
    return section("frontend neighbours", lines) + backend


def _local(wiring: Wiring) -> str:
    lines = [
        "# Weight 0 keeps a retry away from the server that has just failed.",
        "http-reuse safe",
        *_NO_REPLAY,
        *_health_check(wiring, wiring.service),
        *program.account(),
        "use-server service if TRUE",
        f"{_service(wiring)} weight 0 {_CHECKED}",
        f"{_cloud_server(wiring)} track cloud/cloud",
        f"{_service(wiring, 'again')} backup track local/service",
    ]
    return section("backend local", lines)


def _cloud(wiring: Wiring) -> str:
    check_name = f" check-sni {wiring.cloud.host}" if wiring.cloud.https else ""
    lines = [
        *_NO_REPLAY,
        *_health_check(wiring, wiring.cloud),
        f"{_cloud_server(wiring)} {_CHECKED}{check_name}",
        f"{_service(wiring)} backup track local/service",
    ]
    return section("backend cloud", lines)


def _link(wiring: Wiring, neighbour: str) -> str:
    """A neighbour, with the cloud behind it.

    HAProxy does not retry a request that it ends because its server has been found frozen. So requests
    that are safe to repeat take one more hop inside the proxy, and it is that hop which is ended.
    """
    link = program.label(neighbour)
    direct = f"server direct {_plain(wiring.neighbours[neighbour])}{_mutual_tls(wiring)}"
    hop = _quoted(wiring.directory / f"{program.digest(neighbour)}.sock")
    lines = [
        *_NO_REPLAY,
        "retry-on conn-failure empty-response response-timeout 502 503 504",
        f"option httpchk GET {HEALTH_PATH}",
        *program.hear_quote(link),
        "use-server watched if idempotent",
        "use-server direct if TRUE",
        f"{direct} weight 0 {_CHECKED}",
        f"server watched {hop} weight 0 track {link}/direct",
        f"{_cloud_server(wiring)} track cloud/cloud",
        f"{_service(wiring)} backup track local/service",
    ]
    watch = [
        f"bind {hop} mode 600",
        "retries 0",
        f"{direct} track {link}/direct on-marked-down shutdown-sessions",
    ]
    return section(f"backend {link}", lines) + section(f"listen watch_{link}", watch)


def _health_check(wiring: Wiring, address: Address) -> list[str]:
    """Any answer shows that a service is alive, bar those that say it is not."""
    return [
        "option httpchk",
        f"http-check send meth HEAD uri {wiring.health_path} ver HTTP/1.1 hdr Host {address}",
        "http-check expect ! status 502-504",
    ]


def _service(wiring: Wiring, name: str = "service") -> str:
    return f"server {name} {_plain(wiring.service)}"


def _cloud_server(wiring: Wiring) -> str:
    server, host = f"server cloud {_plain(wiring.cloud)}", wiring.cloud.host
    if not wiring.cloud.https:
        return server
    authority = "@system-ca" if wiring.cloud_ca is None else _quoted(wiring.cloud_ca)
    return f"{server} ssl verify required ca-file {authority} verifyhost {host} sni str({host})"


def _mutual_tls(wiring: Wiring) -> str:
    if wiring.tls is None:
        return ""
    return f" ssl crt {_quoted(wiring.tls.certificate)} ca-file {_quoted(wiring.tls.ca)} verify required"


def _sign(wiring: Wiring) -> str:
    return f"http-response set-header {SERVED_BY_HEADER} {quote(wiring.site, safe='').replace('%', '%%')}"


def _plain(address: Address) -> str:
    """HAProxy takes the last colon for the port's, and no brackets."""
    return f"{address.host}:{address.port}"


def _quoted(path: Path) -> str:
    return "'" + str(path).replace("'", "'\\''") + "'"
