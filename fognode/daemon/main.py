"""The node daemon: it reads its settings, dials the coordinator, and starts its service and HTTP routes."""

import logging
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import zmq

from fognode.config.node import NodeConfig, read_config
from fognode.connection.shell import NodeShell, Uplink
from fognode.control.routes import Routes
from fognode.daemon.drain import DrainSocket, Progress, drain_mark
from fognode.daemon.reconciler import Reconciler
from fognode.daemon.service import Service
from fognode.discovery.agent import Discovering
from fognode.storage.state import recall_hold, remember_hold
from protocol.errors import InputError
from protocol.keys import KeyPair
from protocol.names import DEFAULT
from protocol.runtime.logs import configure_logging
from protocol.runtime.settings import require_unchanged

if TYPE_CHECKING:
    from protocol.runtime.http import HttpServer

log = logging.getLogger("fognode")


class NodeDaemon:
    """See `protocol.runtime.lifecycle.Daemon`."""

    def __init__(self, path: Path) -> None:
        self._path, self._folder = path, path.parent
        self._config = read_config(path)
        self._uplink = self._uplink_of(self._config)
        self._services: dict[str, Service] = {}
        self._steering: Reconciler | None = None
        self._http: HttpServer | None = None
        self._discovering: Discovering | None = None
        configure_logging(self._config.log)
        self._hold_seconds = recall_hold(self._folder / self._config.state_file)

    async def start(self, stack: AsyncExitStack) -> None:
        if self._config.discovery is not None:
            self._discovering = Discovering(self._config, self._path, self._uplink.keys.public, self._relink)
        config = self._applied(self._config)
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        stack.callback(context.term)
        remember = partial(remember_hold, self._folder / config.state_file)
        each, enforced = config.each_service(), config.proxy is not None
        self._shell = shell = NodeShell(
            context,
            each[DEFAULT].profile() if DEFAULT in each else config.profile().idle(),
            self._uplink,
            partial(self._reroute, DEFAULT),
            remember,
            self._hold_seconds,
            enforced=enforced and DEFAULT in each,
        )
        stack.callback(shell.close)
        for name, own in each.items():
            if name != DEFAULT:
                shell.add_service(name, own.profile(), partial(self._reroute, name), enforced)
            self._services[name] = Service(name, own, self._path, shell.services[name])
        if (wiring := config.wiring(self._path)) is not None:
            self._steering = Reconciler(wiring, self._services)
            self._steering.on_report = shell.report
        if self._discovering is not None:
            self._discovering.start(stack, shell)
        if config.http is not None:
            from fognode.daemon.admin import node_api

            self._http = node_api(
                self._shell, self._services, self._steering.metering if self._steering else None
            )
            await self._http.start(config.http, self._folder)
            stack.push_async_callback(self._http.stop)
        log.info(
            "node %r started, with %d links, at %s privacy", config.id, len(config.links), config.privacy
        )
        if self._steering is not None:
            mark = drain_mark(self._folder / config.state_file)
            await DrainSocket(self._steering.wiring.directory, mark, self._progress, self._drain).start(stack)
            self._steering.start(stack)
        for service in self._services.values():
            service.start(stack)
        _warn(config)

    def reload(self) -> None:
        config = read_config(self._path)
        _require_reloadable(self._config, config)
        uplink, token = self._uplink_of(config), config.http.token(self._folder) if config.http else None
        if uplink.keys != self._uplink.keys:
            raise InputError("the key in secret_key_file cannot change while the daemon runs; restart it")
        each = self._applied(config).each_service()
        for name, service in self._services.items():
            service.check(each[name])
        self._config = config
        configure_logging(config.log)
        if self._http is not None and config.http is not None:
            self._http.protect(config.http, token)
        if uplink != self._uplink:
            self._uplink = uplink
            self._shell.redial(uplink)
        if self._discovering is not None:
            self._discovering.config = config
        self._reconfigure()
        _warn(config)

    def _reconfigure(self) -> None:
        config = self._applied(self._config)
        each = config.each_service()
        for name, service in self._services.items():
            service.reconfigure(each[name])
        if DEFAULT not in each:
            self._shell.update(config.profile().idle())
        if self._steering is not None and (wiring := config.wiring(self._path)) is not None:
            self._steering.rewire(wiring)

    def _drain(self, drained: bool) -> None:
        """Rewiring also saves the rules that the proxy restarts with."""
        for service in self._services.values():
            service.drain(drained)
        if self._steering is not None:
            self._steering.rewire(self._steering.wiring)

    def _progress(self) -> Progress:
        """Of every service that has a server here."""
        services = list(self._services.values())
        running = [own for own in services if own.router.stated.has_service]
        return Progress.of_all([own.progress() for own in running or services])

    def _relink(self) -> None:
        try:
            self._reconfigure()
        except InputError as error:  # a certificate's file has gone
            log.error("the proxy keeps its old links: %s", error)

    def _applied(self, config: NodeConfig) -> NodeConfig:
        return config if self._discovering is None else self._discovering.applied(config)

    def _uplink_of(self, config: NodeConfig) -> Uplink:
        keys = KeyPair.read(self._folder / config.secret_key_file)
        first, *others = (f"tcp://{address}" for address in config.coordinators)
        return Uplink(first, bytes.fromhex(config.coordinator_key), keys, tuple(others))

    def _reroute(self, service: str, routes: Routes) -> None:
        rates = routes.local, sum(routes.forward.values()), routes.cloud
        log.debug(
            "plan %d: %.1f requests/s here, %.1f to neighbours, %.1f to the cloud", routes.version, *rates
        )
        if service in self._services:
            self._services[service].reroute()


def _warn(config: NodeConfig) -> None:
    for warning in config.warnings():
        log.warning("%s", warning)


def _require_reloadable(old: NodeConfig, new: NodeConfig) -> None:
    require_unchanged(old, new, "id", "privacy", "state_file")
    if (old.discovery is None) != (new.discovery is None):
        raise InputError("[discovery] cannot be added or removed while the daemon runs; restart it")
    if (old.http and old.http.listen) != (new.http and new.http.listen):
        raise InputError("listen in [http] cannot change while the daemon runs; restart it")
    before, after = old.each_service(), new.each_service()
    if list(before) != list(after):
        raise InputError("services cannot be added, removed or reordered while the daemon runs; restart it")
    pairs = [
        ("[proxy]", old.proxy, new.proxy),
        *(("on_sleep", before[key].on_sleep, after[key].on_sleep) for key in before),
    ]
    for name, was, wanted in pairs:
        if (was is None) != (wanted is None):
            raise InputError(f"{name} cannot be added or removed while the daemon runs; restart it")
