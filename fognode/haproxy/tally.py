"""Exact counts of users' requests, by flow, destination and status, in one of HAProxy's stick tables.

Only the users' frontend counts, so a request that is tried twice counts once. It tracks the first
destination when it has chosen one, and the second if the response says that there was one.
"""

import re
from collections import Counter

from fognode.haproxy.language import AFTER_RESPONSE, REQUEST, RESPONSE, has_header, let, section, test, when
from fognode.haproxy.names import PLACED_HEADER, key_of
from fognode.haproxy.samples import GRPC_FAILURES
from fognode.haproxy.servers import by_backend
from fognode.haproxy.status import read_variables
from fognode.learning.traffic import Destination
from fognode.routing.flows import Answer, Flow
from fognode.routing.wiring import Wiring

_TABLE = "tally/answers"
_CODES = (2, 3, 4, 5, 1)  # the commonest first

QUESTIONS = ("get var proc.started", f"show table {_TABLE}")

# An old worker empties its backends' tables at a reload, but keeps this one while its last requests end.
TABLE = section("peers tally", ["disabled", "table answers type string len 96 size 1m store gpc(6)"])


def track(backend: str) -> str:
    """For a backend. Only the users' frontend sets txn.flow, and without it nothing is tracked."""
    return f"{REQUEST} track-sc0 var(txn.flow),concat(/{backend}) table {_TABLE}"


def tell_placement() -> str:
    """For the frontend of second tries."""
    return when(f"{AFTER_RESPONSE} set-header {PLACED_HEADER} %[var(txn.to)]", "{ var(txn.to) -m found }")


def count(wiring: Wiring) -> list[str]:
    """The last rules of the users' frontend."""
    code = "status,div(100)"
    lines = [
        f"{RESPONSE} allow unless {has_header(PLACED_HEADER, 'res')}",
        let("txn.placed", f"res.hdr({PLACED_HEADER}),bytes(0,72)", phase=RESPONSE),
        f"{RESPONSE} del-header {PLACED_HEADER}",
        f"{RESPONSE} track-sc2 var(txn.flow),concat(/,txn.placed) table {_TABLE}",
    ]
    if wiring.protocol == "grpc":  # a call's status counts as the HTTP status that is most like it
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


class Tally:
    """Turns the tables of all workers, old and new, into the requests that have ended since `take`."""

    def __init__(self, since_us: int) -> None:
        self._since_us = since_us
        self._flows: dict[str, Flow] = {}
        self._destinations: dict[str, Destination | None] = {}
        self._seen: dict[str, dict[Answer, int]] = {}  # by the time at which each worker started
        self._new = Counter[Answer]()

    def wire(self, wiring: Wiring) -> None:
        """Earlier names are kept, since an old worker goes on using them."""
        self._flows |= {key_of(flow): flow for flow in wiring.flows}
        self._destinations |= by_backend(wiring)

    def read(self, answer: str) -> None:
        """Take one worker's answer to QUESTIONS. What it counted before this daemon's time is left out."""
        started = read_variables(answer).get("started")
        if started is None or f"# table: {_TABLE}," not in answer:
            return
        totals = {
            Answer(self._flows[flow], self._destinations[backend], int(digit)): int(requests)
            for flow, backend, counters in re.findall(r"key=(\w+)/(\w+) (.*)", answer)
            if flow in self._flows and backend in self._destinations
            for digit, requests in re.findall(r"gpc(\d)=([1-9]\d*)", counters)
        }
        before = self._seen.get(started, {} if self._seen or int(started) >= self._since_us else totals)
        self._new += {key: (total - before.get(key, 0)) % 2**32 for key, total in totals.items()}
        self._seen[started] = before | totals

    def take(self) -> Counter[Answer]:
        new, self._new = self._new, Counter()
        return new
