"""Giving and hearing load reports, and the pressure that holds a cap.

A quote is a header of whole numbers between slashes. A released proxy gives and reads the first four.
"""

from fognode.haproxy.names import LOAD_REPORT_HEADER, LONG_LIVED, REPEATABLE, SERVICE, UPLOADS
from fognode.haproxy.render.language import (
    AFTER_RESPONSE,
    CHECK,
    NOW,
    PAID,
    REQUEST,
    at_least,
    at_most,
    let,
    rule,
)
from fognode.routing.runtime_config import MOST_BURSTS, REPORT_MEMORY

_FIELDS = ("base", "step", "held", "pressure", "free", "present", "spent")
_KEPT = ("base", "step", "pressure", "free")
LINK_VARIABLES = (*_KEPT, "others", "open")


def field(name: str) -> str:
    return f"res.hdr({LOAD_REPORT_HEADER}),word({_FIELDS.index(name) + 1},/),add(0)"


def at_work(backend: str, into: str, phase: str = REQUEST) -> list[str]:
    """Set `into` to the requests that are at a destination, or on their way, and are work."""
    other = f"be_conn({backend}{REPEATABLE})"
    if backend == SERVICE:  # some of the slow uploads have all arrived by now, but not which
        other = f"str({UPLOADS}),table_conn_cur({LONG_LIVED}),mul({into}.share),div(1000)"
    return [
        let(into, f"str({backend}),table_conn_cur({LONG_LIVED})", phase=phase),
        let(into, f"be_conn({backend}),sub({into})", phase=phase),
        *([let(f"{into}.share", rule("uploaded"), phase=phase)] if backend == SERVICE else []),
        let(into, f"{other},add({into})", phase=phase),
    ]


def pressure(phase: str = REQUEST) -> list[str]:
    """Set txn.now, txn.debt and txn.pressure."""
    return [
        let("txn.now", NOW, phase=phase),
        let("txn.burst", rule("burst", 1), phase=phase),
        at_most(PAID, f"var(txn.burst),mul({MOST_BURSTS}),add(txn.now)", phase),
        let("txn.debt", f"var({PAID}),sub(txn.now)", phase=phase),
        at_least("txn.debt", phase=phase),
        let("txn.pressure", "var(txn.debt),mul(1000),div(txn.burst)", phase=phase),
        let("txn.pressure", "var(txn.pressure),mul(txn.pressure),div(1000)", phase=phase),
        at_most("txn.pressure", rule("most_pressure"), phase),
    ]


def charge(*conditions: str) -> str:
    """Add a request to the debt. It follows `pressure`."""
    return let(PAID, f"{rule('interval')},add(txn.now),add(txn.debt)", *conditions)


def give_quote() -> list[str]:
    """For the neighbours' frontend, which keeps in txn.received the time at which it had all of a request."""
    values = {name: rule(name) for name in _FIELDS} | {
        "pressure": "var(txn.pressure)",
        "present": "var(txn.present)",
        "spent": "var(txn.now),sub(txn.received)",
    }
    return [
        *pressure(AFTER_RESPONSE),
        *at_work(SERVICE, "txn.present", AFTER_RESPONSE),
        f"{AFTER_RESPONSE} set-header {LOAD_REPORT_HEADER} " + "/".join(f"%[{v}]" for v in values.values()),
    ]


def hear_quote(link: str, phase: str) -> list[str]:
    """Take the quote in a response or a health check. A missing field leaves its variable as it was."""
    ours, theirs = (f"{'check' if phase == CHECK else 'res'}.{name}" for name in ("ours", "theirs"))
    others = f"proc.{link}.others"
    return [
        *(let(f"proc.{link}.{name}", field(name), phase=phase) for name in _KEPT),
        *ours_there(link, ours, phase),
        let(theirs, f"var({others})", phase=phase),
        let(theirs, f"{field('present')},mul(1000),sub({ours})", phase=phase),
        at_least(theirs, phase=phase),
        let(
            others, f"var({others}),mul({REPORT_MEMORY - 1}),add({theirs}),div({REPORT_MEMORY})", phase=phase
        ),
    ]


def ours_there(link: str, into: str, phase: str = REQUEST) -> list[str]:
    """Set `into` to this site's requests at a neighbour's server, in thousandths."""
    wire = f"{into}.wire"
    return [
        *at_work(link, into, phase),
        let(wire, rule(f"{link}.wire"), phase=phase),
        let(into, f"var({into}),mul(1000),sub({wire})", phase=phase),
        at_least(into, phase=phase),
    ]
