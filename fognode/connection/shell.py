"""The node's state machine on a socket and a clock."""

import logging
import secrets
from collections.abc import Callable, Container, Mapping
from functools import partial

import zmq

from fognode.connection.uplink import Connections, Uplink
from fognode.control.machine import NodeMachine, Notice
from fognode.control.promise import Remember
from fognode.control.routes import Routes
from fognode.model.profile import Profile
from protocol.codec import addressed, encode
from protocol.joining import is_joining
from protocol.messages import Hello
from protocol.names import DEFAULT, about_service
from protocol.runtime.tasks import off_loop
from protocol.runtime.timer import Timer, now
from protocol.runtime.writer import Writer
from protocol.sockets import Contact
from protocol.traffic import Report

log = logging.getLogger("fognode")

_WITHOUT_STORE = "until it is stored, this node takes no lease that it might forget in a restart"


class ServiceShell:
    """One service's state machine on a node's connection."""

    def __init__(self, machine: NodeMachine, act: Callable[[], None]) -> None:
        self.machine, self._act = machine, act
        self.hold_seconds: float | None = None  # as it last asked to have stored

    def update(self, profile: Profile, is_available: bool = True) -> None:
        self.machine.set_available(is_available, now())
        self.machine.update(profile, now())
        self._act()

    def confirm(self, routes: Routes | None) -> None:
        """Say what the proxy follows now. A plan that this completes is acknowledged at once.

        Read `machine.routes`, apply them, and on success pass that same value, even if newer routes
        have come meanwhile. Apply one set at a time. Repeating a confirmation costs nothing.

        Pass None when the proxy is known to forward nothing, as when its process is gone. Plans are then
        acknowledged as they come, so that no other site waits, and no gate to this site opens. If applying
        fails and the proxy may still be forwarding, pass nothing: once routes have gone unconfirmed for
        a whole lease, that counts as None. The next routes that are confirmed end either state.
        """
        self.machine.confirm(routes, now())
        self._act()


class NodeShell:
    """A node's connection to its coordinator. `profiles` are by service, and must include the default.

    For the `enforced` services, no plan is acknowledged until `confirm` shows that the proxy has it.
    `remember` stores the `hold_seconds` for the next start; it runs on a thread, and may raise FogwardError.
    """

    def __init__(
        self,
        context: "zmq.Context[zmq.Socket[bytes]]",
        profiles: Mapping[str, Profile],
        uplink: Uplink,
        on_routes: Callable[[str, Routes], None] = lambda service, routes: None,
        remember: Callable[[float], None] | None = None,
        hold_seconds: float = 0.0,
        enforced: Container[str] = (),
    ) -> None:
        self._recalled, self._on_routes = hold_seconds if remember else None, on_routes
        self.services: dict[str, ServiceShell] = {}
        for name in sorted(profiles, key=DEFAULT.__ne__):  # a coordinator meets a node by its default service
            # Each has a session of its own, so no two services share a key or a mask in a sealed solve.
            session = secrets.randbits(53) | 1 << 52
            machine = NodeMachine(
                profiles[name], uplink.keys, session, now(), self._recalled, name in enforced
            )
            self.services[name] = ServiceShell(machine, self._act)
        self._default, self.unsent = self.services[DEFAULT].machine, 0
        self._default.of_site = [service.machine for service in self.services.values()]
        self.on_neighbours: Callable[[bytes], None] = lambda data: None  # the answer to `announce`
        self._context = context
        self._writer = Writer[float](partial(off_loop, remember or _forget), self._stored, _WITHOUT_STORE)
        self._timer = Timer(self._ring)
        self._connections = Connections(context, uplink, self._receive, self._greet)
        self._timer.set(now())

    @property
    def contact(self) -> Contact | None:
        return self._connections.contact

    @property
    def store_trouble(self) -> str | None:
        """Why the state file cannot be written, if it cannot."""
        return self._writer.trouble

    def report(self, report: Report) -> None:
        """Have the default service's heartbeats carry the whole site's `report`."""
        self._default.report = report

    def announce(self, data: bytes) -> None:
        self._connections.send_to_all(data)

    def redial(self, uplink: Uplink) -> None:
        self._connections.close()
        self._connections = Connections(self._context, uplink, self._receive, self._greet)

    def close(self) -> None:
        """Stop forwarding, and tell the coordinator so."""
        for service in self.services.values():
            service.machine.leave(now())
        self._act()
        self._timer.cancel()
        self._writer.close()
        self._connections.close(linger_ms=500)

    def _greet(self) -> None:
        for service in self.services.values():
            service.machine.greet(now())
        self._act()

    def _receive(self, data: bytes) -> None:
        if is_joining(data):
            self.on_neighbours(data)
            return
        name, data = addressed(data)
        machine = self.services[name].machine if name in self.services else self._default
        before = machine.lease
        machine.receive(data, now())
        if machine.lease is not before or before is None:
            self._connections.follow_speaker()
        self._act()

    def _stored(self, hold_seconds: float) -> None:
        for service in self.services.values():
            if service.hold_seconds is not None and service.hold_seconds <= hold_seconds:
                service.machine.remembered(service.hold_seconds, now())
        self._act()

    def _ring(self) -> None:
        self._connections.renew_if_silent(self._default.silence_seconds)
        for service in self.services.values():
            service.machine.tick(now())
        self._act()

    def _act(self) -> None:
        for name, service in self.services.items():
            for effect in service.machine.drain():
                if isinstance(effect, Routes):
                    self._on_routes(name, effect)
                elif isinstance(effect, Remember):
                    service.hold_seconds = effect.hold_seconds
                    self._writer.submit(self._longest_hold())
                elif isinstance(effect, Notice):
                    getattr(log, effect.level)("%s", about_service(name, effect.text))
                else:
                    send = (
                        self._connections.send_to_all if isinstance(effect, Hello) else self._connections.send
                    )
                    self.unsent += not send(encode(effect, name))
        self._timer.set(min(service.machine.deadline for service in self.services.values()))

    def _longest_hold(self) -> float:
        """One figure is stored for all services."""
        asked = (service.hold_seconds for service in self.services.values())
        return max(self._recalled or 0.0 if seconds is None else seconds for seconds in asked)


def _forget(_hold_seconds: float) -> None:
    """The store of a node that is never restarted."""
