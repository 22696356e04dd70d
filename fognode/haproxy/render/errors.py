"""The proxy's own errors: JSON in OpenAI's shape for a client that speaks it, and text for any other.

HAProxy has one reply for each status. So its body is chosen as it is sent, and its type corrected after.
"""

import json
from urllib.parse import quote

from fognode.haproxy.render.language import AFTER_RESPONSE, is_set, let, when

_CODES = {
    400: "bad_request",
    404: "not_found",
    405: "method_not_allowed",
    408: "request_timeout",
    500: "internal_error",
    502: "bad_gateway",
    503: "service_unavailable",
    504: "gateway_timeout",
}

# The titles and texts of HAProxy's own pages.
_PAGES = {
    400: ("Bad request", "Your browser sent an invalid request."),
    408: ("Request Time-out", "Your browser didn't send a complete request in time."),
    500: ("Internal Server Error", "An internal server error occurred."),
    502: ("Bad Gateway", "The server returned an invalid or incomplete response."),
    503: ("Service Unavailable", "No server is available to handle this request."),
    504: ("Gateway Time-out", "The server didn't respond in time."),
}

SPEAKS_JSON = is_set("txn.json")

_NOT_GRPC = "!{ req.fhdr(content-type) -i -m beg application/grpc }"
_NAMES_JSON = (f"{{ req.fhdr({name}) -i -m sub json }} {_NOT_GRPC}" for name in ("content-type", "accept"))

# The first rules of every frontend. By the time of a 502 or a 504, the request's headers have gone.
IN_KIND = (
    let("txn.json", "int(1)", " || ".join(_NAMES_JSON)),
    when(f"{AFTER_RESPONSE} set-header content-type application/json", is_set("txn.json_error")),
)


def reply(status: int, message: str) -> str:
    """The end of a `return`."""
    return _either(status, message, "text/plain", f"{message}\n")


def body(status: int, message: str) -> str:
    """That of `reply`, as a format."""
    return reply(status, message).partition(" lf-string ")[2]


def pages() -> list[str]:
    """For the defaults. A request whose headers cannot be read still gets HAProxy's own."""
    lines = []
    for status, (title, text) in _PAGES.items():
        page = f"<html><body><h1>{status} {title}</h1>\n{text}\n</body></html>\n"
        answer = _either(status, text.replace("Your browser", "The client"), "text/html", page)
        closing = " hdr Connection close" * (status in (400, 408))
        lines.append(f"http-error {answer} hdr Cache-Control no-cache{closing}")
    return lines


def _either(status: int, message: str, content_type: str, usual: str) -> str:
    """A value cannot hold a line's end, so the two bodies have as many lines, and each line is chosen."""
    kind = "server_error" if status >= 500 else "invalid_request_error"
    error, lines = json.dumps({"message": message, "type": kind, "code": _CODES[status]}), usual.splitlines()
    document = ['{"error": ', error, "}"] if len(lines) > 1 else [f'{{"error": {error}}}']
    body = "".join(
        f"%[var(txn.json,0),add(0),set-var(txn.json_error),iif({quote(one)},{quote(other)}),url_dec]\\n"
        for one, other in zip(document, lines, strict=True)
    )
    return f"status {status} content-type {content_type} lf-string {body}"
