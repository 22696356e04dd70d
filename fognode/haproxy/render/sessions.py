"""Sessions: a request with a known id goes to the server that has it, whatever that costs.

An id is known only by its hash, which leads to the id of a server: see `Slot`. It is looked for in turn in

    KEPT        the ids that a server has issued, or that have come back
    SEEN_ONCE   those that came unknown and were served. Made-up ones fill only this
    a map       all that the node had saved when this worker started

A frontend finds out these, and a backend stores at most one id from each response:

    txn.session      the hash of the request's id
    txn.session_at   the id of the server that has it
    txn.home         the backend of that server, if it takes its sessions now
    txn.pinned       the same, if the request's class may go there
"""

import re

from fognode.config.proxy import StaticConfig
from fognode.config.sessions import Carrier
from fognode.haproxy import names
from fognode.haproxy.names import Namespace, namespaces
from fognode.haproxy.render.bindings import binding
from fognode.haproxy.render.language import CHECK, WHOLE, has_header, is_set, let, quoted, section, test, when
from fognode.haproxy.render.script import Script, acl
from fognode.haproxy.render.servers import IDS_PER_DESTINATION, destination_id, slots_of
from fognode.model.measurements import Destination, Tier
from fognode.routing import inputs
from fognode.routing.expression import TRUE, Condition

KEPT, SEEN_ONCE = "sessions/kept", "sessions/seen_once"
# For a site. A full table drops its longest idle. At twice these, a node nears its container's 256 MB.
SIZES = {KEPT: 50_000, SEEN_ONCE: 10_000}
IDLE_SECONDS = 3600

# An id in a body is looked for in so many bytes, for which the headers wait so long at most.
BODY_BYTES, BODY_MS = 512, 1000

# The node hands these on at a reload. HAProxy's own local peer would not in a worker's first ten seconds.
_TABLE = "table {} type string len 48 size {} expire {}s store server_id"
TABLES = section(
    "peers sessions",
    [
        "disabled",
        *(_TABLE.format(name.partition("/")[2], size, IDLE_SECONDS) for name, size in SIZES.items()),
    ],
)

TAKES_SESSIONS = inputs.IS_UP & (inputs.IS_OPEN | inputs.KEEPS_SESSIONS | inputs.IS_OBSERVING)

_HAS_ID, _IS_KNOWN = "{ var(txn.session) -m found }", is_set("txn.session_at")
_IS_FIRST_TRY = (
    f"!{has_header(names.RETRY_HEADER, 'res')}"  # or it was another backend's server that answered
)
_WANTS_EVENTS = "{ req.fhdr(accept) -i -m sub text/event-stream }"
_SAVED = f"map_str({names.SESSIONS_NAME}),word(1,/),add(0)"
_LOOKUPS = f"table_server_id({KEPT})", f"table_server_id({SEEN_ONCE})", _SAVED


def has_none(ns: Namespace) -> Condition:
    """Whether a request has no id. It is all that the fast path asks."""
    found = TRUE
    for carrier in ns.service.sessions:
        found &= ~acl(_is_there(_sent(carrier)))
    return found


def is_served_here(ns: Namespace) -> Condition:
    return acl(f"{{ var(txn.home) -m str {ns.server} }}") if ns.service.sessions else ~TRUE


def recognise(ns: Namespace) -> list[str]:
    """For a frontend. Of several ids, the first that is known counts."""
    script = Script(binding(ns, Tier.LOCAL))
    for carrier in ns.service.sessions:
        sent = _sent(carrier)
        script.lines.append(let("txn.session", _hashed(ns, sent), _is_there(sent), f"!{_IS_KNOWN}"))
        script.lines += [
            let("txn.session_at", f"var(txn.session),{to}", _HAS_ID, f"!{_IS_KNOWN}") for to in _LOOKUPS
        ]
    for destination in ns.destinations if ns.service.sessions else ():
        backend, takes = (
            ns.backend(destination),
            TAKES_SESSIONS if destination is Tier.LOCAL else inputs.IS_UP,
        )
        if isinstance(destination, str):
            takes &= (inputs.NEIGHBOUR_OPEN > 0) | acl(is_set(f"proc.{backend}.sessions"))
        script.turn_to(binding(ns, destination))
        script.let("txn.home", f"str({backend})", acl(_is_at(ns, destination)) & takes)
    return script.lines


def pin(ns: Namespace) -> list[str]:
    """For the users' frontend, before a request is placed."""
    if not ns.service.sessions:
        return []
    is_near = inputs.TAKES_ANY_RTT | ~(inputs.RTT > inputs.LONGEST_RTT)
    script = Script(binding(ns, Tier.LOCAL))
    script.let("txn.pinned", "var(txn.home)")
    # A session's stream of events is open for as long as the session, and keeps no server busy.
    script.lines.append(let("txn.long_lived", "int(1)", _HAS_ID, "METH_GET", _WANTS_EVENTS))
    for destination in (each for each in ns.destinations if each is not Tier.LOCAL):
        may_go = inputs.MAY_USE_CLOUD if destination is Tier.CLOUD else inputs.MAY_USE_LINKS & is_near
        script.turn_to(binding(ns, destination))
        script.do("http-request unset-var(txn.pinned)", acl(_is_at(ns, destination)) & ~may_go)
    return script.lines


def hear(link: str) -> str:
    """In a health check: whether a neighbour that is closed still takes its sessions."""
    return let(f"proc.{link}.sessions", f"res.hdr_cnt({names.SESSIONS_HEADER})", phase=CHECK)


def to_replica(ns: Namespace, tier: Tier) -> list[str]:
    """For a backend: a session's replica, or else a prompt's. HAProxy passes over one that is down."""
    ids = ["txn.session_at"] * bool(ns.service.sessions) + ["txn.replica"] * (tier is Tier.LOCAL)
    found = (f"var({each}),concat(.{ns.backend(tier)}),map_str({names.REPLICAS_NAME})" for each in ids)
    return [when(f"use-server %[{name}]", f"{{ {name} -m found }}") for name in found]


def replica_lines(site: StaticConfig) -> list[str]:
    """For the map from a server's id to its name."""
    return [
        f"{slot.id}.{ns.backend(tier)} {slot.name}\n"
        for ns in namespaces(site)
        for tier in ns.service.pools
        for slot in slots_of(ns, tier)
    ]


def remember(ns: Namespace, destination: Destination) -> list[str]:
    """For a backend. A session moves here only if its own server is gone, and this one has served it."""
    if not ns.service.sessions:
        return []
    lines = _wait_for_body(ns)
    for carrier in ns.service.sessions:
        for sample, *conditions in _issued(carrier):
            hashed = _hashed(ns, sample)
            is_new = f"!{test(f'{hashed},strcmp(txn.session)', 'eq 0')}"  # some servers echo any id
            noted = f"{{ {hashed},set-var(txn.issued) -m found }}"
            lines.append(
                _store(
                    "txn.issued", KEPT, *conditions, test("status", "lt 500"), is_new, _IS_FIRST_TRY, noted
                )
            )
    served, backend = (test("status", "lt 400"), _IS_FIRST_TRY), ns.backend(destination)
    if destination is Tier.CLOUD and _guarded_cookies(
        ns
    ):  # it is never taken to have one that it did not issue
        return [*lines, _store("txn.session", KEPT, _is_at(ns, destination), *served)]
    return [
        *lines,
        _store("txn.session", KEPT, _IS_KNOWN, f"{{ var(txn.home,{backend}) -m str {backend} }}", *served),
        _store("txn.session", SEEN_ONCE, _HAS_ID, f"!{_IS_KNOWN}", "!{ var(txn.issued) -m found }", *served),
    ]


def clouds_cookies(ns: Namespace) -> tuple[list[str], list[str]]:
    """The rules before and after a user's cookies are withheld, which keep those that the cloud issued."""
    before, after = [], []
    for place, carrier in enumerate(_guarded_cookies(ns)):
        sent, kept = _sent(carrier), f"txn.cookie{place}"
        before += [
            let(kept, sent, _is_at(ns, Tier.CLOUD, f"{_hashed(ns, sent)},{to}"))
            for to in (_LOOKUPS[0], _SAVED)
        ]
        cookies = f"%[req.fhdr(cookie),concat(;\\ )]{carrier.name}=%[var({kept})]"
        after.append(when(f"http-request set-header Cookie {cookies}", f"{{ var({kept}) -m found }}"))
    return before, after


def _guarded_cookies(ns: Namespace) -> list[Carrier]:
    has_key = ns.service.cloud is not None and ns.service.cloud.credential is not None
    return [carrier for carrier in ns.service.sessions if has_key and carrier.kind == "cookie"]


def _sent(carrier: Carrier) -> str:
    samples = {"header": "req.fhdr({})", "cookie": "req.cook({})", "query": "url_param({}),url_dec"}
    return samples[carrier.kind].format(carrier.name)


def _issued(carrier: Carrier) -> list[tuple[str, ...]]:
    """Each place where a response may have an id: its sample, and the conditions for it to be there."""
    if carrier.kind != "query":
        sample = f"res.{'fhdr' if carrier.kind == 'header' else 'cook'}({carrier.name})"
        return [(sample, _is_there(sample))]
    pattern = rf"\b{re.escape(carrier.name)}(=|\x22\s*:\s*\x22)([^&#\x22\s]+)"  # NAME=ID or "NAME":"ID"
    cut = quoted(rf'regsub("(?s)^.*?{pattern}.*","\2")')
    places = {"res.fhdr(location)": (), f"res.body,bytes(0,{BODY_BYTES})": (f"!{_HAS_ID}",)}
    return [
        (f"{place},{cut},url_dec", *conditions, f"{{ {place} -m reg {quoted(pattern)} }}")
        for place, conditions in places.items()
    ]


def _wait_for_body(ns: Namespace) -> list[str]:
    if ns.service.protocol == "grpc" or all(carrier.kind != "query" for carrier in ns.service.sessions):
        return []
    has_begun = f"{WHOLE} || {test('status', 'gt 200')} || {{ status 101 }} || {test('res.body_len', 'gt 0')}"
    return [
        f"tcp-response inspect-delay {BODY_MS}ms",
        f"tcp-response content accept if {_HAS_ID} || {has_begun}",
        "tcp-response content accept if WAIT_END",
    ]


def _hashed(ns: Namespace, sample: str) -> str:
    """An id is a secret, so a quick hash that can be inverted will not do."""
    return f"{sample},sha1,bytes(0,12),hex" + f",concat({ns.prefix})" * bool(ns.prefix)


def _is_there(sample: str) -> str:
    return f"{{ {sample} -m len gt 0 }}"


def _is_at(ns: Namespace, destination: Destination, server: str = "var(txn.session_at)") -> str:
    return test(f"{server},div({IDS_PER_DESTINATION})", f"eq {destination_id(ns, destination)}")


def _store(variable: str, table: str, *conditions: str) -> str:
    return when(f"stick store-response var({variable}) table {table}", *conditions)
