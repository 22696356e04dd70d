"""CurveZMQ sockets on an asyncio loop. Each rule here answers a way in which ZeroMQ surprises.

Reads are raw and non-blocking, straight from the socket's descriptor, so there is no pending receive
to cancel. Sends never block. ZeroMQ's own heartbeats are not used.
"""

import asyncio
import errno
from collections.abc import Callable
from typing import Literal

import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85
from zmq.utils.monitor import parse_monitor_message

from protocol.codec import MAX_MESSAGE_BYTES
from protocol.errors import FogwardError, InputError
from protocol.keys import KeyPair

# Past this ZeroMQ cuts the connection without a word. Up to it, an oversized message is counted.
MAX_FRAME_BYTES = 2 * MAX_MESSAGE_BYTES
QUEUED_MESSAGES = 64  # for each peer and direction
READS_PER_TURN = 256  # then timers and the HTTP server get a turn

Delivery = Literal["sent", "full", "unreachable"]
Contact = Literal["connected", "no_server", "key_not_enrolled", "wrong_server_key", "disconnected"]

_EVENTS, _POLLIN, _NOBLOCK = zmq.EVENTS, int(zmq.POLLIN), int(zmq.NOBLOCK)


class _Reader:
    """Calls `read` while the socket has messages. Its descriptor signals edges, which a send can swallow."""

    def __init__(self, socket: "zmq.Socket[bytes]", read: Callable[[], None]) -> None:
        self._socket, self._read = socket, read
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._due = False
        self._loop.add_reader(self._descriptor, self._drain)
        self.look_again()

    def look_again(self) -> None:
        if not self._due:
            self._due = True
            self._loop.call_soon(self._drain)

    def close(self, linger_ms: int = 0) -> None:
        self._loop.remove_reader(self._descriptor)
        self._socket.close(linger_ms)

    def _drain(self) -> None:
        self._due = True
        try:
            for _ in range(READS_PER_TURN):
                if self._socket.closed or not self._socket.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
                    return
                self._read()
        finally:
            self._due = False
        self.look_again()


def _secured(
    context: "zmq.Context[zmq.Socket[bytes]]", kind: int, keys: KeyPair, address: str
) -> "zmq.Socket[bytes]":
    socket = context.socket(kind)
    socket.linger, socket.maxmsgsize, socket.hwm = 0, MAX_FRAME_BYTES, QUEUED_MESSAGES
    socket.ipv6 = "[" in address
    socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
    return socket


class _Gatekeeper(ThreadAuthenticator):
    """Labels each connection with its key, so that every message says who really sent it."""

    def curve_user_id(self, client_public_key: bytes) -> str:
        return client_public_key.hex()


class Listener:
    """The coordinator's ROUTER. `on_message` gets the sender's public key, its route and the frame.

    `admits` is called on another thread, once for each handshake.
    """

    def __init__(
        self,
        address: str,
        keys: KeyPair,
        admits: Callable[[bytes], bool],
        on_message: Callable[[bytes, bytes, bytes], None],
    ) -> None:
        self._admits, self._on_message = admits, on_message
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        # With no authenticator running, CURVE admits any client.
        self._gatekeeper = _Gatekeeper(self._context)
        self._gatekeeper.configure_curve_callback(credentials_provider=self)
        self._gatekeeper.start()
        self._socket = _secured(self._context, zmq.ROUTER, keys, address)
        self._socket.curve_server = self._socket.router_mandatory = self._socket.router_handover = True
        self._socket.backlog = 4096
        self._reader = _Reader(self._socket, self._read)
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise FogwardError(
                f"cannot listen on {address}: {error.strerror}; choose another address"
            ) from None
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def callback(self, _domain: str, key: bytes) -> bool:
        return self._admits(z85.decode(key))

    def send(self, route: bytes, data: bytes) -> Delivery:
        self._reader.look_again()
        try:
            self._socket.send(route, _NOBLOCK | int(zmq.SNDMORE))
        except zmq.ZMQError as error:
            if error.errno not in (errno.EHOSTUNREACH, errno.EAGAIN):
                raise
            return "full" if error.errno == errno.EAGAIN else "unreachable"
        self._socket.send(data, _NOBLOCK)
        return "sent"

    def close(self) -> None:
        self._reader.close()
        self._gatekeeper.stop()
        self._context.term()

    def _read(self) -> None:
        route = self._socket.recv(_NOBLOCK)
        frame = last = self._socket.recv(_NOBLOCK, copy=False)
        while last.more:
            last = self._socket.recv(_NOBLOCK, copy=False)
        # A message of several frames is none of ours, and is passed on as an empty one to be counted.
        self._on_message(
            bytes.fromhex(str(frame.get("User-Id"))), route, frame.bytes if frame is last else b""
        )


class Dialler:
    """A node's DEALER. Each connection has a fresh routing id, and `on_contact` says how it fares."""

    _WATCHED = (
        zmq.EVENT_HANDSHAKE_SUCCEEDED
        | zmq.EVENT_HANDSHAKE_FAILED_AUTH
        | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
        | zmq.EVENT_CONNECT_RETRIED
        | zmq.EVENT_DISCONNECTED
    )

    def __init__(
        self,
        context: "zmq.Context[zmq.Socket[bytes]]",
        address: str,
        keys: KeyPair,
        server_key: bytes,
        on_message: Callable[[bytes], None],
        on_contact: Callable[[Contact], None],
    ) -> None:
        self._on_contact = on_contact
        self._state: Contact | None = None
        self._socket = socket = _secured(context, zmq.DEALER, keys, address)
        socket.curve_serverkey = server_key
        socket.reconnect_ivl, socket.reconnect_ivl_max = 100, 1000
        self._monitor = socket.get_monitor_socket(
            self._WATCHED, f"inproc://monitor-{id(self)}-{socket.fileno()}"
        )
        self._monitor_reader = _Reader(self._monitor, self._read_event)
        self._reader = _Reader(socket, lambda: on_message(socket.recv(_NOBLOCK)))
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot dial {address}: {error.strerror}; give host:port") from None

    def send(self, data: bytes) -> bool:
        """Whether the message was queued. With no connection it is dropped, as it would arrive stale."""
        if self._state != "connected":
            return False
        self._reader.look_again()
        try:
            self._socket.send(data, _NOBLOCK)
        except zmq.Again:
            return False
        return True

    def close(self, linger_ms: int = 0) -> None:
        self._socket.disable_monitor()
        self._monitor_reader.close()
        self._reader.close(linger_ms)

    def _read_event(self) -> None:
        event = parse_monitor_message(self._monitor.recv_multipart(_NOBLOCK))["event"]
        state: Contact
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            state = "connected"
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            state = "key_not_enrolled"
        elif event in (zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL):
            state = "wrong_server_key"  # a CURVE server that cannot read our first message just hangs up
        elif self._state == "connected":
            state = "disconnected"
        elif self._state is None and event == zmq.EVENT_CONNECT_RETRIED:
            state = "no_server"
        else:
            return
        if state != self._state:
            self._state = state
            self._on_contact(state)
