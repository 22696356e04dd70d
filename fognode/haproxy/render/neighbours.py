"""The frontend for neighbours: their health checks, and the requests that they forward."""

from fognode.config.proxy import HEALTH_PATH
from fognode.haproxy import names
from fognode.haproxy.names import HOP_HEADER, NOT_RUN, SERVICE_HEADER, Namespace
from fognode.haproxy.render import (
    access,
    clients,
    deadlines,
    errors,
    refusals,
    routing,
    sessions,
)
from fognode.haproxy.render.bindings import binding
from fognode.haproxy.render.capacity import tell_capacity
from fognode.haproxy.render.classes import classify
from fognode.haproxy.render.language import (
    IDEMPOTENT,
    NOW,
    has_header,
    is_set,
    let,
    section,
    test,
    when,
)
from fognode.haproxy.render.listeners import (
    FOR_NEIGHBOURS,
    WAIT_FOR_BODY,
    internal_listener,
    neighbours_listener,
)
from fognode.haproxy.render.mix import tell_mix
from fognode.haproxy.render.script import Script, acl
from fognode.haproxy.render.servers import up_acls
from fognode.model.measurements import Tier
from fognode.routing import policy
from protocol.names import digest


def hop(word: int) -> str:
    """The header holds the sender, its time for the link, two flags, and its name for the link."""
    return f"req.hdr({HOP_HEADER}),word({word},/)"


MAY_REFUSE = test(f"{hop(3)},add(0)", "eq 1")
_IS_FIRST_RELEASE = ~acl(has_header(HOP_HEADER))  # which does not name itself, and sends only by the plan


def neighbours(ns: Namespace) -> str:
    """It leads only to this site's service, so nothing is forwarded twice."""
    lines = [
        *(internal_listener(ns, FOR_NEIGHBOURS) if ns.is_behind_gateway else neighbours_listener(ns.site)),
        *access.logging(ns),
        *up_acls(ns),
        *classify(ns, label_in="txn.peer_flow"),
        *access.note_request(ns),
        *deadlines.TAKE_ASKED,
        *deadlines.read(Script(binding(ns, Tier.LOCAL)), of_class=False),
        WAIT_FOR_BODY,
        *sessions.recognise(ns),
        *_answer_check(ns),
        let("txn.sender", "str(released)"),
        *read_hop(),
        *_admission(ns),
        *[when(f"use_backend {ns.held}", routing.IS_HELD)] * bool(ns.service.server),
        when(f"use_backend {ns.refused}", routing.IS_REFUSED),
        f"default_backend {ns.server}",
        *refusals.disguise_not_run(refusals.WAS_SERVED),
        *routing.give_load_report(ns),
    ]
    return section(f"frontend {ns.prefix}neighbours", lines)


def read_hop() -> list[str]:
    return [
        let("txn.sender", f"{hop(1)},bytes(0,12)"),
        let("txn.link", f"{hop(2)},add(0)"),
        let("txn.long_lived", f"{hop(4)},add(0)"),
    ]


def _answer_check(ns: Namespace) -> list[str]:
    """Answer a health check, and turn away a sender that is not listed."""
    script, tag = Script(binding(ns, Tier.LOCAL)), ns.tag
    is_check, echo = acl(f"{{ path {HEALTH_PATH} }}"), f" hdr {SERVICE_HEADER} {tag}" if tag else ""
    is_unlisted = ~_IS_FIRST_RELEASE & ~acl("listed")
    listed = [f"acl listed {hop(1)} -m str {digest(name)}" for name in ns.site.senders]
    script.lines += listed or ["acl listed always_false"]
    told = tell_mix(ns) if ns.site.is_sealed else f"{tell_capacity(ns)} {tell_mix(ns)}"
    script.let("txn.received", NOW)
    script.update(*policy.ASKED)
    script.do("http-request set-log-level silent", is_check)
    if not ns.is_behind_gateway:
        script.do(f"http-request return status {NOT_RUN}", acl(has_header(SERVICE_HEADER)))
    script.do(f"http-request return status {NOT_RUN}", is_unlisted & acl(MAY_REFUSE))
    script.do(refusals.refusal(ns), is_unlisted & acl(errors.SPEAKS_JSON))
    script.do("http-request return status 503", is_unlisted)
    closed, is_closed = f"http-request return status 503 {told}", is_check & policy.IS_CLOSED
    if ns.service.sessions:
        script.do(f"{closed} hdr {names.SESSIONS_HEADER} 1", is_closed & sessions.TAKES_SESSIONS)
    script.do(closed, is_closed)
    script.do(f"http-request return status 200{echo} {told}", is_check)
    return script.lines


def _admission(ns: Namespace) -> list[str]:
    """A request is turned away only if its sender can try elsewhere. If not, a late one is refused."""
    script, may_move = Script(binding(ns, Tier.LOCAL)), ~sessions.is_served_here(ns)
    turns_away, not_run = script.flag(policy.TURNS_AWAY) & may_move, f"http-request return status {NOT_RUN}"
    script.let("txn.may_refuse", "int(1)", may_move & acl(MAY_REFUSE))
    script.do(not_run, turns_away & acl(MAY_REFUSE))
    script.do("http-request return status 503", turns_away & acl(IDEMPOTENT) & _IS_FIRST_RELEASE)
    return [
        *script.lines,
        when(f"http-request set-header {HOP_HEADER} released", f"!{has_header(HOP_HEADER)}"),
        *deadlines.count_down(),
        *clients.count(ns),
        *routing.weigh(ns),
        *routing.admit(ns, not_run, is_set("txn.may_refuse")),
    ]
