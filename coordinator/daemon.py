"""The coordinator as a service: its files, its log and its HTTP API around the shell."""

import asyncio
import logging
import socket
import time
from contextlib import AsyncExitStack
from pathlib import Path

from coordinator.api import coordinator_api
from coordinator.config import read_config
from coordinator.effects import Event
from coordinator.enrolment import read_enrolled
from coordinator.machine import CoordinatorMachine
from coordinator.shell import CoordinatorShell, Report
from coordinator.state import State, next_epoch, read_state
from coordinator.supervisor import Progress
from coordinator.views import Views
from protocol.alarm import now
from protocol.errors import InputError
from protocol.keys import KeyPair
from protocol.logs import configure_logging
from protocol.settings import require_unchanged, split_address
from protocol.stored import write_stored

log = logging.getLogger("coordinator")

ENROLMENT_POLL_SECONDS = 0.5


class CoordinatorDaemon:
    def __init__(self, path: Path) -> None:
        self._path, self._folder = path, path.parent
        self._config = config = read_config(path)
        self._keys = KeyPair.read(self._folder / config.secret_key_file)
        config.http.token(self._folder)
        stored = read_state(self._folder / config.state_file)
        self._machine = CoordinatorMachine(
            config.options, config.timing, next_epoch(stored, time.time()), stored, now()
        )
        self._views = Views(self._machine)
        self._enrolment_mark = self._mark()
        self._enrolled = read_enrolled(self._folder / config.enrolled_file)
        configure_logging(config.log)

    async def start(self, stack: AsyncExitStack) -> None:
        config = self._config
        self._shell = CoordinatorShell(
            self._machine, _endpoint(config.listen), self._keys, self._enrolled, self._report
        )
        stack.callback(self._shell.close)
        self._http = coordinator_api(self._views, self._shell.traffic)
        await self._http.start(config.http, self._folder)
        stack.push_async_callback(self._http.stop)
        self._follow_enrolment()
        stack.callback(lambda: self._poll.cancel())
        log.info(
            "listening on %s for %d enrolled nodes, at %s privacy",
            config.listen,
            len(self._enrolled),
            config.privacy,
        )
        log.info("the public key is %s", self._keys.public.hex())
        log.info("the dashboard and API are at http://%s", config.http.listen)

    def reload(self) -> None:
        config = read_config(self._path)
        require_unchanged(self._config, config, "listen", "privacy", "state_file")
        require_unchanged(self._config.http, config.http, "listen")
        if KeyPair.read(self._folder / config.secret_key_file) != self._keys:
            raise InputError("the key in secret_key_file cannot change while the daemon runs; restart it")
        token, enrolled = config.http.token(self._folder), read_enrolled(self._folder / config.enrolled_file)
        self._config = config
        configure_logging(config.log)
        self._http.protect(config.http, token)
        self._machine.reconfigure(config.options, config.timing, now())
        self._shell.enrol(enrolled)

    def _report(self, news: Report) -> None:
        if isinstance(news, State):
            write_stored(self._folder / self._config.state_file, news)
        elif isinstance(news, Progress):
            log.debug("round %d: plan %.4f ms, bound %.4f ms", news.round, news.cost_ms, news.bound_ms)
        elif isinstance(news, Event):
            self._views.note(news)
            level = logging.INFO if news.kind in ("joined", "left", "planned") else logging.WARNING
            log.log(level, "%s", news.text, extra={"event": news.kind, "node": news.node})

    def _follow_enrolment(self) -> None:
        self._poll = asyncio.get_running_loop().call_later(ENROLMENT_POLL_SECONDS, self._follow_enrolment)
        mark = self._mark()
        # An editor may take the file away for a moment, and that must not empty the network.
        if mark is None or mark == self._enrolment_mark:
            return
        self._enrolment_mark = mark
        try:
            enrolled = read_enrolled(self._folder / self._config.enrolled_file)
        except InputError as error:
            log.error("the enrolled nodes stay as they were: %s", error)
            return
        log.info("%d nodes are now enrolled", len(enrolled))
        self._shell.enrol(enrolled)

    def _mark(self) -> tuple[int, int, int] | None:
        """What changes when the file of enrolled nodes does, or None while it is absent or empty."""
        try:
            found = (self._folder / self._config.enrolled_file).stat()
        except OSError:
            return None
        return (found.st_ino, found.st_mtime_ns, found.st_size) if found.st_size else None


def _endpoint(address: str) -> str:
    """ZeroMQ binds to numbers, not to host names."""
    host, port = split_address(address)
    try:
        number = host if ":" in host else socket.gethostbyname(host)
    except (OSError, UnicodeError):
        raise InputError(
            f"listen is {address!r}, and that host is unknown; give an address of this host"
        ) from None
    return f"tcp://[{number}]:{port}" if ":" in number else f"tcp://{number}:{port}"
