"""Knowing a request's client, by its credentials or else its address, and how many requests it has in flight.

Every hop has X-Forwarded-For, so a client is the same one at a neighbour. Only a hash of either is kept.
"""

from fognode.haproxy.names import Namespace
from fognode.haproxy.render.language import has_header, is_set, let, section, when

SIZE = 20_000  # clients with a request in flight, for a service. Any more are taken to have none

_CREDENTIALS = ("authorization", "x-api-key", "api-key", "x-goog-api-key")
_IS_UNKNOWN = "!{ var(txn.client) -m found }"

# An open stream is not work. It also needs the counter that would track its client: HAProxy has three.
MAY_WAIT = is_set("txn.may_wait")


def table(ns: Namespace) -> str:
    return section(
        f"backend {ns.clients}", [f"stick-table type integer size {SIZE} expire 1s store conn_cur"]
    )


def identify(*conditions: str) -> list[str]:
    """Set txn.client. The last address is that of a trusted proxy, if there is one before it."""
    addresses = (f"req.hdr_ip(x-forwarded-for,{place}),ipmask(32,64)" for place in (-2, -1))
    samples = (*(f"req.fhdr({name})" for name in _CREDENTIALS), *addresses)
    return [let("txn.client", f"{sample},xxh32", *conditions, _IS_UNKNOWN) for sample in samples]


def count(ns: Namespace, *, is_counted: bool = False) -> list[str]:
    """Leave its client's other requests in txn.others. One that `is_counted` has been, by an earlier hop."""
    tracking = when(f"http-request track-sc1 var(txn.client) table {ns.clients}", MAY_WAIT)
    return [
        *identify(),
        let("txn.client", "int(0)", _IS_UNKNOWN),
        let("txn.may_wait", "int(1)", f"!{is_set('txn.long_lived')}", f"!{has_header('upgrade')}"),
        *[tracking] * (not is_counted),
        let("txn.others", f"var(txn.client),table_conn_cur({ns.clients})"),
        let("txn.others", "var(txn.others),sub(1)", is_set("txn.others")),
    ]
