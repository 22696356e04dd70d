"""HAProxy's side of the access log: what it notes of every request.

Whatever a user wrote crosses from HAProxy in hexadecimal, so it cannot end a field or a line.
"""

from fognode.config.proxy import StaticConfig
from fognode.haproxy.names import ACCESS, HOP_HEADER, ID_HEADER, Namespace
from fognode.haproxy.render.bindings import reported
from fognode.haproxy.render.language import NOW, RESPONSE, has_header, let, section, test, when
from fognode.haproxy.render.samples import TO_SAMPLES, log_format
from fognode.haproxy.render.script import Script
from fognode.routing import inputs, policy
from fognode.routing.expression import TRUE, Condition

LONGEST_LINE, LONGEST_PATH = 6144, 1024  # bytes

TEXTS = {
    "id": f"req.fhdr({ID_HEADER}),bytes(0,36)",
    "method": "method,concat(),bytes(0,32)",
    "path": f"path,bytes(0,{LONGEST_PATH})",
    "traceparent": "req.fhdr(traceparent),bytes(0,55)",
    "from": f"req.hdr({HOP_HEADER}),word(1,/),bytes(0,12)",
}
_NOTED = (
    "true_status",
    "allowed",
    "to",
    "flow",
    "peer_flow",
    "placed",
    "reason",
    "arrived",
    "began",
    "spent",
    "grpc_status",
)
FIELDS = {
    "frontend": "%f",
    "backend": "%b",
    "status": "%ST",
    "ending": "%ts",
    "bytes_in": "%U",
    "bytes_out": "%B",
    "total_ms": "%Ta",
    "answer_ms": "%Tr",
    "body_ms": "%Td",
    "ended": f"%[{NOW}]",
    **{name: f"%[var(txn.{name})]" for name in _NOTED},
    **{name: f"%[var(txn.log_{name})]" for name in TEXTS},
}


def ring(site: StaticConfig) -> list[str]:
    lines = ["format raw", f"maxlen {LONGEST_LINE}", f"size {2**23}"]
    return [section(f"ring {ACCESS}", lines)] if site.access_log else []


def logging(ns: Namespace) -> list[str]:
    """For a frontend. It has one format, so each line starts as a sample's does."""
    if not ns.site.access_log:
        return [TO_SAMPLES, f'log-format "{log_format(ns)}"']
    return [
        TO_SAMPLES,
        f"log ring@{ACCESS} len {LONGEST_LINE} format raw local0",
        f'log-format "{log_format(ns)} {" ".join(FIELDS.values())}"',
    ]


def identify() -> str:
    """Give a request its id. Each link does, so that a neighbour's log has one even if this site has none."""
    return when(f"http-request set-header {ID_HEADER} %[uuid()]", f"!{has_header(ID_HEADER)}")


def note_request(ns: Namespace) -> list[str]:
    if not ns.site.access_log:
        return []
    texts = (let(f"txn.log_{name}", f"{value},hex") for name, value in TEXTS.items())
    observing = let("txn.reason", "str(observing)", test(ns.setting("observing"), "eq 1"))
    return [let("txn.arrived", NOW), identify(), *texts, observing]


def with_reason(ns: Namespace, placed: Script, applies: Condition = TRUE) -> list[str]:
    """The rules that place a request, and then why it left this site's server. The last reason counts."""
    away = ~inputs.IS_SERVED_HERE
    reasons = {
        "busy": away,
        "capped": away & (policy.LEVEL > 0),
        "turned_down": away & (inputs.SHUNNED > 0),
        "ejected": away & (inputs.EJECTED > 0),
        "down" if ns.service.server else "no_service": away & ~inputs.IS_UP,
        **({"shut": away & ~inputs.IS_OPEN} if ns.service.server else {}),
        "drained": away & inputs.IS_DRAINED,
        "trial": policy.IS_HALF_OPEN | policy.IS_TRIAL,
        "session": inputs.IS_PINNED,
    }
    for reason, condition in reasons.items() if ns.site.access_log else ():
        placed.let("txn.reason", f"str({reason})", condition & applies)
    return placed.lines


def note_time_there(ns: Namespace) -> list[str]:
    """For a link, before its load report is removed."""
    return [let("txn.spent", reported("spent"), phase=RESPONSE)] if ns.site.access_log else []
