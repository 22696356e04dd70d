"""Reading the log line that HAProxy writes for a sampled request."""

import math
from collections.abc import Mapping

from fognode.haproxy.names import FALLBACK, HELD, Namespace, key_of
from fognode.haproxy.render.bindings import DICE
from fognode.haproxy.render.samples import FIELDS, GRPC_FAILURES, GRPC_LIMITED, MORE
from fognode.haproxy.render.servers import slots_of
from fognode.model.kinds import Kind, Request
from fognode.model.measurements import Departure, Outcome, Sample, Tier, Timing
from fognode.routing.inputs import SECONDS
from protocol.names import digest

_UNSUPPORTED = {501, 505}  # these say that the request was wrong
_DENIALS = {401, 403, 404, 405, 501}  # and 400 to a request for a model, which is how llama.cpp says so
_FEWEST_FIELDS = list(FIELDS).index("more")
_CLOCKS_AGREE = 0.003  # seconds


class SampleReader:
    def __init__(self, ns: Namespace) -> None:
        self._by_backend = {ns.backend(destination): destination for destination in ns.destinations}
        self._service, self.backends = ns.service.name, self._by_backend.keys()
        self._slots = {slot.name for to in ns.service.pools for slot in slots_of(ns, to)}
        self._by_digest = {digest(name).encode().hex().upper(): name for name in ns.site.senders}
        self._labels = {key_of(label): label for label in ns.service.labels}
        self.last_served = dict[str, tuple[float, float]]()  # when and in how long, by slot

    def read(self, line: str, now: float) -> tuple[Sample | None, Timing | None]:
        """What a line says of a destination, and of a user's wait. A malformed request's says neither."""
        words = line.split()
        if len(words) < _FEWEST_FIELDS:
            return None, None
        if words[_FEWEST_FIELDS : _FEWEST_FIELDS + 1] != [MORE]:
            words = words[:_FEWEST_FIELDS]
        text = dict(zip(FIELDS, words, strict=False))
        number = {key: int(word) for key, word in text.items() if word.isdecimal() and len(word) < 21}
        if "true_status" in number:
            number["status"] = number["true_status"]
        return self._sample(text, number, now), self._timing(text, number)

    def _timing(self, text: Mapping[str, str], number: Mapping[str, int]) -> Timing | None:
        """A WebSocket or a stream from the client lasts as long as its user likes, and is not timed."""
        last = text["backend"].partition(".")[0] if text["placed"] == "-" else text["placed"]
        label, destination = self._labels.get(text["flow"]), self._by_backend.get(last)
        if (
            label is None
            or destination is None
            or number.get("long_lived") == 1
            or number.get("status") == 101
        ):
            return None
        seconds = agreed(number.get("elapsed", 0) / SECONDS, number.get("total_ms", 0) / 1000)
        first_byte = max(seconds - _answering(number), 0.0)
        return Timing(label, destination, seconds, _weight(number), first_byte, _is_in_time(text, number))

    def _sample(self, text: Mapping[str, str], number: Mapping[str, int], now: float) -> Sample | None:
        if (destination := self._by_backend.get(text["backend"].partition(".")[0])) is None:
            return None
        if text["backend"].endswith(HELD):  # the service's own backend has a line for it too
            return None
        # The first release's proxy does not name itself.
        sender = None if text["sender"] == "-" else self._by_digest.get(text["sender"], "")
        if text["server"] == FALLBACK or number.get("retried"):
            # A neighbour may simply have turned it away. The second try has a line of its own.
            return (
                None
                if isinstance(destination, str)
                else Sample(destination, Outcome.FAILED, None, sender=sender, service=self._service)
            )
        if (outcome := _outcome(number, text["ending"])) is None:
            return None
        if isinstance(destination, Tier) and outcome is Outcome.SERVED and text["server"] not in self._slots:
            return None  # an old worker's request, at an address that is no longer this destination's
        long_lived = number.get("long_lived", 0)
        seconds = None if long_lived == 1 or number.get("status") == 101 else _seconds(number)
        if destination is Tier.LOCAL and outcome is Outcome.SERVED and seconds is not None:
            self.last_served[text["server"]] = now, seconds
        link = number["link"] / SECONDS if "link" in number and not long_lived and sender != "" else None
        if link is not None and sender is None:
            link = min(link, seconds or 0.0) + number.get("sized", 0) * number.get("body_ms", 0) / 1000
        # HAProxy counts a request from before its backend's rules until before its log line.
        found = max(number.get("found", 0) - (not long_lived), 0)
        left = found if long_lived else max(number.get("present", 0) - number.get("idle", 0), 0)
        sample = Sample(
            destination, outcome, seconds, found, left, sender, link, long_lived / SECONDS, self._service
        )
        request, status = _request(text.get("kind", "-"), number), number.get("status", 0)
        is_denial = status in _DENIALS or (status == 400 and request is not None and request.kind.model)
        return sample._replace(
            request=request,
            first_byte=seconds and max(seconds - _answering(number), 0.0),
            denial=status if is_denial else 0,
            weight=_weight(number),
            departure=_departure(number),
            client=number.get("client", 0),
            time_left=number["left"] / SECONDS if "left" in number else None,
            is_streamed="client" in number and "sized" not in number,
            class_=label.class_ if (label := self._labels.get(text["flow"])) else None,
        )


def _is_in_time(text: Mapping[str, str], number: Mapping[str, int]) -> bool | None:
    """An answer of no stated length is a stream, which is in time if it began so."""
    if "left" not in number:
        return None
    is_stream, outcome = "sized" not in number, _outcome(number, text["ending"])
    is_whole = outcome in (Outcome.SERVED, Outcome.REJECTED)
    has_begun = outcome is Outcome.ABANDONED and is_stream and text["ending"][1] == "D"
    seconds = number.get("elapsed", 0) / SECONDS - is_stream * _answering(number)
    return (is_whole or has_begun) and seconds <= number["left"] / SECONDS


def _weight(number: Mapping[str, int]) -> float:
    return 1.0 if number.get("trial") else max(DICE / max(number.get("share", DICE), 1), 1.0)


def _request(kind: str, number: Mapping[str, int]) -> Request | None:
    try:
        method, path, model = bytes.fromhex(kind).decode("latin-1").split(" ", 2)
    except ValueError:
        return None
    unread = number.get("unread") if number.get("prompt_bytes") else None
    if unread is not None and number.get("reader") and number["reader"] != number.get("server_id"):
        unread = number["prompt_bytes"]  # it was another replica that had read it
    return Request(Kind(method, path, model), number.get("bytes", 0), unread, "stream" in number)


def _departure(number: Mapping[str, int]) -> Departure | None:
    if not number.keys() >= {"start", "bytes_sent", "uplink_free_at"}:
        return None
    backlog = max(number["uplink_free_at"] - number["start"], 0)
    return Departure(number["start"] / SECONDS, number["bytes_sent"], backlog / SECONDS)


def _answering(number: Mapping[str, int]) -> float:
    """The seconds from the first byte of an answer to its last. For all but a prompt's, that is a header."""
    body = number.get("body_ms", 0) / 1000
    return min(number.get("answering", math.inf) / SECONDS, body)


def _outcome(number: Mapping[str, int], ending: str) -> Outcome | None:
    """`ending` is HAProxy's termination state: who ended the request, and in what phase."""
    status, grpc_status = number.get("status", 0), number.get("grpc_status", 0)
    if ending[0] in "Cc":
        return Outcome.ABANDONED if ending[1:2] in ("H", "D") else None
    if status == 101:
        return Outcome.SERVED
    if ending[0] == "-" and (status == 429 or grpc_status == GRPC_LIMITED):
        return Outcome.LIMITED
    if ending[0] == "-" and status == 503 and number.get("may_retry"):
        return Outcome.UNAVAILABLE
    if ending[0] in "Ss" or (status >= 500 and status not in _UNSUPPORTED):
        return Outcome.FAILED
    if grpc_status in GRPC_FAILURES:
        return Outcome.FAILED
    if ending[0] != "-":
        return None
    return Outcome.REJECTED if status >= 400 or grpc_status else Outcome.SERVED


def _seconds(number: Mapping[str, int]) -> float | None:
    """HAProxy's timers exist once there is an answer."""
    fine = number["elapsed"] / SECONDS if "elapsed" in number else None
    if "answer_ms" not in number:
        return fine
    return agreed(fine, sum(number.get(timer, 0) for timer in ("connect_ms", "answer_ms", "body_ms")) / 1000)


def agreed(fine: float | None, coarse: float) -> float:
    """Seconds by the wall clock, which is finer but can jump, if HAProxy's timers bear it out."""
    return fine if fine is not None and fine >= 0 and abs(fine - coarse) < _CLOCKS_AGREE else coarse
