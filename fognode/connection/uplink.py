"""A node's connections: one to each address of each coordinator, of which only the leader answers."""

import asyncio
import ipaddress
import logging
import socket
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import zmq

from fognode.config.configuration import Configuration
from protocol.keys import KeyPair
from protocol.runtime.settings import split_address
from protocol.runtime.tasks import off_loop
from protocol.runtime.timer import now
from protocol.sockets import Contact, Dialler, tcp_endpoint

log = logging.getLogger("fognode")

LOOKUP_SECONDS = 2.0  # between look-ups of a name, while no coordinator is heard
ADDRESSES_OF_A_NAME = 8
LONGEST_PATIENCE = 4  # times the usual, for a handshake over a very long link

# From the best state to the worst. The node's own is the best of its connections'.
_MESSAGES: dict[Contact, tuple[int, str]] = {
    "connected": (logging.INFO, "connected to the coordinator at {address}"),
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
    "disconnected": (logging.WARNING, "the connection to the coordinator at {address} closed; trying again"),
    "hung_up": (
        logging.WARNING,
        "{address} takes the connection, but no coordinator speaks on it, as when a load balancer's "
        "coordinator is down; trying again",
    ),
    "no_server": (logging.WARNING, "no coordinator answers at {address}; trying again"),
}


@dataclass(frozen=True)
class Uplink:
    """How a node reaches its coordinator. `address` is tcp://host:port, as are those of its `replicas`."""

    address: str
    coordinator_key: bytes
    keys: KeyPair
    replicas: tuple[str, ...] = ()


def uplink_of(config: Configuration) -> Uplink:
    first, *others = (f"tcp://{address}" for address in config.node.coordinators)
    keys = KeyPair.read(config.path.parent / config.node.secret_key_file)
    return Uplink(first, bytes.fromhex(config.node.coordinator_key), keys, tuple(others))


class Connections:
    """The diallers of one uplink. A hello goes to all of them, and the rest to the one that leads."""

    def __init__(
        self,
        context: "zmq.Context[zmq.Socket[bytes]]",
        uplink: Uplink,
        on_message: Callable[[bytes], None],
        on_connected: Callable[[], None],
    ) -> None:
        self.contact: Contact | None = None
        self._context, self._uplink = context, uplink
        self._on_message, self._on_connected = on_message, on_connected
        self._diallers: dict[str, Dialler] = {}
        self._contacts: dict[str, Contact] = {}
        self._speaker = self._leader = ""
        self._heard_at, self._patience = now(), 1
        self._lookups: list[asyncio.Task[None]] = []
        for address in dict.fromkeys((uplink.address, *uplink.replicas)):
            host, port = split_address(address.removeprefix("tcp://"))
            if _is_number(host):
                self._dial(address)
            else:
                self._lookups.append(asyncio.create_task(self._follow_name(host, port)))

    def follow_speaker(self) -> None:
        """Take the sender of the message that was just received for the leader."""
        self._leader = self._speaker

    def send(self, data: bytes) -> bool:
        """To the leader. Says whether the message was queued."""
        return self._leader in self._diallers and self._diallers[self._leader].send(data)

    def send_to_all(self, data: bytes) -> bool:
        return sum(dialler.send(data) for dialler in self._diallers.values()) > 0

    def renew_if_silent(self, seconds: float) -> None:
        """A half-open connection can outlive TCP's keepalive, and a refused one may never try again."""
        refused = self.contact in ("key_not_enrolled", "wrong_server_key")
        if now() - self._heard_at > (seconds / 3 if refused else seconds * self._patience):
            self._heard_at, self._patience = now(), min(2 * self._patience, LONGEST_PATIENCE)
            for endpoint, dialler in list(self._diallers.items()):
                dialler.close()
                self._dial(endpoint)
                if self._contacts.get(endpoint) == "connected":
                    self._note(endpoint, "disconnected")

    def close(self, linger_ms: int = 0) -> None:
        for lookup in self._lookups:
            lookup.cancel()
        for endpoint, dialler in self._diallers.items():
            dialler.close(linger_ms if self._contacts.get(endpoint) == "connected" else 0)

    def _dial(self, endpoint: str) -> None:
        keys, server_key = self._uplink.keys, self._uplink.coordinator_key
        receive, note = partial(self._receive, endpoint), partial(self._note, endpoint)
        self._diallers[endpoint] = Dialler(self._context, endpoint, keys, server_key, receive, note)

    async def _follow_name(self, host: str, port: int) -> None:
        """ZeroMQ would try only one of a name's addresses, and of only one family."""
        dialled: set[str] = set()
        failed = False
        while True:
            try:
                found = await off_loop(socket.getaddrinfo, host, port, 0, socket.SOCK_STREAM)
            except (OSError, UnicodeError) as error:
                if not failed:
                    log.warning("no coordinator answers at %s:%d: %s; trying again", host, port, error)
                failed = True
            else:
                current = {tcp_endpoint(str(entry[4][0]), port) for entry in found[:ADDRESSES_OF_A_NAME]}
                # A resolver may give only some of the addresses each time.
                current |= {endpoint for endpoint in dialled if self._contacts.get(endpoint) == "connected"}
                for endpoint in (dialled - current) & self._diallers.keys():
                    self._diallers.pop(endpoint).close()
                    self._contacts.pop(endpoint, None)
                for endpoint in sorted(current - self._diallers.keys()):
                    self._dial(endpoint)
                dialled, failed = current, False
            await asyncio.sleep(LOOKUP_SECONDS)
            while self.contact == "connected" and now() - self._heard_at < 2 * LOOKUP_SECONDS:  # noqa: ASYNC110
                await asyncio.sleep(LOOKUP_SECONDS)

    def _receive(self, endpoint: str, data: bytes) -> None:
        self._speaker, self._heard_at, self._patience = endpoint, now(), 1
        self._on_message(data)

    def _note(self, endpoint: str, contact: Contact) -> None:
        """Log what changes the node's own state. A standby that does not listen is no news."""
        is_new = contact != self._contacts.get(endpoint)
        self._contacts[endpoint] = contact
        best = min(self._contacts.values(), key=list(_MESSAGES).index)
        if best == "no_server" and len(self._contacts) < len(self._diallers):
            return
        level, text = _MESSAGES[contact]
        if is_new and (level != logging.WARNING or best == contact != self.contact):
            address = ", ".join(self._diallers) if contact == "no_server" else endpoint
            log.log(level, text.format(address=address, key=self._uplink.keys.public.hex()))
        self.contact = best
        if contact == "connected":
            self._heard_at, self._patience = now(), 1
            self._on_connected()


def _is_number(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
