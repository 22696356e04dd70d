"""The node's state machine on a socket and a clock."""

import logging
import secrets
from collections.abc import Callable
from dataclasses import dataclass

import zmq

from fognode.machine import NodeMachine, Notice, Remember
from fognode.profile import Profile
from fognode.routes import Routes
from protocol.alarm import Alarm, now
from protocol.codec import encode
from protocol.keys import KeyPair
from protocol.sockets import Contact, Dialler

log = logging.getLogger("fognode")

_CONTACT_NEWS: dict[Contact, tuple[int, str]] = {
    "connected": (logging.INFO, "connected to the coordinator at {address}"),
    "disconnected": (logging.WARNING, "the connection to the coordinator at {address} closed; trying again"),
    "no_server": (logging.WARNING, "no coordinator answers at {address}; trying again"),
    "key_not_enrolled": (
        logging.ERROR,
        "wrong key: the coordinator at {address} is running, but has not enrolled this node's key {key}; "
        "add it with `fogward enrol`",
    ),
    "wrong_server_key": (
        logging.ERROR,
        "wrong key: {address} answers, but not to the coordinator's public key as this node has it; "
        "check coordinator_key, and that the address is the coordinator's",
    ),
}


@dataclass(frozen=True)
class Uplink:
    """How a node reaches its coordinator."""

    address: str
    coordinator_key: bytes
    keys: KeyPair


class NodeShell:
    def __init__(
        self,
        context: "zmq.Context[zmq.Socket[bytes]]",
        profile: Profile,
        uplink: Uplink,
        on_routes: Callable[[Routes], None],
        remember: Callable[[float], None] = lambda seconds: None,
        hold_seconds: float = 0.0,
    ) -> None:
        self.machine = NodeMachine(profile, uplink.keys, secrets.randbits(53) | 1 << 52, now(), hold_seconds)
        self.contact: Contact | None = None
        self.unsent = 0
        self._context, self._uplink = context, uplink
        self._on_routes, self._remember = on_routes, remember
        self._alarm = Alarm(self._ring)
        self._dial()
        self._alarm.set(now())

    def update(self, profile: Profile) -> None:
        self.machine.update(profile, now())
        self._act()

    def set_available(self, available: bool) -> None:
        self.machine.set_available(available, now())
        self._act()

    def redial(self, uplink: Uplink) -> None:
        self._uplink = uplink
        self._dialler.close()
        self._dial()

    def close(self) -> None:
        """Stop forwarding, and tell the coordinator so."""
        self.machine.leave()
        self._act()
        self._alarm.cancel()
        self._dialler.close(linger_ms=500 if self.contact == "connected" else 0)

    def _dial(self) -> None:
        uplink = self._uplink
        self._heard_at = now()
        self._dialler = Dialler(
            self._context,
            uplink.address,
            uplink.keys,
            uplink.coordinator_key,
            self._receive,
            self._note_contact,
        )

    def _note_contact(self, contact: Contact) -> None:
        if contact != self.contact:
            level, text = _CONTACT_NEWS[contact]
            log.log(level, text.format(address=self._uplink.address, key=self._uplink.keys.public.hex()))
        self.contact = contact
        if contact == "connected":
            self._heard_at = now()
            self.machine.greet(now())
            self._act()

    def _receive(self, data: bytes) -> None:
        self._heard_at = now()
        self.machine.receive(data, self._heard_at)
        self._act()

    def _ring(self) -> None:
        # A half-open connection can outlive TCP's keepalive, and a refused one may never try again.
        refused = self.contact in ("key_not_enrolled", "wrong_server_key")
        if now() - self._heard_at > self.machine.silence_seconds / (3 if refused else 1):
            self.redial(self._uplink)
        self.machine.tick(now())
        self._act()

    def _act(self) -> None:
        for effect in self.machine.drain():
            if isinstance(effect, Routes):
                self._on_routes(effect)
            elif isinstance(effect, Remember):
                self._remember(effect.hold_seconds)
            elif isinstance(effect, Notice):
                getattr(log, effect.level)("%s", effect.text)
            elif not self._dialler.send(encode(effect)):
                self.unsent += 1
        self._alarm.set(self.machine.deadline)
