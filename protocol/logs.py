"""A daemon's log: one line for each record, on standard error, as text or JSON."""

import json
import logging
from datetime import UTC, datetime

from protocol.settings import Log

_FIELDS = ("event", "node")  # that a record may carry as `extra`


class _Lines(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        extra = {key: value for key in _FIELDS if (value := getattr(record, key, None)) is not None}
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            line = {"time": time, "level": level, "message": message, **extra}
            return json.dumps(line | {"traceback": trace} if trace else line)
        message = f"node {extra['node']!r}: {message}" if "node" in extra else message
        # A peer's words must not be able to forge a line.
        message = message if message.isprintable() else repr(message)[1:-1]
        return f"{time} {level:7} {message}\n{trace}".rstrip()


def configure_logging(settings: Log) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines(settings.format == "json"))
    logging.basicConfig(handlers=[handler], level=settings.level.upper(), force=True)
    # Libraries log what they are sent, which for the HTTP server includes the token.
    for library in ("aiohttp", "zmq"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    logging.getLogger("asyncio").setLevel(logging.WARNING)
