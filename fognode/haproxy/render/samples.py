"""The log line that HAProxy writes for a sampled request, and the rules that fill it in."""

from fognode.haproxy.names import SAMPLES, Namespace
from fognode.haproxy.render.bindings import DICE
from fognode.haproxy.render.language import NOW, RESPONSE, WHOLE, has_header, is_set, let, test, when
from fognode.routing.inputs import BYTES_SENT, UPLINK_FREE_AT

SAMPLED = is_set("txn.start")

MORE = "+"
FIELDS = {
    "backend": "%b",
    "server": "%s",
    "retried": "%[var(txn.retried)]",
    "status": "%ST",
    "grpc_status": "%[var(txn.grpc_status)]",
    "ending": "%ts",
    "connect_ms": "%Tc",
    "answer_ms": "%Tr",
    "body_ms": "%Td",
    "elapsed": f"%[{NOW},sub(txn.start)]",
    "long_lived": "%[var(txn.long_lived)]",
    "found": "%[var(txn.found)]",
    "present": "%[be_conn({server})]",
    "idle": "%[str({server}),table_conn_cur({long_lived})]",
    "sender": "%[var(txn.sender),hex]",
    "link": "%[var(txn.link)]",
    "sized": "%[var(txn.sized)]",
    "flow": "%[var(txn.flow)]",
    "placed": "%[var(txn.placed)]",
    "share": "%[var(txn.share)]",
    "trial": "%[var(txn.trial)]",
    "total_ms": "%Ta",
    "more": MORE,  # an earlier release's line ends before this, or goes on with its access log's fields
    "kind": "%[var(txn.kind),hex]",
    "bytes": "%[var(txn.bytes)]",
    "prompt_bytes": "%[var(txn.prompt_bytes)]",
    "unread": "%[var(txn.unread)]",
    "reader": "%[var(txn.reader)]",
    "server_id": "%[srv_id]",
    "answering": f"%[{NOW},sub(txn.answering)]",
    "start": "%[var(txn.start)]",
    "bytes_sent": "%[var(txn.bytes_sent)]",
    "uplink_free_at": "%[var(txn.uplink_free_at)]",
    "client": "%[var(txn.client)]",
    "left": "%[var(txn.left)]",
    "true_status": "%[var(txn.true_status)]",
    "stream": "%[var(txn.stream)]",
    "may_retry": "%[var(txn.may_retry)]",
}
LONGEST_LINE = 2048  # bytes
TO_SAMPLES = f"log ring@{SAMPLES} len {LONGEST_LINE} format raw local0 info"

GRPC_LIMITED = 8
# gRPC's UNKNOWN, DEADLINE_EXCEEDED, RESOURCE_EXHAUSTED, INTERNAL, UNAVAILABLE and DATA_LOSS.
GRPC_FAILURES = (2, 4, 8, 13, 14, 15)
_TRAILER_PLACES = range(2, 32)  # of a response's blocks: its status, each header, its data and each trailer


def log_format(ns: Namespace) -> str:
    return " ".join(FIELDS.values()).format(server=ns.server, long_lived=ns.long_lived)


def sampling(ns: Namespace, share: str) -> list[str]:
    """For a backend: decide whether a request is sampled. `share` is the map's key."""
    return [
        let("txn.share", ns.setting(share)),
        let("txn.share", "var(txn.emphasis),mul(txn.share)"),
        when(let("txn.start", NOW), test(f"rand({DICE}),sub(txn.share)", "lt 0"), "||", is_set("txn.trial")),
        f"{unsampled(ns)} unless {SAMPLED}",
        *([let("txn.began", NOW)] if ns.site.access_log else []),
    ]


def departure(ns: Namespace) -> list[str]:
    """For a backend that leads off the site: the state of the uplink, with this request on it."""
    return [
        let(f"txn.{each.name}", f"var({ns.variable(each.name)})") for each in (BYTES_SENT, UPLINK_FREE_AT)
    ]


def unsampled(ns: Namespace) -> str:
    """Keep a request out of the samples. The access log alone takes the level `debug`."""
    return f"http-request set-log-level {'debug' if ns.site.access_log else 'silent'}"


def grpc_status(ns: Namespace) -> list[str]:
    """For a backend: note how a gRPC call ended.

    The status is a header if the call failed at once, and otherwise a trailer. HAProxy's rules run before a
    response is passed on, so they see a trailer only if it comes within moments of the headers.
    """
    if ns.service.protocol != "grpc":
        return []
    unknown = "!{ var(txn.grpc_status) -m found }"
    block = "internal.htx_blk"
    return [
        "tcp-response inspect-delay 10ms",
        f"tcp-response content accept if {WHOLE}",
        "tcp-response content accept if WAIT_END",
        let("txn.grpc_status", "res.hdr_val(grpc-status)", has_header("grpc-status", "res"), phase=RESPONSE),
        *(
            let(
                "txn.grpc_status",
                f"{block}.hdrval({place}),add(0)",
                unknown,
                f"{{ {block}.hdrname({place}) -m str grpc-status }}",
                phase=RESPONSE,
            )
            for place in _TRAILER_PLACES
        ),
    ]
