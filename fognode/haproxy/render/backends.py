"""The backends: this site's service, the cloud, and each neighbour.

HAProxy retries only within a backend. So each has one more server, `fallback`, which leads back into the
proxy for a second try somewhere else. What may be retried depends on the request:

    any request     if it was never sent, or a neighbour says that it did not run it
    an idempotent   also if its connection broke before any answer, or a neighbour answers 502 or 503
    any request     if this site's server says that it is full, once its limit is known
    none            for being slow
"""

from urllib.parse import quote

from fognode.config.proxy import Pool
from fognode.haproxy import names
from fognode.haproxy.names import FALLBACK, HOP_HEADER, RETRY_HEADER, Namespace
from fognode.haproxy.render import (
    access,
    clients,
    counters,
    deadlines,
    errors,
    prompts,
    refusals,
    servers,
    sessions,
)
from fognode.haproxy.render.bindings import reported
from fognode.haproxy.render.checks import LINK_CHECKED, UPSTREAM_CHECKED, link_check, upstream_check
from fognode.haproxy.render.cloud import guards, redirects
from fognode.haproxy.render.language import (
    IDEMPOTENT,
    NOW,
    RESPONSE,
    WHOLE,
    has_header,
    is_set,
    let,
    section,
    test,
    when,
)
from fognode.haproxy.render.routing import examine, hear_load_report
from fognode.haproxy.render.samples import SAMPLED, departure, grpc_status, sampling
from fognode.haproxy.render.servers import Resolved, Slot, inner_protocol, inner_socket, server_line, slots_of
from fognode.model.measurements import Destination, Tier
from fognode.routing.inputs import RTT
from protocol.names import digest

# A request that meets a server closing an idle connection is lost, and a POST cannot be sent again. So idle
# connections are closed well within the shortest timeouts in use, unless the server is known to keep them.
BRIEF_POOL, LASTING_POOL = "pool-purge-delay 100ms", "pool-purge-delay 5s"
PEER_POOL = "pool-purge-delay 2s"

# The sockets that lead to a second try, by where the first went. After `broken` it may have run there.
AFTER_SERVICE, AFTER_CLOUD, AFTER_REFUSAL, AFTER_BROKEN = "service", "cloud", "refusal", "broken"
RELAY = "relay"
OUTWARD, AFTER_OUTWARD = "outward", "unsent"  # see `fognode.haproxy.render.cloud`

_RETRYING = "retry-on conn-failure empty-response", f"http-request disable-l7-retry unless {IDEMPOTENT}"
_FALLBACK_ID = 100_000
NOT_FALLBACK = f"!{{ srv_id {_FALLBACK_ID} }}"


def backends(ns: Namespace, resolved: Resolved) -> list[str]:
    found = [_service(ns, resolved), refusals.backend(ns), clients.table(ns)]
    if ns.service.server is not None:
        found.append(_waiting_room(ns))
    if ns.service.cloud is not None:
        found += _cloud(ns, ns.service.cloud, resolved)
    for neighbour in ns.site.neighbours:
        found += _link(ns, neighbour, resolved)
    table = "stick-table type string len 64 size 200k expire 24d store conn_cur"
    return [*found, section(f"backend {ns.long_lived}", [table])]


def _service(ns: Namespace, resolved: Resolved) -> str:
    """Users' and neighbours' requests share it, so that one count shows the whole queue."""
    if ns.service.server is None:
        return section(f"backend {ns.server}", [counters.track(ns.refused), refusals.refusal(ns)])
    slots = slots_of(ns, Tier.LOCAL)
    lines = [
        *upstream_check(ns, ns.service.server),
        *sampling(ns, "sampled.here"),
        when(
            f"http-request track-sc2 str({names.UPLOADS}) table {ns.long_lived}",
            test("var(txn.long_lived)", "gt 1"),
        ),
        *_common(ns, ns.server),
        _sign(quote(ns.site.id, safe="").replace("%", "%%")),
        *_RETRYING,
        f"http-request allow unless {SAMPLED} || {test(ns.setting('prompts'), 'eq 1')}",
        let("txn.is_timed", "int(1)"),
        *examine(ns),
        *clients.identify(SAMPLED),
        *[prompts.close_after()] * (ns.service.protocol == "http"),
        *_remember(ns, Tier.LOCAL),
        f"{RESPONSE} allow unless {is_set('txn.is_timed')}",
        *_time_first_byte(ns),
        *_pool(ns, Tier.LOCAL, resolved),
        when("force-persist", is_set("txn.forced")),
        when(f"use-server {slots[0].name}", is_set("txn.forced")),
    ]
    return section(f"backend {ns.server}", lines)


def _waiting_room(ns: Namespace) -> str:
    """HAProxy's own queue, for a server that leads back into the proxy. The node sets its `maxconn`.

    A limit on the real servers would count their idle streams too.
    """
    lines = [
        *sampling(ns, "sampled.here"),
        counters.track(ns.server),
        *patience(ns),
        *grpc_status(ns),
        "http-request set-priority-offset var(txn.gives_way)",
        when(f"http-request set-header {names.TRIAL_HEADER} 1", is_set("txn.trial")),
        f"timeout queue {ns.service.timeout_ms}",
        *_note_length(),
        *refusals.note_refusal(ns),
        *refusals.undisguise(),
        f"retry-on {names.NOT_RUN}",
        f"use-server {names.WAITING_ROOM} if TRUE",
        f"server {names.WAITING_ROOM} {_inner(ns, names.WAITING_ROOM)} weight 0",
        _fallback(ns, AFTER_SERVICE),
    ]
    return section(f"backend {ns.held}", lines)


def _time_first_byte(ns: Namespace) -> list[str]:
    """Of a prompt's answer, or a stream with a deadline.

    Rules see a body only while its headers wait, so those go out with its first byte.
    """
    is_stream = f"!{has_header('content-length', 'res')} !{{ status 101 }} !{is_set('txn.long_lived')}"
    timed = prompts.IS_PROMPT + f" || {deadlines.HAS_ONE} {is_stream}" * (ns.service.protocol != "grpc")
    return [
        when(f"{RESPONSE} wait-for-body time {ns.service.timeout_ms} at-least 1", timed),
        let("txn.answering", NOW, timed, phase=RESPONSE),
        *_note_length(),
    ]


def _note_length() -> list[str]:
    return [
        let("txn.sized", "int(1)", SAMPLED, has_header("content-length", "res"), phase=RESPONSE),
        let("txn.may_retry", "int(1)", SAMPLED, has_header("retry-after", "res"), phase=RESPONSE),
    ]


def _cloud(ns: Namespace, cloud: Pool, resolved: Resolved) -> list[str]:
    """`sending` is done once for each request, in the first backend that it meets."""
    sending = [
        *sampling(ns, "sampled.away"),
        *departure(ns),
        *redirects(cloud, NOT_FALLBACK),
        *_common(ns, ns.cloud),
        _sign("cloud"),
        *_remember(ns, Tier.CLOUD),
        *_time_first_byte(ns),
    ]
    own = [
        *(patience(ns) if cloud.changes_requests else sending),
        *([f"http-request set-header Host {cloud.host}"] if cloud.host else []),
        *_RETRYING,
    ]
    pool = _outward_pool if cloud.changes_requests else _pool
    found = [
        section(f"backend {ns.cloud}", [*upstream_check(ns, cloud), *own, *pool(ns, Tier.CLOUD, resolved)]),
        section(f"backend {ns.cloud}{names.LASTING}", [*own, *pool(ns, Tier.CLOUD, resolved, ns.cloud)]),
    ]
    return [*found, _unchanged(ns, cloud, sending)] if cloud.changes_requests else found


def _unchanged(ns: Namespace, cloud: Pool, sending: list[str]) -> str:
    """It has a stand-in for each of the cloud's addresses, and chooses among them as `_pool` does."""
    slots, hop = slots_of(ns, Tier.CLOUD), _inner(ns, OUTWARD)
    too_large = errors.reply(503, "the cloud cannot be reached")  # to be sent again
    lines = [
        *sending,
        *guards(cloud),
        when(
            f"{RESPONSE} return {too_large} hdr Retry-After 1", f"{{ status {names.NOT_RUN} }}", NOT_FALLBACK
        ),
        *refusals.undisguise(),
        f"retry-on conn-failure {names.NOT_RUN}",
        f"http-send-name-header {names.SLOT_HEADER}",
        *_choice(
            ns, Tier.CLOUD, [f"server {s.name} {hop} id {s.id} track {ns.cloud}/{s.name}" for s in slots]
        ),
    ]
    return section(f"backend {ns.cloud}{names.UNCHANGED}", lines)


def _outward_pool(ns: Namespace, tier: Tier, resolved: Resolved, tracks: str | None = None) -> list[str]:
    """The address has been chosen, and a request that fails there goes back to where that was done."""
    return [
        "use-server %[var(txn.slot)] if TRUE",
        *(f"{line} weight 0" for line in _replicas(ns, tier, resolved, tracks)),
        _fallback(ns, AFTER_OUTWARD),
    ]


def _pool(ns: Namespace, tier: Tier, resolved: Resolved, tracks: str | None = None) -> list[str]:
    return _choice(ns, tier, _replicas(ns, tier, resolved, tracks))


def _replicas(ns: Namespace, tier: Tier, resolved: Resolved, tracks: str | None) -> list[str]:
    pool, options = ns.service.pools[tier], LASTING_POOL if tracks else f"{BRIEF_POOL} {UPSTREAM_CHECKED}"
    return [
        server_line(slot, resolved, f"{servers.upstream_options(ns, pool, slot.address)} {options}", tracks)
        for slot in slots_of(ns, tier)
    ]


def _choice(ns: Namespace, tier: Tier, replicas: list[str]) -> list[str]:
    """A retry goes to another replica if there is one, and otherwise to the fallback."""
    slots, socket = slots_of(ns, tier), AFTER_SERVICE if tier is Tier.LOCAL else AFTER_CLOUD
    if len(slots) == 1:
        return [*_first_choice(slots), f"{replicas[0]} weight 0", _fallback(ns, socket)]
    choice = ["balance leastconn", "retries 2", *sessions.to_replica(ns, tier)]
    return [*choice, *replicas, f"{_fallback(ns, socket)} backup"]


def _link(ns: Namespace, neighbour: str, resolved: Resolved) -> list[str]:
    """Three backends.

    HAProxy does not retry a request that it cuts off because its server has frozen. So an idempotent request
    takes one more hop inside the proxy, from `.repeatable` to `.relayed`, and it is that hop which is cut.
    """
    link, slots = ns.backend(neighbour), slots_of(ns, neighbour)
    options = f"{servers.link_options(ns)} {PEER_POOL} weight 0"
    hop = (
        digest(ns.site.id),
        f"%[{ns.setting(RTT.name, of=link)}]",
        "%[var(txn.may_refuse,0)]",
        "%[var(txn.long_lived,0)]",
        link,
    )
    sending = [
        *sampling(ns, "sampled.away"),
        *departure(ns),
        let("txn.may_refuse", "int(1)", WHOLE, f"!{has_header(RETRY_HEADER)}"),
        f"http-request set-header {HOP_HEADER} {'/'.join(hop)}",
        *deadlines.tell_across(ns.setting(RTT.name, of=link)),
        access.identify(),
        *[f"http-request set-header {names.SERVICE_HEADER} {ns.tag}"] * (ns.tag is not None),
        *_common(ns, link),
        *access.note_time_there(ns),
        *hear_load_report(ns, neighbour, RESPONSE),
        let("txn.retried", "int(1)", has_header(RETRY_HEADER, "res"), phase=RESPONSE),
        let("txn.retried", "int(1)", has_header(names.REFUSED_HEADER, "res"), phase=RESPONSE),
        *refusals.note_refusal(ns),
        *refusals.undisguise(),
        *_note_length(),
        let("res.spent", reported("spent"), SAMPLED, phase=RESPONSE),
        let(
            "txn.link", f"{NOW},sub(txn.start),sub(res.spent)", "{ var(res.spent) -m found }", phase=RESPONSE
        ),
        f"{RESPONSE} del-header {names.LOAD_REPORT_HEADER}",
        *_remember(ns, neighbour),
    ]
    unless_run = [
        f"retry-on conn-failure {names.NOT_RUN}",
        *_first_choice(slots),
        _fallback(ns, AFTER_REFUSAL),
    ]
    direct = [server_line(slot, resolved, f"{options} {LINK_CHECKED}") for slot in slots]
    repeatable = [
        "retry-on conn-failure empty-response 502 503",
        f"use-server {RELAY} if TRUE",
        f"server {RELAY} {_inner(ns, RELAY)} id {slots[0].id} weight 0",
        _fallback(ns, AFTER_BROKEN),
    ]
    relayed = [server_line(slot, resolved, options, tracks=link) for slot in slots]
    return [
        section(f"backend {link}", [*link_check(ns, neighbour), *sending, *unless_run, *direct]),
        section(f"backend {link}{names.REPEATABLE}", [*sending, *repeatable]),
        section(f"backend {link}{names.RELAYED}", [*unless_run, *relayed]),
    ]


def _common(ns: Namespace, key: str) -> list[str]:
    """Count requests, leave those that are not work out of the queue, and give calls their time."""
    long_lived = f"track-sc1 str({key}) table {ns.long_lived}"
    return [
        counters.track(key),
        when(f"http-request {long_lived}", is_set("txn.long_lived")),
        *patience(ns),
        *grpc_status(ns),
        when(f"{RESPONSE} {long_lived}", "{ status 101 }"),
    ]


def _remember(ns: Namespace, destination: Destination) -> list[str]:
    return [*sessions.remember(ns, destination), *prompts.remember(ns, destination)]


def patience(ns: Namespace) -> list[str]:
    """A gRPC call with a deadline ends at that deadline, and a stream may be silent for long."""
    if ns.service.protocol != "grpc":
        return []
    return [f"http-request set-timeout server 24h if {has_header('grpc-timeout')} || !{WHOLE}"]


def _first_choice(slots: list[Slot]) -> list[str]:
    """The first server that is up. With a weight of 0, none of them can be chosen for the retry."""
    return [f"use-server {slot.name} if TRUE" for slot in slots]


def _fallback(ns: Namespace, socket: str) -> str:
    return f"server {FALLBACK} {_inner(ns, socket)} id {_FALLBACK_ID} non-stick"


def _inner(ns: Namespace, socket: str) -> str:
    return f"{inner_socket(ns, socket)} {inner_protocol(ns)} {PEER_POOL}"


def _sign(name: str) -> str:
    return when(f"{RESPONSE} set-header {names.SERVED_BY_HEADER} {name}", NOT_FALLBACK)
