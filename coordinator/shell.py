"""The coordinator's state machine on a socket and a clock."""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping

from coordinator.effects import Event, Published, Send
from coordinator.machine import CoordinatorMachine
from coordinator.state import State
from coordinator.supervisor import Progress
from protocol.alarm import Alarm, now
from protocol.codec import encode
from protocol.keys import KeyPair
from protocol.sockets import Listener
from protocol.transcript import TranscriptWriter

Report = State | Event | Progress | Published


class CoordinatorShell:
    """`report` must have stored a State by the time it returns. `traffic` counts messages and bytes."""

    def __init__(
        self,
        machine: CoordinatorMachine,
        address: str,
        keys: KeyPair,
        enrolled: Mapping[str, bytes],
        report: Callable[[Report], None],
        transcript: TranscriptWriter | None = None,
    ) -> None:
        self.machine = machine
        self.traffic: Counter[str] = Counter()
        self._report, self.transcript = report, transcript
        self._loop = asyncio.get_running_loop()
        self._names = {key: name for name, key in enrolled.items()}
        self._strangers: set[bytes] = set()
        self._alarm = Alarm(self._ring)
        self._listener = Listener(address, keys, self._admits, self._receive)
        self.address = self._listener.address
        self.enrol(enrolled)

    def enrol(self, enrolled: Mapping[str, bytes]) -> None:
        self._names = {key: name for name, key in enrolled.items()}
        self.machine.enrol(enrolled, now())
        self.act()

    def close(self) -> None:
        self._alarm.cancel()
        self._listener.close()

    def act(self) -> None:
        """Carry out what the machine wants. Call this after any direct call to it."""
        while effects := self.machine.drain():
            for effect in effects:
                if isinstance(effect, Send):
                    self._send(effect)
                else:
                    self._report(effect)
        self._alarm.set(self.machine.deadline)

    def _send(self, send: Send) -> None:
        data = encode(send.message)
        delivery = self._listener.send(send.route, data)
        self.traffic[delivery] += 1
        if delivery == "sent":
            self.traffic["sent_bytes"] += len(data)
            if self.transcript is not None:
                self.transcript.record("sent", send.name, data)
        elif delivery == "unreachable":
            self.machine.unreachable(send.name, send.route, now())

    def _receive(self, key: bytes, route: bytes, data: bytes) -> None:
        name = self._names.get(key)
        if name is None:  # revoked while it was connected
            self._turn_away(key)
            return
        self.traffic["received"] += 1
        self.traffic["received_bytes"] += len(data)
        if self.transcript is not None:
            self.transcript.record("received", name, data)
        self.machine.receive(name, route, data, now())
        self.act()

    def _admits(self, key: bytes) -> bool:
        if key not in self._names:
            self._loop.call_soon_threadsafe(self._turn_away, key)
        return key in self._names

    def _turn_away(self, key: bytes) -> None:
        self.traffic["unknown_key"] += 1
        if key not in self._strangers and len(self._strangers) < 1000:
            self._strangers.add(key)
            self._report(Event("refused", None, f"refused the key {key.hex()}, which is not enrolled"))

    def _ring(self) -> None:
        self.machine.tick(now())
        self.act()
