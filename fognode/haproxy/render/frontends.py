"""The frontends: for users, and the proxy's own for second tries and other hops."""

from fognode.config.proxy import Pool
from fognode.haproxy import names
from fognode.haproxy.names import HOP_HEADER, NOT_RUN, RETRY_HEADER, SERVICE_HEADER, Namespace
from fognode.haproxy.render import (
    access,
    backends,
    clients,
    cloud,
    counters,
    deadlines,
    refusals,
    routing,
    sessions,
)
from fognode.haproxy.render.bindings import binding
from fognode.haproxy.render.classes import classify
from fognode.haproxy.render.language import (
    AFTER_RESPONSE,
    IDEMPOTENT,
    NOW,
    WHOLE,
    at_least,
    has_header,
    is_set,
    let,
    section,
    test,
    when,
)
from fognode.haproxy.render.listeners import (
    FOR_PROXIES,
    FOR_USERS,
    SIZED,
    WAIT_FOR_BODY,
    internal_listener,
    users_listener,
    vetting,
)
from fognode.haproxy.render.neighbours import MAY_REFUSE, hop, neighbours, read_hop
from fognode.haproxy.render.samples import TO_SAMPLES, log_format
from fognode.haproxy.render.script import Script, acl
from fognode.haproxy.render.servers import inner_protocol, inner_socket, up_acls
from fognode.model.measurements import Tier

# A body that fits is in hand before its request is placed, and can be sent twice. HAProxy copies the whole
# buffer for every request that it may retry, so each 16 kB more adds about a tenth to its processor time.
BUFFER_BYTES = 16 * 1024

# How long to wait for a body of unknown length. One that is still coming after that is a stream.
_STREAM_MS = {"http": 500, "h2": 500, "grpc": 20}

# Requests that may have run are tried again only while they are under a fifth of all, after a first hundred.
RETRY_EVERY, RETRY_BURST = 5, 100


def frontends(ns: Namespace) -> list[str]:
    found = [_users(ns), _second_try(ns), *([_past_the_room(ns)] if ns.service.server else [])]
    if ns.site.peer_listen is not None:
        found.append(neighbours(ns))
    if ns.service.cloud and ns.service.cloud.changes_requests:
        found.append(_outward(ns, ns.service.cloud))
    return [*found, _relay(ns)] if ns.site.neighbours else found


def _users(ns: Namespace) -> str:
    arrivals, to_a_link = ns.variable("arrivals"), f"{{ var(txn.to) -m beg {ns.links} }}"
    lines = [
        f"tcp-request inspect-delay {_STREAM_MS[ns.service.protocol]}ms",
        f"tcp-request content accept if {WHOLE} || {SIZED} || {has_header('upgrade')}",
        "tcp-request content accept if WAIT_END",
        *(internal_listener(ns, FOR_USERS) if ns.is_behind_gateway else users_listener(ns.site)),
        *access.logging(ns),
        *up_acls(ns),
        *(deadlines.TAKE_ASKED if ns.is_behind_gateway else vetting(ns.site)),
        *classify(ns, label_in="txn.flow", counts=True),
        *access.note_request(ns),
        let(arrivals, f"var({arrivals}),add(1)"),
        *routing.fast_path(ns, acl(WHOLE) & sessions.has_none(ns) & deadlines.has_none()),
        *deadlines.read(Script(binding(ns, Tier.LOCAL)), of_class=True),
        *_take_body(ns),
        *routing.fast_path(ns, sessions.has_none(ns) & ~acl(deadlines.HAS_ONE)),
        *deadlines.count_down(),
        *routing.fast_path(ns, sessions.has_none(ns), has_deadline=True),
        *sessions.recognise(ns),
        *routing.observe(ns),
        *sessions.pin(ns),
        *clients.count(ns),
        *routing.choose(ns),
        f"use_backend {ns.server} unless {{ var(txn.to) -m found }}",  # the fast path
        when(f"use_backend %[var(txn.to)]{names.REPEATABLE}", to_a_link, IDEMPOTENT, WHOLE),
        *_dispatch(ns),
    ]
    if ns.service.protocol == "grpc":  # HAProxy gives no type to an answer of its own that has no body
        untyped = has_header("grpc-status", "res"), f"!{has_header('content-type', 'res')}"
        lines.append(when(f"{AFTER_RESPONSE} set-header content-type application/grpc", *untyped))
    return section(f"frontend {ns.prefix}{names.USERS}", [*lines, *counters.count(ns)])


def _take_body(ns: Namespace) -> list[str]:
    """Wait for the body, or a buffer of it. If the rest will be slow to come, the request is not yet work.

    txn.long_lived is then the time that the rest should take, or 1 for a stream, whose end is unknown.
    """
    partial = f"!{WHOLE}", SIZED
    stream = [f"!{WHOLE}", f"!{SIZED}", test("req.body_len", f"lt {BUFFER_BYTES // 2}")]
    is_slow = test(f"{ns.setting('base')},sub(txn.upload)", "lt 0")
    if ns.service.protocol == "grpc":  # a message starts with its length. Half of one is a unary call's
        missing = "req.body,bytes(1,4),hex,hex2i,add(5),sub(txn.got),mul(txn.got)"
        stream.append(f"!{test(missing, 'gt 0')}")
    return [
        let("txn.upload", NOW),
        WAIT_FOR_BODY,
        let("txn.got", "req.body_len"),
        let("txn.upload", f"{NOW},sub(txn.upload)", *partial),
        let("txn.upload", "req.body_size,sub(txn.got),mul(txn.upload),div(txn.got)", *partial),
        let("txn.long_lived", "var(txn.upload)", *partial, is_slow),
        let("txn.long_lived", "int(1)", *stream),
    ]


def _dispatch(ns: Namespace) -> list[str]:
    to_cloud, pool = f"{{ var(txn.to) -m str {ns.cloud} }}", ns.service.cloud
    unchanged = when(f"use_backend {ns.cloud}{names.UNCHANGED}", to_cloud)
    return [
        *[when(f"use_backend {ns.held}", routing.IS_HELD)] * bool(ns.service.server),
        *([unchanged if pool.changes_requests else _use_lasting(ns, to_cloud)] if pool else []),
        "use_backend %[var(txn.to)] if { var(txn.to) -m found }",
        f"default_backend {ns.server}",
    ]


def _use_lasting(ns: Namespace, *conditions: str) -> str:
    return when(
        f"use_backend {ns.cloud}{names.LASTING}", *conditions, test(ns.setting("cloud.lasting"), "eq 1")
    )


def _past_the_room(ns: Namespace) -> str:
    """It leads from the waiting room to this site's service, whose backend alone is learned from."""
    is_trial = has_header(names.TRIAL_HEADER)
    lines = [
        f"bind {inner_socket(ns, names.WAITING_ROOM)} mode 600 {inner_protocol(ns)}",
        *FOR_PROXIES,
        TO_SAMPLES,
        f'log-format "{log_format(ns)}"',
        *up_acls(ns),
        WAIT_FOR_BODY,
        let("txn.trial", "int(1)", is_trial),
        f"http-request del-header {names.TRIAL_HEADER}",
        *classify(ns),
        *read_hop(),
        *sessions.recognise(ns),
        *routing.describe(ns),
        *deadlines.resume(),
        *deadlines.count_down(),
        *routing.check_again(ns, ~acl(is_set("txn.trial"))),
        *refusals.disguise_not_run(refusals.WAS_SERVED),
        *refusals.offer_elsewhere(ns),
        f"use_backend {ns.refused} if {{ var(txn.cause) -m found }}",
        f"default_backend {ns.server}",
    ]
    return section(f"frontend {ns.prefix}{names.WAITING_ROOM}", lines)


def _second_try(ns: Namespace) -> str:
    """There is no third. A neighbour's request goes back to its sender."""
    arrivals, retried = ns.variable("arrivals"), ns.variable("retried")
    sockets = (backends.AFTER_SERVICE, backends.AFTER_CLOUD, backends.AFTER_REFUSAL, backends.AFTER_BROKEN)

    def after(*places: str) -> str:
        return f"{{ so_name -m str {' '.join(places)} }}"

    from_neighbour = after(backends.AFTER_SERVICE), has_header(HOP_HEADER)
    may_have_run = IDEMPOTENT, f"!{after(backends.AFTER_REFUSAL)}"
    allowance = f"var({arrivals}),add({RETRY_EVERY * (RETRY_BURST - 1)})"
    lines = [
        *(f"bind {inner_socket(ns, name)} name {name} mode 600 {inner_protocol(ns)}" for name in sockets),
        *FOR_PROXIES,
        TO_SAMPLES,
        f'log-format "{log_format(ns)}"',
        *up_acls(ns),
        WAIT_FOR_BODY,
        when(f"http-request return status {NOT_RUN}", *from_neighbour, MAY_REFUSE, f"!{IDEMPOTENT}"),
        refusals.refusal(ns, *from_neighbour),
        refusals.refusal(ns, has_header(RETRY_HEADER)),
        refusals.refusal(ns, test(ns.setting("observing"), "eq 1")),
        "# The budget for retries.",
        at_least(retried, f"var({arrivals})"),
        refusals.refusal(ns, *may_have_run, test(f"{allowance},sub({retried})", "lt 0")),
        let(retried, f"var({retried}),add({RETRY_EVERY})", *may_have_run),
        let("txn.tried", f"str({ns.server})", after(backends.AFTER_SERVICE)),
        let("txn.tried", f"str({ns.cloud})", after(backends.AFTER_CLOUD)),
        let("txn.tried", hop(5)),
        f"http-request del-header {HOP_HEADER}",
        f"http-request del-header {names.SLOT_HEADER}",
        f"http-request del-header {names.TRIAL_HEADER}",
        f"http-request set-header {RETRY_HEADER} 1",
        when("http-request set-header Host %[req.fhdr(x-forwarded-host)]", after(backends.AFTER_CLOUD)),
        *[f"http-request del-header {SERVICE_HEADER}"] * ns.is_behind_gateway,
        *classify(ns),
        *sessions.recognise(ns),
        *deadlines.resume(),
        *deadlines.count_down(),
        *clients.count(ns, is_counted=True),
        *routing.describe(ns),
        *routing.place(ns, again=True).lines,
        *_dispatch(ns),
        f"{AFTER_RESPONSE} set-header {RETRY_HEADER} 1",
        counters.tell_placement(),
    ]
    return section(f"frontend {ns.prefix}second_try", lines)


def _outward(ns: Namespace, pool: Pool) -> str:
    """A request that has been given the cloud's key goes there or nowhere."""
    sockets = backends.OUTWARD, backends.AFTER_OUTWARD
    lines = [
        *(f"bind {inner_socket(ns, name)} name {name} mode 600 {inner_protocol(ns)}" for name in sockets),
        *FOR_PROXIES,
        WAIT_FOR_BODY,
        f"http-request return status {NOT_RUN} if {{ so_name -m str {backends.AFTER_OUTWARD} }}",
        let("txn.slot", f"req.hdr({names.SLOT_HEADER})"),
        f"http-request del-header {names.SLOT_HEADER}",
        f"http-request del-header {names.DUE_HEADER}",
        *cloud.changes(ns, pool),
        *refusals.disguise_not_run(backends.NOT_FALLBACK),
        _use_lasting(ns),
        f"default_backend {ns.cloud}",
    ]
    return section(f"frontend {ns.prefix}{backends.OUTWARD}", lines)


def _relay(ns: Namespace) -> str:
    lines = [
        f"bind {inner_socket(ns, backends.RELAY)} mode 600 {inner_protocol(ns)}",
        *FOR_PROXIES,
        WAIT_FOR_BODY,
        f"use_backend %[{hop(5)}]{names.RELAYED}",
    ]
    return section(f"frontend {ns.prefix}{backends.RELAY}", lines)
