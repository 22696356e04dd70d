"""The rules of `fognode.proxy.rules` in HAProxy's own language, and the map that holds their numbers.

HAProxy has only whole numbers, so times are nanoseconds and fractions are thousandths. `txn.` variables
belong to a request and `proc.` variables to the process, which has one thread and so no races.
Nothing here subtracts from a negative number, which early releases of 2.6 take for an overflow.
"""

import hashlib
import re
from collections.abc import Iterable

from fognode.proxy.rules import FADE_TIME, MOST_BURSTS, REFUSAL_BURSTS, Rules

MAP_NAME = "rules.map"
MAP_FORMAT = 1
QUOTE_HEADER = "Fogward-Quote"
QUOTE_FIELDS = ("base", "step", "held", "pressure")
COUNTERS = ("arrivals", "served", "busy")

NANO = 10**9
LONGEST = 10**15  # eleven days, which leaves room to multiply
NEVER = 4 * 10**18

_NOW = "date(0,us),mul(1000)"


def label(neighbour: str) -> str:
    """What a neighbour is called in HAProxy: readable where its name allows, and always harmless."""
    return f"to_{re.sub('[^a-z0-9]', '', neighbour.lower())[:24]}_{digest(neighbour)}"


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def map_entries(rules: Rules, expires: float) -> dict[str, int]:
    """`rules` as the map holds them. Neighbours are used until the Unix time `expires`."""
    entries = {
        "format": MAP_FORMAT,
        "expires": round(expires * NANO),
        "base": _nanoseconds(rules.line.base),
        "quoted_base": _nanoseconds(rules.line.base + rules.crowd),
        "step": _nanoseconds(rules.line.step),
        "held": _nanoseconds(rules.line.held),
        "workers": rules.workers,
        "interval": max(_nanoseconds(1 / rules.cap), 1) if rules.cap else 0,
        "burst": max(_nanoseconds(rules.burst), 1),
        "cloud": _nanoseconds(rules.cloud),
        "memory": _nanoseconds(rules.memory),
        "revisit": int(rules.revisit),
    }
    for neighbour, hop in rules.hops.items():
        entries[f"{label(neighbour)}.rtt"] = _nanoseconds(hop.rtt)
        entries[f"{label(neighbour)}.flow"] = max(round(1000 * hop.flow), 1)
    return entries


def _nanoseconds(seconds: float) -> int:
    return round(min(seconds * NANO, LONGEST))


def initial_state(labels: Iterable[str]) -> list[str]:
    """For the global section."""
    names = [*COUNTERS, "paid", "event"]
    names += [f"{link}.{field}" for link in labels for field in (*QUOTE_FIELDS, "heard")]
    return [f"set-var proc.{name} int(0)" for name in names]


def choose(labels: Iterable[str]) -> list[str]:
    """Leave the name of the cheapest destination's backend in txn.to."""
    lines = [
        "# The cloud's price is the one to beat.",
        _let("proc.arrivals", "var(proc.arrivals),add(1)"),
        _let("txn.to", "str(cloud)"),
        _let("txn.cloud", _rule("cloud")),
        _let("txn.best", "var(txn.cloud)"),
        _let("txn.best", f"int({NEVER})", "!{ srv_is_up(cloud/cloud) }"),
        _let("txn.memory", _rule("memory")),
        "# This site's server.",
        *_pressure(),
        *_present(),
        _let("txn.step", _rule("step")),
        _let("txn.cost", "var(txn.present),add(1),sub(txn.workers),mul(txn.step)"),
        _at_least_zero("txn.cost"),
        _let("txn.cost", f"{_rule('base')},add(txn.cost)"),
        _let("txn.cost", "var(txn.cloud),mul(txn.pressure),div(1000),add(txn.cost)"),
        _let("txn.cost", f"int({NEVER})", is_shut()),
        _let(
            "txn.cost",
            "int(0)",
            _test(_rule("revisit"), "eq 1"),
            _test("var(txn.present)", "eq 0"),
            _test("var(txn.now),sub(proc.event),sub(txn.memory)", "gt 0"),
        ),
        *_take_if_cheaper("local", "{ srv_is_up(local/service) }"),
        "# Neighbours, while the plan's lease lasts. A request that is safe to repeat must fit in a buffer.",
        _let("txn.may_forward", "int(1)"),
        _let("txn.may_forward", "int(0)", _test(f"{_rule('expires')},sub(txn.now)", "lt 0")),
        _let("txn.may_forward", "int(0)", "idempotent", _test("req.body_size", "gt 8192")),
        _let("txn.may_forward", "int(0)", "idempotent", "{ req.hdr(transfer-encoding) -m found }"),
    ]
    for link in labels:
        lines += _consider(link)
    return lines


def _consider(link: str) -> list[str]:
    quote = f"proc.{link}"
    usable = "{ var(txn.usable) -m int gt 0 }"
    stale = "!{ var(txn.age),div(txn.memory) -m int eq 0 }"
    steps = [
        ("txn.rtt", _rule(f"{link}.rtt")),
        ("txn.age", f"var(txn.now),sub({quote}.heard)"),
        ("txn.sent", f"srv_conn({link}/direct)"),
        ("txn.sent", f"srv_conn({link}/watched),add(txn.sent)"),
        ("txn.expected", f"var(txn.rtt),add({quote}.held),mul(txn.flow),div({NANO})"),
        ("txn.queue", "var(txn.sent),mul(1000),sub(txn.expected)"),
        ("txn.faded", f"var(txn.age),div({FADE_TIME})"),
        ("txn.extra", f"var(txn.cloud),mul({quote}.pressure),div(1000),sub(txn.faded)"),
    ]
    return [
        f"# {link}",
        _let("txn.flow", _rule(f"{link}.flow")),
        _let("txn.usable", f"srv_is_up({link}/direct),mul(txn.flow),mul(txn.may_forward)"),
        *(_let(name, value, usable) for name, value in steps),
        _at_least_zero("txn.queue", usable),
        _at_least_zero("txn.extra", usable),
        _let("txn.queue", f"var(txn.queue),mul({quote}.step),div(1000)", usable),
        _let("txn.cost", f"var(txn.rtt),add({quote}.base),add(txn.queue),add(txn.extra)", usable),
        _let("txn.cost", f"var(txn.sent),bool,mul({NEVER}),add(txn.rtt)", usable, stale),
        *_take_if_cheaper(link, usable),
    ]


def _take_if_cheaper(backend: str, usable: str) -> list[str]:
    cheaper = _test("var(txn.cost),sub(txn.best)", "lt 0")
    return [
        _let("txn.to", f"str({backend})", usable, cheaper),
        _let("txn.best", "var(txn.cost)", usable, cheaper),
    ]


def is_shut() -> str:
    return _test(_rule("interval"), "eq 0")


def refuse_when_over_cap() -> list[str]:
    """For the neighbours' frontend. Only what the sender can try again in the cloud is turned away."""
    over = _test("var(txn.pressure)", f"ge {1000 * REFUSAL_BURSTS**2}")
    return [
        *_pressure(),
        f"http-request return status 503 if idempotent {over} || idempotent {is_shut()}",
    ]


def account() -> list[str]:
    """For a backend of this site's server: add to its debt, and meter its workers' busy time."""
    served = "{ srv_name -m str service }"
    return [
        _let("proc.paid", f"{_rule('interval')},add(txn.now),add(txn.debt)"),
        *_meter("request"),
        _let("txn.now", _NOW, phase="response"),
        *_meter("response"),
        _let("proc.served", "var(proc.served),add(1)", served, phase="response"),
    ]


def _meter(phase: str) -> list[str]:
    full = _test("var(txn.present),sub(txn.workers)", "gt 0")
    return [
        *_present(phase),
        _let("txn.present", "var(txn.workers)", full, phase=phase),
        _let("proc.busy", "var(txn.now),sub(proc.event),mul(txn.present),add(proc.busy)", phase=phase),
        _let("proc.event", "var(txn.now)", phase=phase),
    ]


def give_quote() -> list[str]:
    fields = [*map(_rule, ("quoted_base", "step", "held")), "var(txn.pressure)"]
    return [
        *_pressure("response"),
        f"http-response set-header {QUOTE_HEADER} {'/'.join(f'%[{field}]' for field in fields)}",
    ]


def hear_quote(link: str) -> list[str]:
    quoted = f"{{ res.hdr({QUOTE_HEADER}) -m found }}"
    values = {field: f"res.hdr({QUOTE_HEADER}),word({k},/),add(0)" for k, field in enumerate(QUOTE_FIELDS, 1)}
    values["heard"] = _NOW
    return [_let(f"proc.{link}.{field}", value, quoted, phase="response") for field, value in values.items()]


def _pressure(phase: str = "request") -> list[str]:
    """Set txn.now, txn.debt and txn.pressure."""
    beyond = _test("var(txn.debt),div(txn.burst)", f"ge {MOST_BURSTS}")
    return [
        _let("txn.now", _NOW, phase=phase),
        _let("txn.burst", _rule("burst"), phase=phase),
        _let("txn.debt", "var(proc.paid),sub(txn.now)", phase=phase),
        _let("proc.paid", f"var(txn.burst),mul({MOST_BURSTS}),add(txn.now)", beyond, phase=phase),
        _let("txn.debt", "var(proc.paid),sub(txn.now)", phase=phase),
        _at_least_zero("txn.debt", phase=phase),
        _let("txn.pressure", "var(txn.debt),mul(1000),div(txn.burst)", phase=phase),
        _let("txn.pressure", "var(txn.pressure),mul(txn.pressure),div(1000)", phase=phase),
    ]


def _present(phase: str = "request") -> list[str]:
    """Set txn.workers, and txn.present to the requests at this site's server, whoever sent them."""
    return [
        _let("txn.workers", _rule("workers"), phase=phase),
        _let("txn.present", "srv_conn(local/service)", phase=phase),
        _let("txn.present", "srv_conn(for_neighbours/service),add(txn.present)", phase=phase),
    ]


def _rule(key: str) -> str:
    return f"str({key}),map_str_int({MAP_NAME},0)"


def _test(value: str, comparison: str) -> str:
    return f"{{ {value} -m int {comparison} }}"


def _let(name: str, value: str, *conditions: str, phase: str = "request") -> str:
    return f"http-{phase} set-var({name}) {value}{' if ' if conditions else ''}{' '.join(conditions)}"


def _at_least_zero(name: str, *conditions: str, phase: str = "request") -> str:
    return _let(name, "int(0)", *conditions, _test(f"var({name})", "lt 0"), phase=phase)
