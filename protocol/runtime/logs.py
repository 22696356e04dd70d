"""A daemon's log: one line for each record, on standard error, as text or JSON."""

import json
import logging
import os
import queue
import threading
from contextlib import suppress
from datetime import UTC, datetime

from protocol.runtime.settings import Log

WAITING_LINES = 10_000
FLUSH_SECONDS = 1.0

_STANDARD_ERROR = 2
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


class _Background(logging.Handler):
    """Writes on a thread, as standard error may be a stalled disk or a full pipe. Then lines are dropped."""

    def __init__(self) -> None:
        super().__init__()
        self._waiting: queue.Queue[str | threading.Event] = queue.Queue(WAITING_LINES)
        threading.Thread(target=self._write, daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(queue.Full):
            self._waiting.put_nowait(self.format(record))
        if record.levelno >= logging.CRITICAL:  # the process is about to end
            self.flush()

    def flush(self) -> None:
        with suppress(queue.Full):
            self._waiting.put_nowait(written := threading.Event())
            written.wait(FLUSH_SECONDS)

    def _write(self) -> None:
        while True:
            line = self._waiting.get()
            if isinstance(line, threading.Event):
                line.set()
                continue
            with suppress(OSError):
                data = f"{line}\n".encode(errors="backslashreplace")
                while data:
                    data = data[os.write(_STANDARD_ERROR, data) :]


def configure_logging(settings: Log) -> None:
    current = (each for each in logging.getLogger().handlers if isinstance(each, _Background))
    handler = next(current, None) or _Background()
    handler.setFormatter(_Lines(settings.format == "json"))
    logging.getLogger().handlers = [handler]
    logging.getLogger().setLevel(settings.level.upper())
    # Libraries log what they are sent, which for the HTTP server includes the token.
    for library in ("aiohttp", "zmq"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    logging.getLogger("asyncio").setLevel(logging.WARNING)
