"""The backends: this site's service, the cloud, and each neighbour.

HAProxy retries only within a backend. So each has one more server, `fallback`, which leads back into the
proxy for a second try somewhere else. What may be retried depends on the request:

    any request     if it was never sent, or a neighbour says that it did not run it
    an idempotent   also if its connection broke before any answer, or a neighbour answers 502 or 503
    none            for being slow
"""

from urllib.parse import quote

from fognode.config.proxy import Pool, StaticConfig
from fognode.haproxy import names
from fognode.haproxy.names import CLOUD, FALLBACK, HOP_HEADER, LONG_LIVED, RETRY_HEADER, SERVICE
from fognode.haproxy.render import access, counters, servers
from fognode.haproxy.render.bindings import binding, reported
from fognode.haproxy.render.checks import LINK_CHECKED, UPSTREAM_CHECKED, link_check, upstream_check
from fognode.haproxy.render.language import (
    IDEMPOTENT,
    NOW,
    RESPONSE,
    WHOLE,
    has_header,
    is_set,
    let,
    rule,
    section,
    test,
    when,
)
from fognode.haproxy.render.routing import hear_load_report
from fognode.haproxy.render.samples import SAMPLED, grpc_status, sampling, unsampled
from fognode.haproxy.render.script import Script
from fognode.haproxy.render.servers import Resolved, Slot, inner_protocol, inner_socket, server_line, slots_of
from fognode.model.measurements import Tier
from fognode.routing.inputs import IN_FLIGHT
from protocol.names import digest

# A request that meets a server closing an idle connection is lost, and a POST cannot be sent again. So idle
# connections are closed well within the shortest timeouts in use, unless the server is known to keep them.
BRIEF_POOL, LASTING_POOL = "pool-purge-delay 100ms", "pool-purge-delay 5s"
PEER_POOL = "pool-purge-delay 2s"

# The sockets that lead to a second try, by where the first went. After `broken` it may have run there.
AFTER_SERVICE, AFTER_CLOUD, AFTER_REFUSAL, AFTER_BROKEN = SERVICE, CLOUD, "refusal", "broken"
RELAY = "relay"

_RETRYING = "retry-on conn-failure empty-response", f"http-request disable-l7-retry unless {IDEMPOTENT}"
_FALLBACK_ID = 100_000
_NOT_FALLBACK = f"!{{ srv_id {_FALLBACK_ID} }}"


def backends(wiring: StaticConfig, resolved: Resolved) -> list[str]:
    found = [_service(wiring, resolved), _refused(wiring)]
    if wiring.cloud is not None:
        found += [_cloud(wiring, wiring.cloud, resolved, lasting) for lasting in (False, True)]
    for neighbour in wiring.neighbours:
        found += _link(wiring, neighbour, resolved)
    table = "stick-table type string len 64 size 200k expire 24d store conn_cur"
    return [*found, section(f"backend {LONG_LIVED}", [table])]


def _service(wiring: StaticConfig, resolved: Resolved) -> str:
    """Users' and neighbours' requests share it, so that one count shows the whole queue."""
    if wiring.service is None:
        return section(f"backend {SERVICE}", [counters.track(names.REFUSED), refusal(wiring)])
    slots, counting = slots_of(wiring, Tier.LOCAL), Script(binding(wiring, Tier.LOCAL))
    counting.let("txn.found", counting.value(IN_FLIGHT))
    lines = [
        *upstream_check(wiring, wiring.service),
        *sampling(wiring, "sampled.here"),
        when(
            f"http-request track-sc2 str({names.UPLOADS}) table {LONG_LIVED}",
            test("var(txn.long_lived)", "gt 1"),
        ),
        *_common(wiring, SERVICE),
        _sign(quote(wiring.site, safe="").replace("%", "%%")),
        *_RETRYING,
        f"http-request allow unless {SAMPLED}",
        *counting.lines,
        *_pool(wiring, wiring.service, slots, resolved, f"{BRIEF_POOL} {UPSTREAM_CHECKED}", AFTER_SERVICE),
        when("force-persist", is_set("txn.forced")),
        when(f"use-server {slots[0].name}", is_set("txn.forced")),
    ]
    return section(f"backend {SERVICE}", lines)


def _cloud(wiring: StaticConfig, cloud: Pool, resolved: Resolved, lasting: bool) -> str:
    slots = slots_of(wiring, Tier.CLOUD)
    lines = [
        *([] if lasting else upstream_check(wiring, cloud)),
        *sampling(wiring, "sampled.away"),
        *([f"http-request set-header Host {cloud.host}"] if cloud.host else []),
        *_common(wiring, CLOUD),
        _sign("cloud"),
        *_RETRYING,
    ]
    if lasting:
        lines += _pool(wiring, cloud, slots, resolved, LASTING_POOL, AFTER_CLOUD, tracks=CLOUD)
    else:
        lines += _pool(wiring, cloud, slots, resolved, f"{BRIEF_POOL} {UPSTREAM_CHECKED}", AFTER_CLOUD)
    return section(f"backend {CLOUD}{names.LASTING * lasting}", lines)


def _pool(
    wiring: StaticConfig,
    upstream: Pool,
    slots: list[Slot],
    resolved: Resolved,
    options: str,
    socket: str,
    tracks: str | None = None,
) -> list[str]:
    """A retry goes to another replica if there is one, and otherwise to the fallback."""
    alone = len(slots) == 1
    lines = _first_choice(slots) if alone else ["balance leastconn", "retries 2"]
    for slot in slots:
        own = f"{servers.upstream_options(wiring, upstream, slot.address)} {options}{' weight 0' * alone}"
        lines.append(server_line(slot, resolved, own, tracks))
    return [*lines, _fallback(wiring, socket) + " backup" * (not alone)]


def _link(wiring: StaticConfig, neighbour: str, resolved: Resolved) -> list[str]:
    """Three backends.

    HAProxy does not retry a request that it cuts off because its server has frozen. So an idempotent request
    takes one more hop inside the proxy, from `.repeatable` to `.relayed`, and it is that hop which is cut.
    """
    link, slots = names.backend_of(neighbour), slots_of(wiring, neighbour)
    options = f"{servers.link_options(wiring)} {PEER_POOL} weight 0"
    tag = names.tag_of(wiring)
    hop = (
        digest(wiring.site),
        f"%[{rule(f'{link}.rtt')}]",
        "%[var(txn.may_refuse,0)]",
        "%[var(txn.long_lived,0)]",
        link,
    )
    sending = [
        *sampling(wiring, "sampled.away"),
        let("txn.may_refuse", "int(1)", WHOLE, f"!{has_header(RETRY_HEADER)}"),
        f"http-request set-header {HOP_HEADER} {'/'.join(hop)}",
        access.identify(),
        *[f"http-request set-header {names.SERVICE_HEADER} {tag}"] * (tag is not None),
        *_common(wiring, link),
        *access.note_time_there(wiring),
        *hear_load_report(wiring, neighbour, RESPONSE),
        let("txn.retried", "int(1)", has_header(RETRY_HEADER, "res"), phase=RESPONSE),
        let("txn.sized", "int(1)", has_header("content-length", "res"), phase=RESPONSE),
        let("res.spent", reported("spent"), SAMPLED, phase=RESPONSE),
        let(
            "txn.link", f"{NOW},sub(txn.start),sub(res.spent)", "{ var(res.spent) -m found }", phase=RESPONSE
        ),
        f"{RESPONSE} del-header {names.LOAD_REPORT_HEADER}",
    ]
    unless_run = [
        f"retry-on conn-failure {names.NOT_RUN}",
        *_first_choice(slots),
        _fallback(wiring, AFTER_REFUSAL),
    ]
    direct = [server_line(slot, resolved, f"{options} {LINK_CHECKED}") for slot in slots]
    repeatable = [
        "retry-on conn-failure empty-response 502 503",
        f"use-server {RELAY} if TRUE",
        f"server {RELAY} {inner_socket(wiring, RELAY)} {inner_protocol(wiring)} {PEER_POOL} weight 0",
        _fallback(wiring, AFTER_BROKEN),
    ]
    relayed = [server_line(slot, resolved, options, tracks=link) for slot in slots]
    return [
        section(f"backend {link}", [*link_check(wiring, neighbour), *sending, *unless_run, *direct]),
        section(f"backend {link}{names.REPEATABLE}", [*sending, *repeatable]),
        section(f"backend {link}{names.RELAYED}", [*unless_run, *relayed]),
    ]


def _refused(wiring: StaticConfig) -> str:
    return section(
        f"backend {names.REFUSED}", [unsampled(wiring), counters.track(names.REFUSED), refusal(wiring)]
    )


def refusal(wiring: StaticConfig, *conditions: str) -> str:
    reason = "no server can take this request now"
    answer = f'status 503 content-type text/plain string "{reason}\\n"'
    if wiring.protocol == "grpc":
        answer = f'status 200 hdr grpc-status 14 hdr grpc-message "{reason}"'
    return when(f"http-request return {answer} hdr Retry-After 1", *conditions)


def _common(wiring: StaticConfig, key: str) -> list[str]:
    """Count requests, leave those that are not work out of the queue, and give calls their time."""
    long_lived = f"track-sc1 str({key}) table {LONG_LIVED}"
    return [
        counters.track(key),
        when(f"http-request {long_lived}", is_set("txn.long_lived")),
        *patience(wiring),
        *grpc_status(wiring),
        when(f"{RESPONSE} {long_lived}", "{ status 101 }"),
    ]


def patience(wiring: StaticConfig) -> list[str]:
    """A gRPC call with a deadline ends at that deadline, and a stream may be silent for long."""
    if wiring.protocol != "grpc":
        return []
    return [f"http-request set-timeout server 24h if {has_header('grpc-timeout')} || !{WHOLE}"]


def _first_choice(slots: list[Slot]) -> list[str]:
    """The first server that is up. With a weight of 0, none of them can be chosen for the retry."""
    return [f"use-server {slot.name} if TRUE" for slot in slots]


def _fallback(wiring: StaticConfig, socket: str) -> str:
    options = f"id {_FALLBACK_ID} {inner_protocol(wiring)} {PEER_POOL}"
    return f"server {FALLBACK} {inner_socket(wiring, socket)} {options}"


def _sign(name: str) -> str:
    return when(f"{RESPONSE} set-header {names.SERVED_BY_HEADER} {name}", _NOT_FALLBACK)
