"""Exact counts of users' requests, by label, destination and status, in one of HAProxy's stick tables.

Only the users' frontend counts, so a request that is tried twice counts once. It tracks the first
destination when it has chosen one, and the second if the response says that there was one.
"""

from fognode.haproxy.names import PLACED_HEADER, Namespace
from fognode.haproxy.render.language import (
    AFTER_RESPONSE,
    REQUEST,
    RESPONSE,
    has_header,
    let,
    section,
    test,
    when,
)
from fognode.haproxy.render.samples import GRPC_FAILURES

TABLE_NAME = "tally/answers"
_CODES = (2, 3, 4, 5, 1)  # the commonest first

# An old worker empties its backends' tables at a reload, but keeps this one while its last requests end.
TABLE = section("peers tally", ["disabled", "table answers type string len 96 size 1m store gpc(6)"])


def track(backend: str) -> str:
    """For a backend. Only the users' frontend sets txn.flow, and without it nothing is tracked."""
    return f"{REQUEST} track-sc0 var(txn.flow),concat(/{backend}) table {TABLE_NAME}"


def tell_placement() -> str:
    """For the frontend of second tries."""
    is_unsaid = f"!{has_header(PLACED_HEADER, 'res')}"  # a neighbour may have refused it
    placed = f"{AFTER_RESPONSE} set-header {PLACED_HEADER} %[var(txn.to)]"
    return when(placed, "{ var(txn.to) -m found }", is_unsaid)


def count(ns: Namespace) -> list[str]:
    """The last rules of the users' frontend."""
    code = "status,div(100)"
    lines = [
        f"{RESPONSE} allow unless {has_header(PLACED_HEADER, 'res')}",
        let("txn.placed", f"res.hdr({PLACED_HEADER}),bytes(0,72)", phase=RESPONSE),
        f"{RESPONSE} del-header {PLACED_HEADER}",
        f"{RESPONSE} track-sc2 var(txn.flow),concat(/,txn.placed) table {TABLE_NAME}",
    ]
    if ns.service.protocol == "grpc":  # a call's status counts as the HTTP status that is most like it
        code, ended = "var(txn.code)", "var(txn.grpc_status)"
        lines += [
            let("txn.grpc_status", "res.hdr_val(grpc-status)", phase=AFTER_RESPONSE),
            let("txn.code", "status,div(100)", phase=AFTER_RESPONSE),
            let("txn.code", "int(4)", test(ended, "gt 0"), phase=AFTER_RESPONSE),
            let("txn.code", "int(5)", test(ended, " ".join(map(str, GRPC_FAILURES))), phase=AFTER_RESPONSE),
        ]
    # A slow upload has used the second counter already, and so counts where it first went.
    again = "{ var(txn.placed) -m found }"
    for counter, conditions in ((0, [f"!{again}"]), (2, []), (0, [])):
        lines += [
            when(
                f"{AFTER_RESPONSE} allow",
                test(code, f"eq {digit}"),
                *conditions,
                test(f"sc_inc_gpc({digit},{counter})", "gt 0"),
            )
            for digit in _CODES
        ]
    return lines
