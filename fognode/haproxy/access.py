"""HAProxy's side of the access log: what it notes of every request, and how that becomes an entry.

Whatever a user wrote crosses from HAProxy in hexadecimal, so it cannot end a field or a line.
"""

import re
from datetime import UTC, datetime

from fognode.haproxy import names
from fognode.haproxy.choice import IS_OBSERVING, IS_OPEN
from fognode.haproxy.language import NANO, NOW, RESPONSE, has_header, is_set, let, rule, section, test, when
from fognode.haproxy.names import ACCESS, HOP_HEADER, ID_HEADER, SERVICE, digest, key_of
from fognode.haproxy.quotes import field
from fognode.haproxy.samples import FORMAT, TO_SAMPLES, agreed
from fognode.haproxy.servers import by_backend, is_up
from fognode.routing.flows import label_of
from fognode.routing.wiring import Wiring

Entry = dict[str, str | int | float | None]

LONGEST_LINE, LONGEST_PATH = 4096, 1024  # bytes

_TEXTS = {
    "id": f"req.fhdr({ID_HEADER}),bytes(0,36)",
    "method": "method,concat(),bytes(0,32)",
    "path": f"path,bytes(0,{LONGEST_PATH})",
    "traceparent": "req.fhdr(traceparent),bytes(0,55)",
    "from": f"req.hdr({HOP_HEADER}),word(1,/),bytes(0,12)",
}
_NOTED = ("flow", "peer_flow", "placed", "reason", "arrived", "began", "spent", "grpc_status")
_FIELDS = {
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
    **{name: f"%[var(txn.log_{name})]" for name in _TEXTS},
}


def ring(wiring: Wiring) -> list[str]:
    lines = ["format raw", f"maxlen {LONGEST_LINE}", f"size {2**23}"]
    return [section(f"ring {ACCESS}", lines)] if wiring.access_log else []


def logging(wiring: Wiring) -> list[str]:
    """For a frontend. It has one format, so each line starts as a sample's does."""
    if not wiring.access_log:
        return [TO_SAMPLES, f'log-format "{FORMAT}"']
    return [
        TO_SAMPLES,
        f"log ring@{ACCESS} len {LONGEST_LINE} format raw local0",
        f'log-format "{FORMAT} {" ".join(_FIELDS.values())}"',
    ]


def identify() -> str:
    """Give a request its id. Each link does, so that a neighbour's log has one even if this site has none."""
    return when(f"http-request set-header {ID_HEADER} %[uuid()]", f"!{has_header(ID_HEADER)}")


def note_request(wiring: Wiring) -> list[str]:
    if not wiring.access_log:
        return []
    texts = (let(f"txn.log_{name}", f"{value},hex") for name, value in _TEXTS.items())
    return [let("txn.arrived", NOW), identify(), *texts]


def note_reason(wiring: Wiring) -> list[str]:
    """After a choice: why the request left this site's server. A later rule overrides an earlier one."""
    if not wiring.access_log:
        return []
    away = f"!{{ var(txn.to) -m str {SERVICE} }}"
    reasons = {
        "busy": [away],
        "capped": [away, is_set("txn.pressure")],
        "ejected": [away, test(rule(f"{SERVICE}.ejected"), "gt 0")],
        "down" if wiring.service else "no_service": [away, f"!{is_up(SERVICE)}"],
        **({"shut": [away, f"!{IS_OPEN}"]} if wiring.service else {}),
        "drained": [away, test(rule("drained"), "eq 1")],
        "trial": [is_set("txn.trial")],
    }
    return [let("txn.reason", f"str({reason})", *conditions) for reason, conditions in reasons.items()]


def note_observing(wiring: Wiring) -> list[str]:
    return [let("txn.reason", "str(observing)", IS_OBSERVING)] if wiring.access_log else []


def note_time_there(wiring: Wiring) -> list[str]:
    """For a link, before its quote is removed."""
    return [let("txn.spent", field("spent"), phase=RESPONSE)] if wiring.access_log else []


def dropped_in(line: str) -> int:
    """How many lines HAProxy says that it lost, when its ring was full."""
    said = re.fullmatch(r"(\d+) events? dropped", line)
    return int(said[1]) if said else 0


class EntryReader:
    def __init__(self, wiring: Wiring) -> None:
        self._site = wiring.site
        self._flows = {key_of(flow): flow for flow in wiring.flows}
        self._labels = {backend: label_of(each) for backend, each in by_backend(wiring).items()}
        self._senders = {digest(name): name for name in wiring.neighbours}

    def read(self, line: str) -> Entry | None:
        """None for a line that is not a request's."""
        words = line.split()[-len(_FIELDS) :]
        if len(words) < len(_FIELDS) or not words[list(_FIELDS).index("ended")].isdecimal():
            return None
        text = dict(zip(_FIELDS, words, strict=True))
        number = {key: int(word) for key, word in text.items() if key not in _TEXTS and word.isdecimal()}
        said = {key: _unhex(text[key]) for key in _TEXTS}
        is_user, retried = text["frontend"].endswith(names.USERS), text["placed"] != "-"
        flow = self._flows.get(text["flow" if is_user else "peer_flow"])
        destination = self._labels.get(text["placed"] if retried else text["backend"].partition(".")[0])
        if destination is None and flow is not None and not is_user:
            destination, reason = label_of(None), "turned_away"
        elif destination is None:
            reason = "incomplete"
        elif is_user:
            reason = "retry" if retried else "cheapest" if text["reason"] == "-" else text["reason"]
        else:
            reason = "forwarded"
        total = agreed(_since(number, "arrived"), number.get("total_ms", 0) / 1000)
        arrived = datetime.fromtimestamp(number["ended"] / NANO - total, UTC)
        return {
            "time": arrived.isoformat(timespec="microseconds").replace("+00:00", "Z"),
            "site": self._site,
            "side": "user" if is_user else "peer",
            "id": said["id"],
            "service": flow.service if flow else None,
            "class": flow.class_ if flow else None,
            "destination": destination,
            "reason": reason,
            "from": self._senders.get(said["from"] or ""),
            "method": said["method"],
            "path": said["path"],
            "status": number.get("status"),
            "grpc_status": number.get("grpc_status"),
            "ended_by": _ENDED_BY.get(text["ending"][0]),
            "bytes_in": number.get("bytes_in", 0),
            "bytes_out": number.get("bytes_out", 0),
            "total_ms": round(1000 * total, 3),
            "server_ms": _server_ms(number),
            "traceparent": said["traceparent"],
        }


# The first letter of HAProxy's termination state, for a request that did not end as it should.
_ENDED_BY = {
    "C": "user",
    "c": "user_timeout",
    "S": "server",
    "s": "server_timeout",
    "K": "proxy",
    "P": "proxy",
}


def _since(number: dict[str, int], start: str) -> float | None:
    return (number["ended"] - number[start]) / NANO if start in number else None


def _server_ms(number: dict[str, int]) -> float | None:
    """Without the link's time, if it crossed one. None if no server answered."""
    if "answer_ms" not in number:
        return None
    body = number.get("body_ms", 0) / 1000
    if "spent" in number:
        return round(1000 * (number["spent"] / NANO + body), 3)
    return round(1000 * agreed(_since(number, "began"), number["answer_ms"] / 1000 + body), 3)


def _unhex(word: str) -> str | None:
    try:
        return bytes.fromhex(word).decode(errors="backslashreplace")
    except ValueError:
        return None
