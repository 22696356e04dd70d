"""The node daemon: it reads its settings, dials the coordinator, and starts its services and HTTP routes."""

import asyncio
import logging
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import zmq

from fognode.config.configuration import Configuration, read_configuration, resolve
from fognode.connection.shell import NodeShell
from fognode.connection.uplink import uplink_of
from fognode.control.routes import Routes
from fognode.daemon.account import SiteAccount
from fognode.daemon.drain import DrainSocket
from fognode.daemon.overview import overview
from fognode.daemon.reconciler import Reconciler
from fognode.daemon.service import Service
from fognode.discovery.agent import Discovering
from fognode.haproxy.runtime.preflight import check_files
from fognode.storage.learned import drain_mark
from fognode.storage.state import recall_hold, remember_hold
from protocol.errors import InputError
from protocol.runtime.logs import configure_logging
from protocol.runtime.settings import require_unchanged

if TYPE_CHECKING:
    from protocol.runtime.http import HttpServer

log = logging.getLogger("fognode")


class NodeDaemon:
    """See `protocol.runtime.lifecycle.Daemon`."""

    def __init__(self, path: Path) -> None:
        self._file = read_configuration(path)  # as it was last read, before discovery adds to it
        self._uplink = uplink_of(self._file)
        self._services: dict[str, Service] = {}
        self._reconciler: Reconciler | None = None
        self._http: HttpServer | None = None
        self._discovering: Discovering | None = None
        configure_logging(self._file.node.log)
        self._hold_seconds = recall_hold(self._file.state_file)

    async def start(self, stack: AsyncExitStack) -> None:
        if self._file.node.discovery is not None:
            self._discovering = Discovering(self._file.node, self._file.path, self._uplink.keys, self._relink)
        config, changed = self._with_links(self._file), asyncio.Event()
        node, remember = config.node, partial(remember_hold, config.state_file)
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        stack.callback(context.term)
        enforced = config.services if config.proxy else ()
        shell = NodeShell(
            context, config.profiles, self._uplink, self._reroute, remember, self._hold_seconds, enforced
        )
        self._shell = shell
        stack.callback(shell.close)
        self._services = {
            name: Service(name, config, shell.services[name], changed) for name in config.services
        }
        account = SiteAccount(config.state_file, self._services, shell.report)
        account.start(stack)
        if config.proxy is not None:
            self._reconciler = Reconciler(config, self._services, changed, self._apply, account.take_traffic)
        if self._discovering is not None:
            self._discovering.start(stack, shell)
        metering = self._reconciler.metering if self._reconciler else None

        def view() -> object:
            members = self._discovering.members if self._discovering else None
            return overview(shell, self._services, metering, account, members)

        if node.http is not None:
            from fognode.daemon.admin import node_api

            self._http = node_api(shell, self._services, metering, account, view)
            await self._http.start(node.http, config.path.parent)
            stack.push_async_callback(self._http.stop)
        log.info("node %r started, with %d links, at %s privacy", node.id, len(node.links), node.privacy)
        if self._reconciler is not None and config.proxy is not None:
            services = list(self._services.values())
            await DrainSocket(
                config.proxy.directory, drain_mark(config.state_file), services, self._drain, view
            ).start(stack)
            self._reconciler.start(stack)
        for service in self._services.values():
            service.start(stack)
        _warn(config)

    def reload(self) -> None:
        file = read_configuration(self._file.path)
        _require_reloadable(self._file, file)
        node, uplink, config = file.node, uplink_of(file), self._with_links(file)
        token = node.http.token(file.path.parent) if node.http else None
        if uplink.keys != self._uplink.keys:
            raise InputError("the key in secret_key_file cannot change while the daemon runs; restart it")
        if config.proxy is not None:
            check_files(config.proxy)
        self._file = file
        configure_logging(node.log)
        if self._http is not None and node.http is not None:
            self._http.protect(node.http, token)
        if uplink != self._uplink:
            self._uplink = uplink
            self._shell.redial(uplink)
        if self._discovering is not None:
            self._discovering.config = node
        (self._reconciler.propose if self._reconciler else self._apply)(config)
        _warn(config)

    def _apply(self, config: Configuration) -> None:
        for name, profile in config.profiles.items():
            if name in self._services:
                self._services[name].configure(config)
            else:
                self._shell.services[name].update(profile)

    def _drain(self, is_drained: bool) -> None:
        for service in self._services.values():
            service.drain(is_drained)
        if self._reconciler is not None:
            self._reconciler.reconcile()

    def _relink(self) -> None:
        assert self._reconciler is not None
        try:
            self._reconciler.propose(self._with_links(self._file))
        except InputError as error:  # a certificate's file has gone
            log.error("the proxy keeps its old links: %s", error)

    def _with_links(self, file: Configuration) -> Configuration:
        return resolve(self._discovering.applied(file.node), file.path) if self._discovering else file

    def _reroute(self, service: str, routes: Routes) -> None:
        rates = routes.local, sum(routes.forward.values()), routes.cloud
        log.debug(
            "plan %d: %.1f requests/s here, %.1f to neighbours, %.1f to the cloud", routes.version, *rates
        )
        if service in self._services:
            self._services[service].follow_plan()


def _warn(config: Configuration) -> None:
    for warning in config.warnings:
        log.warning("%s", warning)


def _require_reloadable(before: Configuration, after: Configuration) -> None:
    old, new = before.node, after.node
    require_unchanged(old, new, "id", "privacy", "state_file")
    if (old.http and old.http.listen) != (new.http and new.http.listen):
        raise InputError("listen in [http] cannot change while the daemon runs; restart it")
    if list(before.services) != list(after.services):
        raise InputError("services cannot be added, removed or reordered while the daemon runs; restart it")
    for key in ("discovery", "proxy"):
        if (getattr(old, key) is None) != (getattr(new, key) is None):
            raise InputError(f"[{key}] cannot be added or removed while the daemon runs; restart it")
    if before.proxy and after.proxy and before.proxy.directory != after.proxy.directory:
        raise InputError("directory in [proxy] cannot change while the daemon runs; restart it and the proxy")
