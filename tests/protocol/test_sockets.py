"""The ways in which ZeroMQ surprises, each over real CurveZMQ sockets on loopback."""

import asyncio
import contextlib
import socket
import subprocess
import sys

import pytest
import zmq

from protocol.codec import MAX_MESSAGE_BYTES
from protocol.intake import KEYLESS_BYTES
from protocol.keys import KeyPair
from protocol.runtime.settings import split_address
from protocol.sockets import MAX_FRAME_BYTES
from tests.daemons import free_port
from tests.protocol.wire import CLIENT, STRANGER, Wire, until


@pytest.fixture
async def wire():
    with contextlib.ExitStack() as stack:
        yield Wire(stack)


async def test_a_message_comes_with_the_key_that_sent_it_and_can_be_answered(wire):
    dialler, inbox, contacts = wire.dial()
    await until(lambda: contacts == ["connected"])
    assert dialler.send(b"question")
    await until(lambda: wire.heard)
    key, route, data = wire.heard[0]
    assert (key, data) == (CLIENT.public, b"question")
    assert wire.listener.send(route, b"answer") == "sent"
    await until(lambda: inbox == [b"answer"])


@pytest.mark.parametrize(
    ("how", "contact"),
    [
        ({"keys": STRANGER}, "key_not_enrolled"),
        ({"server_key": STRANGER.public}, "wrong_server_key"),
        ({"address": f"tcp://127.0.0.1:{free_port()}"}, "no_server"),
    ],
    ids=["unknown key", "wrong server key", "dead server"],
)
async def test_a_wrong_key_is_refused_and_told_from_a_dead_server(wire, how, contact):
    dialler, _, contacts = wire.dial(**how)
    await until(lambda: contacts)
    assert contacts == [contact]
    assert not dialler.send(b"let me in")


@pytest.mark.parametrize(
    "how",
    [{"curve": False}, {"curve_publickey": STRANGER.public, "curve_secretkey": STRANGER.secret}],
    ids=["plain", "unknown"],
)
async def test_nothing_gets_in_without_an_enrolled_key(wire, how):
    intruder = wire.raw(f"tcp://127.0.0.1:{free_port()}", **how)
    monitor = wire.stack.enter_context(intruder.get_monitor_socket(zmq.EVENT_DISCONNECTED))
    intruder.disconnect(intruder.last_endpoint.decode())
    intruder.connect(wire.listener.address)
    with contextlib.suppress(zmq.Again):
        intruder.send(b"intruder", zmq.NOBLOCK)
    await until(lambda: monitor.poll(0))
    wire.raw().send(b"member")
    await until(lambda: wire.heard)
    assert [data for _, _, data in wire.heard] == [b"member"]


async def test_a_refused_node_keeps_trying_and_gets_in_once_enrolled(wire):
    coordinator = wire.coordinator(enrolled={"other": STRANGER.public})
    node = wire.node(coordinator.address)
    await until(lambda: node.contact == "key_not_enrolled")
    await until(lambda: coordinator.traffic["unknown_key"] > 0)
    coordinator.enrol({"hub": CLIENT.public})
    await until(lambda: node.services["default"].machine.routes.mode == "planned")


async def test_a_token_that_is_used_just_before_it_is_read_is_not_counted_as_a_stranger(wire):
    class LateReception:
        looks = 0

        @property
        def invited(self):
            self.looks += 1
            return {guest.public} if self.looks > 1 else set()

        def enrol(self, enrolled):
            pass

    guest, coordinator = KeyPair.generate(), wire.coordinator(reception=LateReception())
    _, _, contacts = wire.dial(guest, address=coordinator.address)
    await until(lambda: contacts == ["key_not_enrolled"])
    wire.dial(STRANGER, address=coordinator.address)
    await until(lambda: any(STRANGER.public.hex() in text for text in wire.told))
    assert not any(guest.public.hex() in text for text in wire.told)


async def test_a_peer_that_reconnects_with_the_same_identity_is_heard(wire):
    for count in (1, 2):
        wire.raw(routing_id=b"same").send(b"here")
        await until(lambda count=count: len(wire.heard) == count)


async def test_a_node_rebuilds_a_connection_that_has_gone_silent(wire):
    wire.node(wire.listener.address)  # which accepts, and never answers
    await until(lambda: len({route for _, route, _ in wire.heard}) == 2)


async def test_a_full_queue_or_a_closed_connection_never_blocks_and_is_reported(wire):
    deaf = wire.raw(rcvhwm=1, rcvbuf=1024)
    deaf.send(b"hello")
    await until(lambda: wire.heard)
    route = wire.heard[0][1]
    assert "full" in (wire.listener.send(route, bytes(2**16)) for _ in range(10_000))
    assert wire.listener.send(b"no such route", b"x") == "unreachable"


async def test_built_in_heartbeats_are_off_and_sizes_are_limited(wire):
    dialler, _, _ = wire.dial()
    for end in (dialler._socket, wire.listener._socket):
        assert (end.heartbeat_ivl, end.linger, end.maxmsgsize) == (0, 0, MAX_FRAME_BYTES)


async def test_a_burst_longer_than_one_turn_arrives_whole_and_in_order(wire):
    sender = wire.raw(sndhwm=0)
    sent = [str(number).encode() for number in range(3000)]
    for data in sent:
        sender.send(data)
    await until(lambda: len(wire.heard) == len(sent))
    assert [data for _, _, data in wire.heard] == sent


async def test_bad_frames_are_counted_one_by_one_and_the_listener_lives(wire):
    coordinator = wire.coordinator()
    refused, sender = coordinator.machine.members.refused, wire.raw(coordinator.address)
    sender.send(b"\xc1")
    sender.send_multipart([b"a", b"b", b"c"])
    sender.send(bytes(MAX_MESSAGE_BYTES + 1))
    await until(lambda: refused == {("hub", "malformed"): 2, ("hub", "oversized"): 1})
    sender.send(bytes(MAX_FRAME_BYTES + 1))
    node = wire.node(coordinator.address)
    await until(lambda: node.services["default"].machine.routes.mode == "planned")
    assert refused["hub", "oversized"] == 1


def test_a_process_with_unsent_messages_still_exits():
    program = f"""
import asyncio, zmq
from protocol.keys import KeyPair
from protocol.sockets import Dialler
async def main():
    context, keys = zmq.Context(), KeyPair.generate()
    dialler = Dialler(context, "tcp://127.0.0.1:{free_port()}", keys, keys.public, print, print)
    dialler._socket.send(b"for no one")
    dialler.close()
    context.term()
asyncio.run(main())
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=60, check=False).returncode == 0


async def test_a_forwarder_with_nothing_behind_it_is_not_taken_for_a_wrong_key(wire):
    async with await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1") as forwarder:
        _, _, contacts = wire.dial(address=f"tcp://127.0.0.1:{forwarder.sockets[0].getsockname()[1]}")
        await until(lambda: contacts)
    assert contacts == ["hung_up"]


@pytest.mark.parametrize("listening", ["[::1]", "127.0.0.1"])
async def test_a_name_is_dialled_at_each_of_its_addresses_of_either_family(wire, monkeypatch, listening):
    port = int(wire.coordinator(f"tcp://{listening}:*").address.rpartition(":")[2])
    found = [(0, 0, 0, "", (number, port)) for number in ("127.0.0.2", listening.strip("[]"))]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: found)
    node = wire.node(f"tcp://coordinator.invalid:{port}")
    await until(lambda: node.services["default"].machine.routes.mode == "planned")


async def test_a_connection_with_no_key_is_cut_as_soon_as_it_sends_more_than_a_handshake(wire):
    reader, writer = await asyncio.open_connection(
        *split_address(wire.listener.address.removeprefix("tcp://"))
    )
    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"CURVE".ljust(52, b"\0")
    writer.write(greeting + b"\x06" + MAX_FRAME_BYTES.to_bytes(8) + bytes(2 * KEYLESS_BYTES))
    await reader.read()
    writer.close()
    assert wire.listener.intake.take_cut() == 1


async def test_a_member_may_send_large_messages_without_end_but_not_one_without_end(wire):
    sender, frame = wire.raw(sndhwm=0), bytes(MAX_MESSAGE_BYTES)
    for count in range(1, 7):
        sender.send(frame)
        await until(lambda count=count: len(wire.heard) == count)
    wire.listener.intake.check()
    assert wire.listener.intake.take_cut() == 0
    sender.send_multipart([frame] * 40, copy=False)
    await until(lambda: wire.listener.intake.take_cut() or len(wire.heard) > 6)
    assert len(wire.heard) == 6
