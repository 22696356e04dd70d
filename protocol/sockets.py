"""CurveZMQ sockets on an asyncio loop. Each rule here answers a way in which ZeroMQ surprises.

Reads are raw and non-blocking, straight from the socket's descriptor, so there is no pending receive
to cancel. Sends never block. ZeroMQ's own heartbeats are not used.
"""

import asyncio
import errno
import struct
from collections.abc import Callable
from typing import Literal

import zmq
import zmq.backend
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

from protocol.codec import MAX_MESSAGE_BYTES
from protocol.errors import FogwardError, InputError
from protocol.intake import CHECK_SECONDS, Intake
from protocol.keys import KeyPair
from protocol.runtime.settings import split_address

# Past this ZeroMQ cuts the connection without a word. Up to it, an oversized message is counted.
MAX_FRAME_BYTES = 2 * MAX_MESSAGE_BYTES
QUEUED_MESSAGES = 64  # for each peer and direction
HANDSHAKE_MS = 10_000
GREETING_SECONDS = 5.0
READS_PER_TURN = 256  # then timers and the HTTP server get a turn

Delivery = Literal["sent", "full", "unreachable"]
Contact = Literal["connected", "no_server", "key_not_enrolled", "wrong_server_key", "hung_up", "disconnected"]

# Plain numbers, and the methods under pyzmq's conveniences: its enums and checks cost more than the calls.
_NOBLOCK, _MORE, _SOURCE = int(zmq.NOBLOCK), int(zmq.NOBLOCK | zmq.SNDMORE), int(zmq.SRCFD)
_send, _receive, _property = zmq.backend.Socket.send, zmq.backend.Socket.recv, zmq.backend.Frame.get
_EVENT = struct.Struct("=HI")  # what a monitor reports: its kind, and a descriptor or error


def tcp_endpoint(number: str, port: int) -> str:
    return f"tcp://[{number}]:{port}" if ":" in number else f"tcp://{number}:{port}"


class _Reader:
    """Hands `read` the first frame of each message that a socket has, and then calls `after`.

    The socket's descriptor signals edges, which a send can swallow; so call `look_again` after one.
    """

    def __init__(
        self,
        socket: "zmq.Socket[bytes]",
        read: Callable[[bytes], None],
        after: Callable[[], None] = lambda: None,
    ) -> None:
        self._socket, self._read, self._after = socket, read, after
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._due = False
        self._nap: asyncio.TimerHandle | None = None
        self._loop.add_reader(self._descriptor, self._drain)
        self.look_again()

    def look_again(self) -> None:
        if not self._due:
            self._due = True
            self._loop.call_soon(self._drain)

    def nap(self, seconds: float) -> None:
        if self._nap is None:
            self._loop.remove_reader(self._descriptor)
            self._nap = self._loop.call_later(seconds, self._wake)

    def close(self, linger_ms: int = 0) -> None:
        if self._nap is not None:
            self._nap.cancel()
        self._loop.remove_reader(self._descriptor)
        self._socket.close(linger_ms)

    def _wake(self) -> None:
        self._nap = None
        self._loop.add_reader(self._descriptor, self._drain)
        self._drain()

    def _drain(self) -> None:
        self._due = True
        emptied = self._read_some()
        self._due = False
        if not self._socket.closed:
            self._after()
        if not emptied:
            self.look_again()

    def _read_some(self) -> bool:
        """Reading until that fails is cheaper than asking first, which takes a system call each time."""
        for _ in range(READS_PER_TURN):
            try:
                first = _receive(self._socket, _NOBLOCK)
            except zmq.ZMQError as error:
                if error.errno in (errno.EAGAIN, errno.ENOTSOCK):
                    return True
                raise
            self._read(first)
        return False


class _Monitor:
    """Hands `on_event` the kind and value of each of a socket's `events`."""

    def __init__(
        self, socket: "zmq.Socket[bytes]", events: int, on_event: Callable[[int, int], None]
    ) -> None:
        self._socket, self._on_event = socket, on_event
        address = f"inproc://monitor-{id(self)}-{socket.fileno()}"
        socket.monitor(address, events)
        self._pair = socket.context.socket(zmq.PAIR)
        self._pair.rcvhwm = 0  # a full queue would stop ZeroMQ's own thread
        self._pair.connect(address)
        self._reader = _Reader(self._pair, self._read)

    def close(self) -> None:
        self._socket.disable_monitor()
        self._reader.close()

    def _read(self, event: bytes) -> None:
        self._pair.recv(_NOBLOCK)  # the address
        self._on_event(*_EVENT.unpack(event))


def _secured(
    context: "zmq.Context[zmq.Socket[bytes]]", kind: int, keys: KeyPair, address: str
) -> "zmq.Socket[bytes]":
    socket = context.socket(kind)
    socket.linger, socket.maxmsgsize, socket.hwm = 0, MAX_FRAME_BYTES, QUEUED_MESSAGES
    socket.handshake_ivl = HANDSHAKE_MS
    socket.ipv6 = "[" in address
    socket.curve_publickey, socket.curve_secretkey = keys.public, keys.secret
    return socket


class _Gatekeeper(ThreadAuthenticator):
    """Labels each connection with its key, so that every message says who really sent it."""

    def curve_user_id(self, client_public_key: bytes) -> str:
        return client_public_key.hex()


class Listener:
    """The coordinator's ROUTER. `on_message` gets the sender's public key, its route and the frame.

    `on_turn` follows each batch of messages. `on_hang_up` gets the key of a connection that has closed,
    and is only a hint. `admits` is called on another thread, once for each handshake.
    """

    def __init__(
        self,
        address: str,
        keys: KeyPair,
        admits: Callable[[bytes], bool],
        on_message: Callable[[bytes, bytes, bytes], None],
        on_turn: Callable[[], None] = lambda: None,
        on_hang_up: Callable[[bytes], None] = lambda key: None,
    ) -> None:
        self._admits, self._on_message, self._on_hang_up = admits, on_message, on_hang_up
        self._keys: dict[int, bytes] = {}  # of each connection that has been heard, by descriptor
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        # With no authenticator running, CURVE admits any client.
        self._gatekeeper = _Gatekeeper(self._context)
        self._gatekeeper.configure_curve_callback(credentials_provider=self)
        self._gatekeeper.start()
        self._socket = _secured(self._context, zmq.ROUTER, keys, address)
        self._socket.curve_server = self._socket.router_mandatory = self._socket.router_handover = True
        self._socket.backlog = 4096
        self._reader = _Reader(self._socket, self._read, on_turn)
        self._monitor = _Monitor(self._socket, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED, self._note)
        self._check = asyncio.get_running_loop().call_later(CHECK_SECONDS, self._check_intake)
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise FogwardError(
                f"cannot listen on {address}: {error.strerror}; choose another address"
            ) from None
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self.intake = Intake(split_address(self.address)[1], 2 * MAX_FRAME_BYTES)

    def callback(self, _domain: str, key: bytes) -> bool:
        return self._admits(z85.decode(key))

    def send(self, route: bytes, data: bytes) -> Delivery:
        self._reader.look_again()
        try:
            _send(self._socket, route, _MORE)
        except zmq.ZMQError as error:
            if error.errno not in (errno.EHOSTUNREACH, errno.EAGAIN):
                raise
            return "full" if error.errno == errno.EAGAIN else "unreachable"
        _send(self._socket, data, _NOBLOCK)
        return "sent"

    def gather(self, seconds: float) -> None:
        """Let messages pile up for a moment. Waking for each costs several times more than reading it."""
        self._reader.nap(seconds)

    def close(self) -> None:
        self._check.cancel()
        self._monitor.close()
        self._reader.close()
        self._gatekeeper.stop()
        self._context.term()

    def _read(self, route: bytes) -> None:
        frame = _receive(self._socket, _NOBLOCK, False)
        data, descriptor = frame.bytes, _property(frame, _SOURCE)
        key = self._keys[descriptor] = bytes.fromhex(str(_property(frame, "User-Id")))
        self.intake.delivered(descriptor, len(data))
        while frame.more:  # none of ours; it is passed on as an empty message, to be counted
            data, frame = b"", self._socket.recv(_NOBLOCK, False)
            self.intake.delivered(descriptor, len(frame))
        self._on_message(key, route, data)

    def _note(self, event: int, descriptor: int) -> None:
        if event == zmq.EVENT_ACCEPTED:
            self.intake.opened(descriptor)
            return
        self.intake.closed(descriptor)
        if (key := self._keys.pop(descriptor, None)) is not None:
            self._on_hang_up(key)

    def _check_intake(self) -> None:
        self._check = asyncio.get_running_loop().call_later(CHECK_SECONDS, self._check_intake)
        self.intake.check()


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
        self._address, self._on_contact = address, on_contact
        self._probe: asyncio.Task[None] | None = None
        self._greetings = 0  # probes in a row that a ZeroMQ server has answered
        self._state: Contact | None = None
        self._socket = socket = _secured(context, zmq.DEALER, keys, address)
        socket.curve_serverkey = server_key
        socket.reconnect_ivl, socket.reconnect_ivl_max = 100, 1000
        self._monitor = _Monitor(socket, self._WATCHED, self._note)
        self._reader = _Reader(socket, on_message)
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
        if self._probe is not None:
            self._probe.cancel()
        self._monitor.close()
        self._reader.close(linger_ms)

    def _note(self, event: int, _value: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._greetings = 0
            self._report("connected")
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._report("key_not_enrolled")
        elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            self._report("wrong_server_key")
        elif event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
            if self._probe is None or self._probe.done():
                self._probe = asyncio.create_task(self._explain_hang_up())
        elif self._state == "connected":
            self._report("disconnected")
        elif self._state is None and event == zmq.EVENT_CONNECT_RETRIED and self._probe is None:
            self._report("no_server")

    async def _explain_hang_up(self) -> None:
        """A server with another key just hangs up, as does a forwarder with nothing behind it.

        Only the first sends ZeroMQ's greeting. It must do so twice, as it may have only just started.
        """
        self._greetings = self._greetings + 1 if await _greets(self._address) else 0
        if self._state != "connected" and self._greetings != 1:
            self._report("wrong_server_key" if self._greetings else "hung_up")

    def _report(self, state: Contact) -> None:
        if state != self._state:
            self._state = state
            self._on_contact(state)


async def _greets(address: str) -> bool:
    try:
        async with asyncio.timeout(GREETING_SECONDS):
            reader, writer = await asyncio.open_connection(*split_address(address.removeprefix("tcp://")))
            try:
                return await reader.read(1) == b"\xff"
            finally:
                writer.close()
    except OSError:
        return False
