"""A node as a service: its files, its log and its optional parts around the shell."""

import logging
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import zmq

from fognode.config import NodeConfig, read_config
from fognode.limits import limit_warnings
from fognode.profile import Profile
from fognode.routes import Routes
from fognode.shell import NodeShell, Uplink
from fognode.state import recall_hold, remember_hold
from protocol.errors import InputError
from protocol.keys import KeyPair
from protocol.logs import configure_logging
from protocol.settings import require_unchanged

if TYPE_CHECKING:
    from fognode.proxy.driver import Reading
    from fognode.sleeper import Sleeper
    from protocol.http import HttpServer

log = logging.getLogger("fognode")


class NodeDaemon:
    """Optional parts listen through `on_routes` and `on_reload`, and change the node's values by `amend`."""

    shell: NodeShell

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.parent
        self.config = read_config(path)
        self.on_routes: list[Callable[[Routes], None]] = []
        self.on_reload: list[Callable[[NodeConfig], None]] = []
        self.reading: Reading | None = None  # the proxy's latest, while it answers
        self.sleeper: Sleeper | None = None
        self._amendments: dict[str, Callable[[Profile], Profile]] = {}
        self._uplink = self._uplink_of(self.config)
        self._hold_seconds = recall_hold(self.folder / self.config.state_file)
        self._http: HttpServer | None = None
        configure_logging(self.config.log)

    async def start(self, stack: AsyncExitStack) -> None:
        config, profile = self.config, self._profile()
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        stack.callback(context.term)
        remember = partial(remember_hold, self.folder / config.state_file)
        self.shell = NodeShell(context, profile, self._uplink, self._reroute, remember, self._hold_seconds)
        stack.callback(self.shell.close)
        if config.on_sleep is not None:
            from fognode import sleeper

            self.sleeper = sleeper.Sleeper(self)
        if config.http is not None:
            from fognode.api import node_api

            self._http = node_api(self.shell, self.sleeper.machine if self.sleeper else None)
            await self._http.start(config.http, self.folder)
            stack.push_async_callback(self._http.stop)
        if (wiring := config.wiring(self.path)) is not None:
            from fognode.proxy.steering import Steering

            Steering(self, wiring).start(stack)
        if self.sleeper is not None:
            self.sleeper.start(stack)
        log.info(
            "node %r started, with %d links, at %s privacy", config.id, len(config.links), config.privacy
        )
        self._warn()

    def reload(self) -> None:
        old, config = self.config, read_config(self.path)
        require_unchanged(old, config, "id", "privacy", "state_file")
        if (old.http and old.http.listen) != (config.http and config.http.listen):
            raise InputError("listen in [http] cannot change while the daemon runs; restart it")
        if (old.proxy is None) != (config.proxy is None):
            raise InputError("[proxy] cannot be added or removed while the daemon runs; restart it")
        if (old.on_sleep is None) != (config.on_sleep is None):
            raise InputError("on_sleep cannot be added or removed while the daemon runs; restart it")
        uplink, token = self._uplink_of(config), config.http.token(self.folder) if config.http else None
        if uplink.keys != self._uplink.keys:
            raise InputError("the key in secret_key_file cannot change while the daemon runs; restart it")
        self.config = config
        configure_logging(config.log)
        if self._http is not None and config.http is not None:
            self._http.protect(config.http, token)
        if uplink != self._uplink:
            self._uplink = uplink
            self.shell.redial(uplink)
        for listener in self.on_reload:
            listener(config)
        self.shell.update(self._profile())
        self._warn()

    @property
    def service_may_be_down(self) -> bool:
        """Whether that would be no fault. Without on_sleep, something else may be putting it to sleep."""
        return self.config.can_sleep if self.sleeper is None else not self.sleeper.machine.running

    def amend(self, part: str, change: Callable[[Profile], Profile]) -> None:
        """From now on apply `change` to the configured values, in place of that part's last."""
        self._amendments[part] = change
        self.shell.update(self._profile())

    def _profile(self) -> Profile:
        profile = self.config.profile()
        for change in self._amendments.values():
            profile = change(profile)
        return profile

    def _uplink_of(self, config: NodeConfig) -> Uplink:
        keys = KeyPair.read(self.folder / config.secret_key_file)
        return Uplink(f"tcp://{config.coordinator}", bytes.fromhex(config.coordinator_key), keys)

    def _reroute(self, routes: Routes) -> None:
        rates = routes.local, sum(routes.forward.values()), routes.cloud
        log.debug(
            "plan %d: %.1f requests/s here, %.1f to neighbours, %.1f to the cloud", routes.version, *rates
        )
        for listener in self.on_routes:
            listener(routes)

    def _warn(self) -> None:
        for warning in limit_warnings([self.shell.machine.profile.site]):
            log.warning("%s", warning)
        if self.sleeper is not None and not self.config.can_sleep:
            log.warning("on_sleep will never run, as can_sleep is not true")
