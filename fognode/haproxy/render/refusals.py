"""Refusing a request, and telling a refusal from a service's own answer on the way back."""

from fognode.haproxy import names
from fognode.haproxy.names import NOT_RUN, PLACED_HEADER, REFUSED_HEADER, STATUS_HEADER, Namespace
from fognode.haproxy.render import counters, errors, routing
from fognode.haproxy.render.language import RESPONSE, WHOLE, has_header, let, section, test, when
from fognode.haproxy.render.samples import unsampled
from fognode.model.measurements import Cause

_USUAL = "no server can take this request now"
_REASONS = {
    Cause.DEADLINE: "no server can answer this request within its deadline",
    Cause.FAIRNESS: "this client has more requests in flight than others, and there is no room for all",
}
WAS_SERVED = has_header(names.SERVED_BY_HEADER, "res")
_FULL = 429, 503
_STAND_IN = 409  # what a sender of an earlier release gives its user, in place of a service's own NOT_RUN

# HAProxy 2.6 hangs up on a body that is still coming when it gives an answer of its own, and the reset that
# follows often destroys that answer. So such a refusal is made in Lua, which then reads the rest.
SCRIPT = f"""core.register_service("refuse", "http", function(applet)
  local body = applet:get_var("txn.body")
  applet:set_status(503)
  applet:add_header("content-type", "text/plain")
  applet:add_header("content-length", #body)
  applet:add_header("retry-after", "1")
  applet:add_header("{REFUSED_HEADER}", applet:get_var("txn.cause_name"))
  applet:start_response()
  applet:send(body)
  while #(applet:receive(16384) or "") > 0 do end
end)
"""


def with_lua(*lines: str) -> list[str]:
    return [".if feature(LUA)", *lines, ".endif"]


def backend(ns: Namespace) -> str:
    """It finds the cause, unless that is in txn.cause already."""
    lines = [unsampled(ns), *routing.find_cause(ns)]
    for cause in Cause:
        is_this = test("var(txn.cause)", f"eq {cause.value}")
        lines += [
            let("txn.to", f"str({ns.refused_for(cause)})", is_this),
            when(counters.track(ns.refused_for(cause)), is_this),
            *(_refusal_in_mid_body(cause, is_this) if ns.service.protocol == "http" else ()),
            refusal(ns, is_this, cause=cause),
        ]
    return section(f"backend {ns.refused}", lines)


def _refusal_in_mid_body(cause: Cause, is_this: str) -> list[str]:
    applies, body = (
        (is_this, f"!{WHOLE}", has_header("content-length")),
        errors.body(503, _REASONS.get(cause, _USUAL)),
    )
    return with_lua(
        when(f"http-request set-var-fmt(txn.body) {body}", *applies),
        let("txn.cause_name", f"str({cause})", *applies),
        when("http-request use-service lua.refuse", *applies),
    )


def refusal(ns: Namespace, *conditions: str, cause: Cause | None = None) -> str:
    """With no `cause`, it counts as a failure of wherever the request first went."""
    reason, told = (
        (_USUAL, "") if cause is None else (_REASONS.get(cause, _USUAL), f" hdr {REFUSED_HEADER} {cause}")
    )
    answer = errors.reply(503, reason)
    if ns.service.protocol == "grpc":
        answer = f'status 200 hdr grpc-status 14 hdr grpc-message "{reason}"'
    return when(f"http-request return {answer} hdr Retry-After 1{told}", *conditions)


def note_refusal(ns: Namespace) -> list[str]:
    """For a backend that leads to another frontend: a refusal there counts as one here."""
    cause, is_refusal = f"%[res.hdr({REFUSED_HEADER})]", has_header(REFUSED_HEADER, "res")
    return [when(f"{RESPONSE} set-header {PLACED_HEADER} {ns.refused}_{cause}", is_refusal)]


def disguise_not_run(*conditions: str) -> list[str]:
    """For a frontend that is reached by a hop. A service's own NOT_RUN must not have a request sent again."""
    return _disguise(_STAND_IN, f"{{ status {NOT_RUN} }}", *conditions)


def offer_elsewhere(ns: Namespace) -> list[str]:
    """For the frontend behind the waiting room. A full server has not run what it turns down."""
    statuses, was_full = " ".join(map(str, _FULL)), test("var(txn.past_limit)", "ge 0")
    return [
        let("txn.past_limit", ns.setting("room.full_at", 10**9)),
        let("txn.past_limit", f"be_conn({ns.server}),add(1),sub(txn.past_limit)"),
        *_disguise(
            NOT_RUN,
            f"{{ status {statuses} }}",
            has_header("retry-after", "res"),
            f"!{has_header(names.RETRY_HEADER, 'res')}",
            WAS_SERVED,
            was_full,
        ),
    ]


def undisguise() -> list[str]:
    """For the backend that makes such a hop, once it has not sent the request again."""
    told = f"res.hdr_val({STATUS_HEADER})"
    return [
        *(
            when(f"{RESPONSE} set-status {status}", test(told, f"eq {status}"))
            for status in (NOT_RUN, *_FULL)
        ),
        f"{RESPONSE} del-header {STATUS_HEADER}",
    ]


def _disguise(status: int, *conditions: str) -> list[str]:
    return [
        let("txn.true_status", "status", *conditions, phase=RESPONSE),
        when(f"{RESPONSE} set-header {STATUS_HEADER} %[status]", *conditions),
        when(f"{RESPONSE} set-status {status}", *conditions),
    ]
