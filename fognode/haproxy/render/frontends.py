"""The frontends: for users, for neighbours, and the proxy's own for second tries."""

from fognode.config.proxy import HEALTH_PATH, StaticConfig
from fognode.haproxy import names
from fognode.haproxy.names import CLOUD, HOP_HEADER, NOT_RUN, OWN, RETRY_HEADER, SERVICE, SERVICE_HEADER
from fognode.haproxy.render import access, backends, counters
from fognode.haproxy.render.capacity import tell_capacity
from fognode.haproxy.render.choice import (
    IS_OBSERVING,
    IS_OPEN,
    attendance,
    choose,
    observe,
    shortcut,
    take_trial,
    trial_is_due,
)
from fognode.haproxy.render.classes import classify, count_classes, label_request
from fognode.haproxy.render.language import (
    AFTER_RESPONSE,
    ARRIVALS,
    IDEMPOTENT,
    NOW,
    RETRIED,
    WHOLE,
    at_least,
    has_header,
    is_set,
    let,
    quoted,
    rule,
    section,
    test,
    when,
)
from fognode.haproxy.render.load_reports import charge, give_quote, pressure
from fognode.haproxy.render.samples import FORMAT, TO_SAMPLES
from fognode.haproxy.render.servers import inner_protocol, inner_socket, is_up, mutual_tls, plain, up_acls
from fognode.routing.runtime_config import REFUSAL_BURSTS

# A body that fits is in hand before its request is placed, and can be sent twice. HAProxy copies the whole
# buffer for every request that it may retry, so each 16 kB more adds about a tenth to its processor time.
BUFFER_BYTES = 16 * 1024

# How long to wait for a body of unknown length. One that is still coming after that is a stream.
_STREAM_MS = {"http": 500, "h2": 500, "grpc": 20}

# Requests that may have run are tried again only while they are under a fifth of all, after a first hundred.
RETRY_EVERY, RETRY_BURST = 5, 100

FOR_USERS, FOR_NEIGHBOURS = "users", "peers"  # the inner sockets of a named service

_TO_A_LINK = f"{{ var(txn.to) -m beg {names.LINK} }}"
_SIZED = has_header("content-length")
_WAIT_FOR_BODY = when("http-request wait-for-body time 24h", f"!{WHOLE}", _SIZED)
_ALPN = "alpn h2,http/1.1"
# On a reload, an idle connection is closed after its next response, and so never under a request.
_GRACEFUL = "option idle-close-on-response"
# Only the proxy that made a connection may close it when idle, or the close could cross a POST.
_FOR_PROXIES = (_GRACEFUL, "timeout client 24h")
# The node fills the list while the proxy runs; see `workers.shut_out`.
_NO_REMOVED_SITES = (
    f"acl removed ssl_c_sha1,hex -u {names.REMOVED_ACL} -m str none",
    "http-request set-log-level silent if removed",
    f"http-request return status {NOT_RUN} if removed",
)


def frontends(wiring: StaticConfig) -> list[str]:
    found = [_users(wiring), _second_try(wiring)]
    if wiring.peer_listen is not None:
        found.append(_neighbours(wiring))
    return [*found, _relay(wiring)] if wiring.neighbours else found


def users_listener(wiring: StaticConfig) -> list[str]:
    tls = f" ssl crt {quoted(wiring.certificate)} {_ALPN}" if wiring.certificate else ""
    return [f"bind {plain(wiring.listen)}{tls}", _GRACEFUL, "timeout http-keep-alive 10m"]


def neighbours_listener(wiring: StaticConfig) -> list[str]:
    assert wiring.peer_listen is not None
    tls = f"{mutual_tls(wiring)} {_ALPN * (wiring.tls is not None)}"
    vetted = _NO_REMOVED_SITES if wiring.tls else ()
    return [f"bind {plain(wiring.peer_listen)} {tls}".rstrip(), *_FOR_PROXIES, *vetted]


def vetting(wiring: StaticConfig) -> list[str]:
    """For the headers of a user's request."""
    return ["http-request del-header fogward- -m beg", *_forwarded(wiring)]


def _internal_listener(wiring: StaticConfig, name: str) -> list[str]:
    """A named service is reached through `fognode.haproxy.render.gateway`."""
    return [f"bind {inner_socket(wiring, name)} mode 600 {inner_protocol(wiring)}", *_FOR_PROXIES]


def _users(wiring: StaticConfig) -> str:
    lines = [
        *(users_listener(wiring) if wiring.name is None else _internal_listener(wiring, FOR_USERS)),
        *access.logging(wiring),
        *up_acls(wiring),
        f"tcp-request inspect-delay {_STREAM_MS[wiring.protocol]}ms",
        f"tcp-request content accept if {WHOLE} || {_SIZED} || {has_header('upgrade')}",
        "tcp-request content accept if WAIT_END",
        *(vetting(wiring) if wiring.name is None else ()),
        *classify(wiring),
        *count_classes(wiring),
        *label_request(wiring, "txn.flow"),
        *access.note_request(wiring),
        *access.note_observing(wiring),
        let(ARRIVALS, f"var({ARRIVALS}),add(1)"),
        *shortcut(WHOLE),
        *_take_body(wiring),
        *shortcut(),
        *observe(),
        *choose(wiring),
        *access.note_reason(wiring),
        when(f"use_backend %[var(txn.to)]{names.REPEATABLE}", _TO_A_LINK, IDEMPOTENT, WHOLE),
        *_dispatch(wiring),
    ]
    if wiring.protocol == "grpc":  # HAProxy gives no type to an answer of its own that has no body
        untyped = has_header("grpc-status", "res"), f"!{has_header('content-type', 'res')}"
        lines.append(when(f"{AFTER_RESPONSE} set-header content-type application/grpc", *untyped))
    return section(f"frontend {OWN}{names.USERS}", [*lines, *counters.count(wiring)])


def _forwarded(wiring: StaticConfig) -> list[str]:
    """What a user says of itself is dropped. What a trusted proxy says is kept, and its own address added."""
    scheme = "https" if wiring.certificate else "http"
    told = {"For": "%[src]", "Proto": scheme, "Host": "%[req.fhdr(host)]"}
    claims = ["http-request del-header x-forwarded- -m beg", "http-request del-header forwarded"]
    adding = {name: f"http-request add-header X-Forwarded-{name} {value}" for name, value in told.items()}
    if not wiring.trusted_proxies:
        return [*claims, *adding.values()]
    one_line = test("req.fhdr_cnt(x-forwarded-for)", "eq 1")
    return [
        *(f"acl trusted src {network}" for network in wiring.trusted_proxies),
        *(f"{line} unless trusted" for line in claims),
        when('http-request set-header X-Forwarded-For "%[req.fhdr(x-forwarded-for)], %[src]"', one_line),
        when(adding.pop("For"), f"!{one_line}"),
        *(when(line, f"!{has_header(f'x-forwarded-{name}')}") for name, line in adding.items()),
    ]


def _take_body(wiring: StaticConfig) -> list[str]:
    """Wait for the body, or a buffer of it. If the rest will be slow to come, the request is not yet work.

    txn.long_lived is then the time that the rest should take, or 1 for a stream, whose end is unknown.
    """
    partial = f"!{WHOLE}", _SIZED
    stream = [f"!{WHOLE}", f"!{_SIZED}", test("req.body_len", f"lt {BUFFER_BYTES // 2}")]
    if wiring.protocol == "grpc":  # a message starts with its length. One that is half here is a unary call's
        missing = "req.body,bytes(1,4),hex,hex2i,add(5),sub(txn.got),mul(txn.got)"
        stream.append(f"!{test(missing, 'gt 0')}")
    return [
        let("txn.upload", NOW),
        _WAIT_FOR_BODY,
        let("txn.got", "req.body_len"),
        let("txn.upload", f"{NOW},sub(txn.upload)", *partial),
        let("txn.upload", "req.body_size,sub(txn.got),mul(txn.upload),div(txn.got)", *partial),
        let("txn.long_lived", "var(txn.upload)", *partial, test(f"{rule('base')},sub(txn.upload)", "lt 0")),
        let("txn.long_lived", "int(1)", *stream),
    ]


def _dispatch(wiring: StaticConfig) -> list[str]:
    lasting = f"{{ var(txn.to) -m str {CLOUD} }}", test(rule("cloud.lasting"), "eq 1")
    return [
        *([when(f"use_backend {CLOUD}{names.LASTING}", *lasting)] if wiring.cloud else []),
        "use_backend %[var(txn.to)] if { var(txn.to) -m found }",
        f"default_backend {SERVICE}",
    ]


def _hop(word: int) -> str:
    """The header holds the sender, its time for the link, two flags, and its name for the link."""
    return f"req.hdr({HOP_HEADER}),word({word},/)"


_MAY_REFUSE = test(f"{_hop(3)},add(0)", "eq 1")


def _neighbours(wiring: StaticConfig) -> str:
    """It leads only to this site's service, so nothing is forwarded twice."""
    health = f"{{ path {HEALTH_PATH} }}"
    ejected = test(f"{rule(f'{SERVICE}.ejected')},mul(txn.attended)", "gt 0")
    over_cap = test("var(txn.pressure)", f"ge {1000 * REFUSAL_BURSTS**2}")
    for_here = test(rule("trial.to"), f"eq {names.code_of(SERVICE)}")
    shut, tag = is_set("txn.shut"), names.tag_of(wiring)
    echo = f" hdr {SERVICE_HEADER} {tag}" if tag else ""
    lines = [
        *(neighbours_listener(wiring) if wiring.name is None else _internal_listener(wiring, FOR_NEIGHBOURS)),
        *access.logging(wiring),
        *up_acls(wiring),
        *classify(wiring),
        *label_request(wiring, "txn.peer_flow"),
        *access.note_request(wiring),
        _WAIT_FOR_BODY,
        *pressure(),
        *attendance(),
        let("txn.received", "var(txn.now)"),
        let("txn.trial", "int(1)", trial_is_due(), for_here),
        let("txn.shut", "int(1)", f"!{is_up(SERVICE)} || !{IS_OPEN} || {ejected} !{is_set('txn.trial')}"),
        let("txn.shut", "int(1)", over_cap, f"!{health}"),
        when("http-request set-log-level silent", health),
        *[when(f"http-request return status {NOT_RUN}", has_header(SERVICE_HEADER))] * (wiring.name is None),
        when(f"http-request return status 200{echo} {tell_capacity()}", health, f"!{shut}"),
        when(f"http-request return status 503 {tell_capacity()}", health),
        "# Only what the sender can try elsewhere is turned away.",
        when(f"http-request return status {NOT_RUN}", shut, _MAY_REFUSE),
        when("http-request return status 503", shut, IDEMPOTENT, f"!{has_header(HOP_HEADER)}"),
        let("txn.sender", "str(released)"),
        let("txn.sender", f"{_hop(1)},bytes(0,12)"),
        let("txn.link", f"{_hop(2)},add(0)"),
        let("txn.long_lived", f"{_hop(4)},add(0)"),
        when(f"http-request set-header {HOP_HEADER} released", f"!{has_header(HOP_HEADER)}"),
        take_trial(),
        charge(),
        f"default_backend {SERVICE}",
        *give_quote(),
    ]
    return section(f"frontend {OWN}neighbours", lines)


def _second_try(wiring: StaticConfig) -> str:
    """There is no third. A neighbour's request goes back to its sender."""
    sockets = (backends.AFTER_SERVICE, backends.AFTER_CLOUD, backends.AFTER_REFUSAL, backends.AFTER_BROKEN)

    def after(*places: str) -> str:
        return f"{{ so_name -m str {' '.join(places)} }}"

    from_neighbour = after(backends.AFTER_SERVICE), has_header(HOP_HEADER)
    may_have_run = IDEMPOTENT, f"!{after(backends.AFTER_REFUSAL)}"
    allowance = f"var({ARRIVALS}),add({RETRY_EVERY * (RETRY_BURST - 1)})"
    lines = [
        *(
            f"bind {inner_socket(wiring, name)} name {name} mode 600 {inner_protocol(wiring)}"
            for name in sockets
        ),
        *_FOR_PROXIES,
        TO_SAMPLES,
        f'log-format "{FORMAT}"',
        *up_acls(wiring),
        _WAIT_FOR_BODY,
        when(f"http-request return status {NOT_RUN}", *from_neighbour, _MAY_REFUSE, f"!{IDEMPOTENT}"),
        backends.refusal(wiring, *from_neighbour),
        backends.refusal(wiring, has_header(RETRY_HEADER)),
        backends.refusal(wiring, IS_OBSERVING),
        "# The budget for retries.",
        at_least(RETRIED, f"var({ARRIVALS})"),
        backends.refusal(wiring, *may_have_run, test(f"{allowance},sub({RETRIED})", "lt 0")),
        let(RETRIED, f"var({RETRIED}),add({RETRY_EVERY})", *may_have_run),
        let("txn.tried", "so_name"),
        let("txn.tried", _hop(5)),
        f"http-request del-header {HOP_HEADER}",
        f"http-request set-header {RETRY_HEADER} 1",
        when("http-request set-header Host %[req.fhdr(x-forwarded-host)]", after(backends.AFTER_CLOUD)),
        *[f"http-request del-header {SERVICE_HEADER}"] * (wiring.name is not None),
        *classify(wiring),
        *choose(wiring, again=True),
        *_dispatch(wiring),
        f"{AFTER_RESPONSE} set-header {RETRY_HEADER} 1",
        counters.tell_placement(),
    ]
    return section(f"frontend {OWN}second_try", lines)


def _relay(wiring: StaticConfig) -> str:
    lines = [
        f"bind {inner_socket(wiring, backends.RELAY)} mode 600 {inner_protocol(wiring)}",
        *_FOR_PROXIES,
        _WAIT_FOR_BODY,
        f"use_backend %[{_hop(5)}]{names.RELAYED}",
    ]
    return section(f"frontend {OWN}{backends.RELAY}", lines)
