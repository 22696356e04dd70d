"""Turning HAProxy's lines into the entries of the access log."""

import re
from datetime import UTC, datetime

from fognode.config.proxy import StaticConfig
from fognode.haproxy import names
from fognode.haproxy.names import key_of
from fognode.haproxy.render.access import FIELDS, TEXTS
from fognode.haproxy.render.servers import by_backend
from fognode.haproxy.runtime.samples import agreed
from fognode.model.measurements import name_of
from fognode.routing.inputs import SECONDS
from protocol.names import digest

Entry = dict[str, str | int | float | None]


def dropped_in(line: str) -> int:
    """How many lines HAProxy says that it lost, when its ring was full."""
    said = re.fullmatch(r"(\d+) events? dropped", line)
    return int(said[1]) if said else 0


class EntryReader:
    def __init__(self, static: StaticConfig) -> None:
        self._site = static.id
        self._labels = {key_of(label): label for label in static.labels}
        self._destinations = {backend: name_of(each) for backend, each in by_backend(static).items()}
        self._senders = {digest(name): name for name in static.senders}

    def read(self, line: str) -> Entry | None:
        """None for a line that is not a request's."""
        words = line.split()[-len(FIELDS) :]
        if len(words) < len(FIELDS) or not words[list(FIELDS).index("ended")].isdecimal():
            return None
        text = dict(zip(FIELDS, words, strict=True))
        number = {key: int(word) for key, word in text.items() if key not in TEXTS and word.isdecimal()}
        said = {key: _unhex(text[key]) for key in TEXTS}
        is_user, retried = text["frontend"].endswith(names.USERS), text["placed"] != "-"
        label = self._labels.get(text["flow" if is_user else "peer_flow"])
        destination = self._destinations.get(text["placed"] if retried else text["backend"].partition(".")[0])
        if destination is None and label is not None and not is_user:
            destination, reason = name_of(None), "turned_away"
        elif destination is None:
            reason = "incomplete"
        elif is_user:
            reason = (
                "retry"
                if retried and destination != name_of(None)
                else "cheapest"
                if text["reason"] == "-"
                else text["reason"]
            )
        else:
            reason = "forwarded"
        cause = names.cause_in(text["placed" if retried else "to"])
        total = agreed(_since(number, "arrived"), number.get("total_ms", 0) / 1000)
        arrived = datetime.fromtimestamp(number["ended"] / SECONDS - total, UTC)
        return {
            "time": arrived.isoformat(timespec="microseconds").replace("+00:00", "Z"),
            "site": self._site,
            "side": "user" if is_user else "peer",
            "id": said["id"],
            "service": label.service if label else None,
            "class": label.class_ if label else None,
            "destination": destination,
            "reason": reason,
            "from": self._senders.get(said["from"] or ""),
            "method": said["method"],
            "path": said["path"],
            "status": number.get("true_status") or number.get("status"),
            "grpc_status": number.get("grpc_status"),
            "ended_by": _ENDED_BY.get(text["ending"][0]),
            "bytes_in": number.get("bytes_in", 0),
            "bytes_out": number.get("bytes_out", 0),
            "total_ms": round(1000 * total, 3),
            "server_ms": _server_ms(number),
            "traceparent": said["traceparent"],
            "deadline_ms": number["allowed"] / 1e6 if "allowed" in number else None,
            "refused_for": None if cause is None else str(cause),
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
    return (number["ended"] - number[start]) / SECONDS if start in number else None


def _server_ms(number: dict[str, int]) -> float | None:
    """Without the link's time, if it crossed one. None if no server answered."""
    if "answer_ms" not in number:
        return None
    body = number.get("body_ms", 0) / 1000
    if "spent" in number:
        return round(1000 * (number["spent"] / SECONDS + body), 3)
    return round(1000 * agreed(_since(number, "began"), number["answer_ms"] / 1000 + body), 3)


def _unhex(word: str) -> str | None:
    try:
        return bytes.fromhex(word).decode(errors="backslashreplace")
    except ValueError:
        return None
