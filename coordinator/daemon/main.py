"""The coordinator as a service: its settings, its store, its log and its HTTP API."""

import asyncio
import logging
import os
import socket
from contextlib import AsyncExitStack
from pathlib import Path

from coordinator.daemon.api import coordinator_api
from coordinator.daemon.config import CoordinatorConfig, open_store, read_config
from coordinator.daemon.leadership import Leadership
from coordinator.membership.enrolment import read_enrolled
from coordinator.status.traffic import HISTORY_SECONDS
from coordinator.store.etcd import EtcdStore
from coordinator.store.file import FileStore, read_state
from coordinator.store.interface import Replica
from protocol.errors import FogwardError, InputError
from protocol.keys import KeyPair
from protocol.runtime.logs import configure_logging
from protocol.runtime.settings import require_unchanged, split_address
from protocol.runtime.tasks import run_in_background
from protocol.sockets import tcp_endpoint
from protocol.transcript import LiveTranscript

log = logging.getLogger("coordinator")


class CoordinatorDaemon:
    """See `protocol.runtime.lifecycle.Daemon`."""

    def __init__(self, path: Path) -> None:
        self._path, self._folder = path, path.parent
        self._config = config = read_config(path)
        self._keys = KeyPair.read(self._folder / config.secret_key_file)
        config.http.token(self._folder)
        self._store = open_store(config, self._folder)
        self._enrolled = None
        if config.store is None:  # a damaged file is reported now, while someone is watching
            read_state(self._folder / config.state_file)
            self._enrolled = read_enrolled(self._folder / config.enrolled_file)
        configure_logging(config.log)

    async def start(self, stack: AsyncExitStack) -> None:
        config = self._config
        replica = _replica(config, self._keys)
        self._leadership = Leadership(self._store, config, self._keys, _endpoint(config.listen), replica)
        if config.transcript_file is not None:
            try:
                self._leadership.transcript = transcript = LiveTranscript(
                    self._folder / config.transcript_file
                )
                stack.callback(transcript.finish)
            except OSError as error:
                log.warning("no transcript is kept in %s: %s", config.transcript_file, error.strerror)
        if self._enrolled is not None:
            self._leadership.enrol(self._enrolled)
        self._http = coordinator_api(self._leadership.views, self._leadership.traffic)
        await self._http.start(config.http, self._folder)
        stack.push_async_callback(self._http.stop)
        stack.push_async_callback(self._store.aclose)
        run_in_background(stack, self._leadership.follow_enrolment())
        run_in_background(stack, self._leadership.serve())
        run_in_background(stack, self._keep_recording())
        stack.push_async_callback(self._leadership.close_account)  # while it still leads
        log.info("the public key is %s", self._keys.public.hex())
        log.info("the dashboard and API are at http://%s", config.http.listen)

    async def _keep_recording(self) -> None:
        while True:
            await asyncio.sleep(HISTORY_SECONDS)
            self._leadership.views.record()

    def reload(self) -> None:
        config, store = read_config(self._path), self._store
        require_unchanged(self._config, config, "listen", "privacy", "state_file", "store", "transcript_file")
        require_unchanged(self._config.http, config.http, "listen")
        if KeyPair.read(self._folder / config.secret_key_file) != self._keys:
            raise InputError("the key in secret_key_file cannot change while the daemon runs; restart it")
        token = config.http.token(self._folder)
        if self._config.http.token_file and token is None and not config.http.allow_without_token:
            raise InputError(
                "token_file has gone from [http], as if the file were cut short; "
                "to do without a token, set allow_without_token = true or restart"
            )
        if isinstance(store, EtcdStore) and config.store is not None:
            store.gateway.tls = config.store.tls(self._folder)
        elif isinstance(store, FileStore):
            store.enrolled_file = self._folder / config.enrolled_file
        self._config = config
        configure_logging(config.log)
        self._http.protect(config.http, token)
        self._leadership.reconfigure(config)


def _replica(config: CoordinatorConfig, keys: KeyPair) -> Replica:
    name, (host, port) = socket.gethostname(), split_address(config.http.listen)
    return Replica(
        name, f"{name}:{port}" if host in ("0.0.0.0", "::") else config.http.listen, keys.public.hex()
    )


def _endpoint(address: str) -> str:
    """ZeroMQ binds to numbers, not to host names. It is tried now, for a standby may not need it for days."""
    host, port = split_address(address)
    try:
        family, _, _, _, place = min(
            socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM), key=lambda a: a[0]
        )
    except (OSError, UnicodeError):
        raise InputError(
            f"listen is {address!r}, and that host is unknown; give an address of this host"
        ) from None
    try:
        socket.create_server(place, family=family).close()
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise FogwardError(f"cannot listen on {address}: {cause}; choose another address") from None
    return tcp_endpoint(str(place[0]), port)
