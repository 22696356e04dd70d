"""The simulated processes, and the disks that they store their state on."""

import math
from functools import partial


class Disk:
    """Where one daemon's state goes. As with the real `Writer`, the latest value is tried until it lands."""

    def __init__(self, network, write, on_stored):
        self._network, self._write, self._on_stored = network, write, on_stored
        self._waiting = None

    def submit(self, value):
        idle, self._waiting = self._waiting is None, value
        if idle:
            self._begin()

    def _begin(self):
        self._network.at(self._network.now + 0.002, partial(self._end, self._waiting))

    def _end(self, value):
        outcome = self._write(value)
        if outcome == "failed":
            self._network.at(self._network.now + 0.5, self._begin)
        elif outcome == "stalled":
            self._network.at(self._network.now + 0.5, partial(self._end, value))
        elif outcome == "stored" and value is not self._waiting:
            self._begin()
        elif outcome == "stored":
            self._waiting = None
            self._on_stored(value)


class Process:
    """A node's daemon. Once dead it hears nothing, but its routes count while their lease lasts."""

    def __init__(self, machine, clock_rate, clock_offset):
        self.machine, self.clock_rate, self.clock_offset = machine, clock_rate, clock_offset
        self.name, self.route = machine.profile.site.id, str(machine.session).encode()
        self.alive = True
        self.alarm = math.inf
        self.disk = None

    def clock(self, now):
        return self.clock_offset + self.clock_rate * now


class Hub:
    """A coordinator's process, for one term. `backlog` is what waits for it while it is frozen."""

    def __init__(self, machine):
        self.machine = machine
        self.alarm, self.term_ends = math.inf, math.inf
        self.backlog = self.disk = None
