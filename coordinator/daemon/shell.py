"""The coordinator's state machine on a socket and a clock."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import groupby
from typing import cast

from coordinator.control.effects import Event, Published, Send
from coordinator.control.machine import CoordinatorMachine
from coordinator.control.services import Services
from coordinator.daemon.reception import POLL_SECONDS, Reception
from coordinator.solver.termination import Progress
from coordinator.store.state import State
from protocol.codec import Refused, encode
from protocol.joining import is_joining
from protocol.keys import KeyPair
from protocol.runtime.timer import Timer, now
from protocol.sockets import Listener
from protocol.sums import Summed
from protocol.transcript import TranscriptWriter

# While a step waits for many answers, they are read in batches, as none is of use before the last.
GATHER_SECONDS_PER_ANSWER = 50e-6
LEAST_GATHER_SECONDS, LONGEST_GATHER_SECONDS = 0.001, 0.02

GOODBYE_SECONDS = 0.05  # for the last words of a connection that has closed to be read

Report = State | Event | Progress | Published | Summed


class CoordinatorShell:
    """A leader's socket and timer, for the default service's `machine` and all other `services`.

    `traffic` counts messages and bytes.

    Whoever is given a State by `report` calls `stored` once it is.
    """

    def __init__(
        self,
        machine: CoordinatorMachine,
        address: str,
        keys: KeyPair,
        enrolled: Mapping[str, bytes],
        report: Callable[[Report], None],
        transcript: TranscriptWriter | None = None,
        reception: Reception | None = None,
    ) -> None:
        self.machine, self.services = machine, Services(machine, now())
        self._reception = reception
        self.traffic: Counter[str] = Counter()
        self._report, self.transcript = report, transcript
        self._loop = asyncio.get_running_loop()
        self._names = {key: name for name, key in enrolled.items()}
        self._received = self._received_bytes = 0  # in this turn
        self._strangers: set[bytes] = set()
        self._timer = Timer(self._ring)
        self._listener = Listener(address, keys, self._admits, self._receive, self._end_turn, self._hung_up)
        self.address = self._listener.address
        self.enrol(enrolled)

    def enrol(self, enrolled: Mapping[str, bytes]) -> None:
        self._names = {key: name for name, key in enrolled.items()}
        if self._reception is not None:
            self._reception.enrol(enrolled)
        self.services.enrol(enrolled, now())
        self.act()

    def stored(self, state: State) -> None:
        self.services.stored(state, now())
        self.act()

    def close(self) -> None:
        self._timer.cancel()
        self._listener.close()

    def act(self) -> None:
        """Carry out what the machine wants. Call this after any direct call to it."""
        while effects := self.services.drain():
            for kind, run in groupby(effects, type):
                if kind is Send:
                    self._send(cast(Iterator[Send], run))
                else:
                    for news in run:
                        self._report(cast(Report, news))
        self._timer.set(self.services.deadline)

    def _send(self, sends: Iterator[Send]) -> None:
        sent = size = 0
        for send in sends:
            data = encode(send.message, send.service)
            delivery = self._listener.send(send.route, data)
            if delivery == "sent":
                sent, size = sent + 1, size + len(data)
                if self.transcript is not None:
                    self.transcript.record("sent", send.name, data)
                continue
            self.traffic[delivery] += 1
            if delivery == "unreachable":
                self.services.unreachable(send.name, send.route, now())
        self.traffic.update(sent=sent, sent_bytes=size)

    def _end_turn(self) -> None:
        self.traffic.update(received=self._received, received_bytes=self._received_bytes)
        self._received = self._received_bytes = 0
        self.act()
        solve = self.machine.solve
        seconds = GATHER_SECONDS_PER_ANSWER * len(solve.waiting) if solve else 0.0
        if seconds >= LEAST_GATHER_SECONDS:
            self._listener.gather(min(seconds, LONGEST_GATHER_SECONDS))

    def _receive(self, key: bytes, route: bytes, data: bytes) -> None:
        name = self._names.get(key)
        if self._reception is not None and is_joining(data):
            self._receive_joining(self._reception, key, route, data)
            return
        if name is None:  # revoked while it was connected
            self._turn_away(key)
            return
        self._received += 1
        self._received_bytes += len(data)
        if self.transcript is not None:
            self.transcript.record("received", name, data)
        self.services.receive(name, route, data, now())

    def _receive_joining(self, reception: Reception, key: bytes, route: bytes, data: bytes) -> None:
        reply = partial(self._listener.send, route)
        if (name := self._names.get(key)) is not None:
            try:
                reception.hear_member(name, data, reply)
            except Refused as refusal:
                self.machine.members.refuse(name, refusal, now())
        elif key in reception.invited:
            reception.hear_guest(key, data, reply)
        else:
            self._turn_away(key)

    def _hung_up(self, key: bytes) -> None:
        if key in self._names:
            self.machine.suspect(self._names[key], now() + GOODBYE_SECONDS)
            self.act()

    def _admits(self, key: bytes) -> bool:
        if not (known := self._knows(key)):
            # A token or a key that has only just been stored is read within moments, and is no stranger's.
            delay = 0.0 if self._reception is None else 2 * POLL_SECONDS
            self._loop.call_soon_threadsafe(self._loop.call_later, delay, self._note_if_unknown, key)
        return known

    def _knows(self, key: bytes) -> bool:
        return key in self._names or (self._reception is not None and key in self._reception.invited)

    def _note_if_unknown(self, key: bytes) -> None:
        if not self._knows(key):
            self._turn_away(key)

    def _turn_away(self, key: bytes) -> None:
        self.traffic["unknown_key"] += 1
        if key not in self._strangers and len(self._strangers) < 1000:
            self._strangers.add(key)
            self._report(Event("refused", None, f"refused the key {key.hex()}, which is not enrolled"))

    def _ring(self) -> None:
        if cut := self._listener.intake.take_cut():
            self.traffic["cut"] += cut
        self.services.tick(now())
        self.act()
