"""The access log's file. Its own thread writes it, so that a full disk or a stalled reader stops nothing.

What cannot be written is dropped, and counted.
"""

import contextlib
import json
import logging
import os
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path

from fognode.config.proxy import STANDARD_OUTPUT, StaticConfig
from fognode.haproxy.runtime.access import Entry, EntryReader, dropped_in
from fognode.telemetry.log import DedupLogger

MOST_WAITING = 50_000  # lines
BATCH, PAUSE_SECONDS = 500, 0.05
LAST_WORDS_SECONDS = 1.0  # for which a daemon that is stopping waits for the file


class AccessLog:
    def __init__(self) -> None:
        self._lost = self._unwritten = 0  # each belongs to one thread
        self._waiting = deque[str]()
        self._static: StaticConfig | None = None
        self._target: tuple[Path, Callable[[str], Entry | None]] | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._file: int | None = None
        self._torn = False  # the file ends in part of a line
        self._logger = DedupLogger()

    @property
    def dropped(self) -> int:
        return self._lost + self._unwritten

    def take(self, static: StaticConfig, line: str) -> None:
        """One of the lines of a proxy that runs `static`. It never blocks."""
        if static is not self._static:
            self._static = static
            self._target = (static.access_log, EntryReader(static).read) if static.access_log else None
        if self._target is None:
            return
        if self._thread.ident is None:
            self._thread.start()
        if len(self._waiting) < MOST_WAITING:
            self._waiting.append(line)
        else:
            self._lost += dropped_in(line) or 1

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(LAST_WORDS_SECONDS)

    def _work(self) -> None:
        while self._waiting or not self._closing.wait(PAUSE_SECONDS) or self._waiting:
            lines = [self._waiting.popleft() for _ in range(min(len(self._waiting), BATCH))]
            if lines and (target := self._target) is not None:
                path, read = target
                self._unwritten += sum(map(dropped_in, lines))
                self._write(path, "".join(f"{json.dumps(entry)}\n" for entry in map(read, lines) if entry))
        self._shut()

    def _write(self, path: Path, text: str) -> None:
        rest = b"\n" * self._torn + text.encode()
        try:
            file = self._open(path)
            while rest:
                written = os.write(file, rest)
                self._torn, rest = not rest[:written].endswith(b"\n"), rest[written:]
        except OSError as error:
            self._unwritten += rest.removeprefix(b"\n").count(b"\n")
            self._shut()
            self._logger.tell("file", logging.ERROR, f"cannot write the access log {path}: {error.strerror}")
        else:
            self._logger.forget("file", "the access log is being written again")

    def _open(self, path: Path) -> int:
        """A file that has been moved away, as by logrotate, is begun afresh."""
        if path == STANDARD_OUTPUT:
            return 1
        with contextlib.suppress(FileNotFoundError):
            if self._file is not None and os.path.samestat(os.fstat(self._file), path.stat()):
                return self._file
        self._shut()
        self._file = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o640)
        return self._file

    def _shut(self) -> None:
        if self._file is not None:
            file, self._file = self._file, None
            with contextlib.suppress(OSError):
                os.close(file)
