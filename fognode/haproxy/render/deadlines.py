"""A request's deadline: reading it, and passing on what is left. Only spans of time cross between hosts.

txn.due       the deadline, by this proxy's clock. It is not set for a request with none
txn.left      the time until then, as the request is placed
txn.is_timed  its answer is to be looked at, as a sampled one is
txn.spare     how much longer than that its own grpc-timeout lasts, which is for the whole of a stream
"""

from fognode.haproxy.names import DEADLINE_HEADER, DUE_HEADER
from fognode.haproxy.render.language import NOW, at_least, has_header, let, quoted, test, when
from fognode.haproxy.render.script import Script, acl
from fognode.model.demand import LONGEST_DEADLINE_MS
from fognode.routing import inputs
from fognode.routing.expression import Condition

HAS_ONE = "{ var(txn.due) -m found }"

_GRPC = "grpc-timeout"
_MS = 10**6
_GRPC_UNITS = {"H": 3_600_000 * _MS, "M": 60_000 * _MS, "S": 1000 * _MS, "m": _MS, "u": 1000, "n": 1}
_LONGEST = LONGEST_DEADLINE_MS * _MS
_WAS_ASKED, _IS_CALL = "{ var(txn.asked) -m found }", "{ var(txn.call) -m found }"

# Before a user's own Fogward- headers are dropped, and for a gateway after that.
KEEP_ASKED = let("txn.asked", f"req.fhdr({DEADLINE_HEADER})")
TAKE_ASKED = KEEP_ASKED, f"http-request del-header {DEADLINE_HEADER}"
PASS_ASKED = when(f"http-request set-header {DEADLINE_HEADER} %[var(txn.asked),bytes(0,20)]", _WAS_ASKED)


def has_none() -> Condition:
    """Whether a user's request has no deadline at all. It is all that the fast path asks."""
    return inputs.DEADLINE.equals(0) & ~acl(_WAS_ASKED) & ~acl(has_header(_GRPC))


def read(script: Script, *, of_class: bool) -> list[str]:
    """After KEEP_ASKED, as a request reaches a site. The shortest of all that are given counts."""
    if of_class:
        script.let("txn.allowed", script.value(inputs.DEADLINE), inputs.DEADLINE > 0)
    is_whole_number = f"{{ var(txn.asked) -m reg {quoted('^0*[1-9][0-9]{0,7}$')} }}"
    asked = f"var(txn.asked),mul({_MS})"
    return [
        *script.lines,
        *_shorten(asked, is_whole_number, test(asked, f"le {_LONGEST}")),
        *_read_call(),
        *_shorten("var(txn.call)", _IS_CALL),
        let("txn.spare", "var(txn.call),sub(txn.allowed)"),
        let("txn.due", f"{NOW},add(txn.allowed)", "{ var(txn.allowed) -m found }"),
    ]


def resume() -> list[str]:
    """For a frontend inside the proxy."""
    return [
        let("txn.due", f"req.hdr({DUE_HEADER}),add(0)"),
        let("txn.allowed", f"req.hdr({DEADLINE_HEADER}),mul({_MS})"),
        *_read_call(),
        let("txn.spare", "var(txn.call),sub(txn.allowed)"),
    ]


def count_down() -> list[str]:
    """Once a request is ready to be placed."""
    return [
        let("txn.is_timed", "int(1)", HAS_ONE),
        let("txn.left", NOW, HAS_ONE),
        let("txn.left", "var(txn.due),sub(txn.left)"),
        when(at_least("txn.left"), HAS_ONE),
        when(f"http-request set-header {DUE_HEADER} %[var(txn.due)]", HAS_ONE),
        *tell("var(txn.left)"),
    ]


def tell_across(round_trip: str) -> list[str]:
    """For a link. The neighbour is left the time that the way there and back does not take."""
    return [
        let("txn.left_there", round_trip, HAS_ONE),
        let("txn.left_there", "var(txn.left),sub(txn.left_there)"),
        *tell("var(txn.left_there)"),
    ]


def tell(left: str) -> list[str]:
    """Never as 0, which would be taken for no deadline."""
    return [
        let("txn.left_ms", f"{left},div({_MS})"),
        when(at_least("txn.left_ms", "int(1)"), HAS_ONE),
        when(f"http-request set-header {DEADLINE_HEADER} %[var(txn.left_ms)]", HAS_ONE),
        when(f"http-request set-header {_GRPC} %[var(txn.spare),div({_MS}),add(txn.left_ms)]m", _IS_CALL),
    ]


def _shorten(value: str, *conditions: str) -> list[str]:
    return [let(f"txn.allowed,{rule}", value, *conditions) for rule in ("ifnotexists", "ifgt")]


def _read_call() -> list[str]:
    """One that is longer than any deadline is left as it is."""
    header = f"req.fhdr({_GRPC})"
    return [
        let("txn.timeout", header, f"{{ {header} -m reg {quoted('^[0-9]{1,8}[HMSmun]$')} }}"),
        *(
            let("txn.call", f"var(txn.timeout),mul({unit})", f"{{ var(txn.timeout) -m end {letter} }}")
            for letter, unit in _GRPC_UNITS.items()
        ),
        when("http-request unset-var(txn.call)", test("var(txn.call)", f"gt {_LONGEST}")),
    ]
