"""A bound on the memory that the coordinator's connections can take up inside ZeroMQ.

ZeroMQ limits the size of a frame, and no more. It buffers one of that size from a peer that has shown
no key, and any number of them for a message that a peer never ends. It does not say how much it holds,
but Linux says how much each connection has received, and it holds what it has not delivered.
"""

import contextlib
import mmap
import socket
import struct
from pathlib import Path

CHECK_SECONDS = 0.1
KEYLESS_BYTES = 4096  # a whole handshake takes under 1,000
GROWTH_BYTES = 4 * 2**20  # of the process, after which every connection is checked

_FRAME_OVERHEAD = 42  # CURVE's box and ZMTP's header
# A CURVE server has sent 234 bytes before it knows the peer's key. Then it sends READY, 67 more, or ERROR.
_SENT_ONCE_ADMITTED = 280
_TCP_INFO = struct.Struct("120xQQ")  # tcpi_bytes_acked and tcpi_bytes_received
_STATM = Path("/proc/self/statm")


class Intake:
    """The listener's connections, by descriptor. `check` cuts those that make ZeroMQ hold too much."""

    def __init__(self, port: int, member_bytes: int) -> None:
        self._cut = 0
        self._port, self._member_bytes = port, member_bytes
        self._delivered: dict[int, int] = {}
        self._unproven: set[int] = set()
        self._least_resident = 0

    def opened(self, descriptor: int) -> None:
        self._delivered[descriptor] = 0
        self._unproven.add(descriptor)

    def closed(self, descriptor: int) -> None:
        self._delivered.pop(descriptor, None)
        self._unproven.discard(descriptor)

    def delivered(self, descriptor: int, size: int) -> None:
        if descriptor in self._delivered:
            self._delivered[descriptor] += size + _FRAME_OVERHEAD

    def take_cut(self) -> int:
        """How many connections were cut since this was last called."""
        cut, self._cut = self._cut, 0
        return cut

    def check(self) -> None:
        if not hasattr(socket, "TCP_INFO"):
            return
        for descriptor in list(self._delivered if self._has_grown() else self._unproven):
            # ZeroMQ's thread may have closed it, and the number may be in use for something else by now.
            with contextlib.suppress(OSError, struct.error):
                self._inspect(descriptor)

    def _has_grown(self) -> bool:
        try:
            resident = int(_STATM.read_bytes().split()[1]) * mmap.PAGESIZE
        except OSError:
            return True
        grown = resident > self._least_resident + GROWTH_BYTES
        self._least_resident = resident if grown else min(resident, self._least_resident)
        return grown

    def _inspect(self, descriptor: int) -> None:
        with socket.fromfd(descriptor, socket.AF_INET6, socket.SOCK_STREAM) as connection:
            info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            if connection.getsockname()[1] != self._port:
                return
            sent, received = _TCP_INFO.unpack(info)
            admitted = sent >= _SENT_ONCE_ADMITTED
            if admitted:
                self._unproven.discard(descriptor)
            if received - self._delivered[descriptor] > (self._member_bytes if admitted else KEYLESS_BYTES):
                self._cut += 1
                self.closed(descriptor)
                connection.shutdown(socket.SHUT_RDWR)
