"""A pipe whose lines go to this process's log, for a child to write its own to."""

import asyncio
import contextlib
import logging
import os
from collections.abc import Callable

log = logging.getLogger("fognode")

LONGEST_LINE = 2**16


class LogRelay:
    """Children are given `descriptor`. `as_record` gives a line's level and text."""

    def __init__(self, as_record: Callable[[str], tuple[int, str]]) -> None:
        self._as_record, self._unfinished = as_record, b""
        self._source, self.descriptor = os.pipe()
        os.set_blocking(self._source, False)
        asyncio.get_running_loop().add_reader(self._source, self._read)

    def close(self) -> None:
        """All that the children wrote is in the log when it returns."""
        self._read()
        asyncio.get_running_loop().remove_reader(self._source)
        for end in (self._source, self.descriptor):
            os.close(end)
        for handler in logging.getLogger().handlers:
            handler.flush()

    def _read(self) -> None:
        with contextlib.suppress(BlockingIOError):
            *lines, rest = (self._unfinished + os.read(self._source, LONGEST_LINE)).split(b"\n")
            self._unfinished = rest[:LONGEST_LINE]
            for line in filter(bytes.strip, lines):
                level, text = self._as_record(line.decode(errors="replace"))
                log.log(level, "%s", text)
