"""The frontends: for users, for neighbours, and the proxy's own for second tries."""

from fognode.config.proxy import HEALTH_PATH, StaticConfig
from fognode.haproxy import names
from fognode.haproxy.names import CLOUD, HOP_HEADER, NOT_RUN, OWN, RETRY_HEADER, SERVICE, SERVICE_HEADER
from fognode.haproxy.render import access, backends, counters, routing
from fognode.haproxy.render.bindings import binding
from fognode.haproxy.render.capacity import tell_capacity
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
    let,
    quoted,
    rule,
    section,
    test,
    when,
)
from fognode.haproxy.render.samples import FORMAT, TO_SAMPLES
from fognode.haproxy.render.script import Script, acl
from fognode.haproxy.render.servers import inner_protocol, inner_socket, mutual_tls, plain, up_acls
from fognode.model.measurements import Tier
from fognode.routing import expression, policy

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
        *routing.fast_path(wiring, acl(WHOLE)),
        *_take_body(wiring),
        *routing.fast_path(wiring),
        *routing.observe(wiring),
        *access.with_reason(wiring, routing.place(wiring)),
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
    lines = [
        *(neighbours_listener(wiring) if wiring.name is None else _internal_listener(wiring, FOR_NEIGHBOURS)),
        *access.logging(wiring),
        *up_acls(wiring),
        *classify(wiring),
        *label_request(wiring, "txn.peer_flow"),
        *access.note_request(wiring),
        _WAIT_FOR_BODY,
        *_admission(wiring),
        let("txn.sender", "str(released)"),
        let("txn.sender", f"{_hop(1)},bytes(0,12)"),
        let("txn.link", f"{_hop(2)},add(0)"),
        let("txn.long_lived", f"{_hop(4)},add(0)"),
        when(f"http-request set-header {HOP_HEADER} released", f"!{has_header(HOP_HEADER)}"),
        f"default_backend {SERVICE}",
        *routing.give_load_report(wiring),
    ]
    return section(f"frontend {OWN}neighbours", lines)


def _admission(wiring: StaticConfig) -> list[str]:
    """Answer a health check, or turn a request away. That is done only if its sender can try elsewhere."""
    script, tag = Script(binding(wiring, Tier.LOCAL)), names.tag_of(wiring)
    is_check, echo = acl(f"{{ path {HEALTH_PATH} }}"), f" hdr {SERVICE_HEADER} {tag}" if tag else ""
    is_first_release = ~acl(has_header(HOP_HEADER))
    script.let("txn.received", NOW)
    script.update(*policy.ASKED)
    script.do("http-request set-log-level silent", is_check)
    if wiring.name is None:
        script.do(f"http-request return status {NOT_RUN}", acl(has_header(SERVICE_HEADER)))
    script.do(f"http-request return status 503 {tell_capacity()}", is_check & policy.IS_CLOSED)
    script.do(f"http-request return status 200{echo} {tell_capacity()}", is_check)
    turns_away = script.hold(expression.when(policy.TURNS_AWAY, 1, 0)) > 0
    script.do(f"http-request return status {NOT_RUN}", turns_away & acl(_MAY_REFUSE))
    script.do("http-request return status 503", turns_away & acl(IDEMPOTENT) & is_first_release)
    script.let("txn.trial", "int(1)", policy.IS_HALF_OPEN_HERE)
    script.update(*policy.ADMITTED)
    return script.lines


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
        backends.refusal(wiring, test(rule("observing"), "eq 1")),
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
        *routing.place(wiring, again=True).lines,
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
