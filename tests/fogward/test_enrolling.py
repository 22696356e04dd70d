"""Asking to join, of a coordinator that is only just starting."""

import asyncio
from contextlib import closing

from fogward.provisioning import asking
from protocol.joining import Join, Verdict, decode, encode
from protocol.keys import KeyPair
from protocol.sockets import Listener
from tests.daemons import free_port


async def test_a_leader_that_starts_late_is_given_time_to_read_its_tokens(monkeypatch):
    monkeypatch.setattr(asking, "ASK_SECONDS", 0.05)
    monkeypatch.setattr(asking, "REFUSED_SECONDS", 1.5)
    keys, address, handshakes, heard = KeyPair.generate(), f"127.0.0.1:{free_port()}", [], []
    request = Join(name="new", key=KeyPair.generate().public)

    def admits_from_the_second(key):
        handshakes.append(key)
        return len(handshakes) > 1

    def answer(key, route, data):
        heard.append(decode(data, Join))
        leader.send(route, encode(Verdict()))

    joining = asyncio.create_task(asking.ask_coordinator([address], keys.public, KeyPair.generate(), request))
    await asyncio.wait([joining], timeout=asking.REFUSED_SECONDS)  # which the election takes
    with closing(leader := Listener(f"tcp://{address}", keys, admits_from_the_second, answer)):
        await joining
    assert heard[0] == request
