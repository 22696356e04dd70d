"""Coverage-guided fuzzing of what comes off the wire. Needs the `fuzz` extra.

    python -m benchmarks.fuzz_wire [--machines] [--seconds 60] [--replay FILE]

Each input is a recipe for damaging a real message. The bytes must then decode to a whole message or be
refused. With --machines the damage is to its fields, it is delivered in a simulated solve, and neither
state machine may raise. A finding is left in a file named crash-*.
"""

import argparse
import contextlib
import struct
import sys
import warnings
from functools import cache, partial
from pathlib import Path

import atheris
import msgpack

with atheris.instrument_imports(include=["protocol", "fognode", "coordinator"]):
    from coordinator.solver.options import Options
    from protocol.codec import Refused, decode_from_coordinator, decode_from_node, encode
    from tests.faults.network import SimulatedNetwork
    from tests.networks.small import small_network

SIMULATED_SECONDS = 1.2
NUMBERS = (0, 1, 2, 255, 2**53, 0.0, 5e-324, 1e-30, 1e-9, 0.999999999999, 1e12, 1e18, 1e30, -1.0, -1e30)
NAMES = ("hub", "east", "west", "stranger")


class Tampered(SimulatedNetwork):
    """Passes the message with that number through `forge`."""

    def __init__(self, privacy, number=None, forge=None):
        super().__init__(small_network(), Options(privacy=privacy, max_rounds=3))
        self._number, self._forge, self.messages = number, forge, []
        self.start().run(SIMULATED_SECONDS)

    def check_safety(self):
        """The rule assumes an honest coordinator, and nodes that tell the truth of themselves."""

    def _send(self, name, message, deliver):
        data = encode(message)
        self.messages.append(self._forge(data) if len(self.messages) == self._number else data)
        self.at(self.now + 0.005, partial(deliver, self.messages[-1]))


@cache
def honest(privacy):
    return Tampered(privacy).messages


def with_bytes_damaged(draw, data):
    data = bytearray(data)
    while draw.remaining_bytes():
        start = draw.ConsumeIntInRange(0, len(data))
        data[start : start + draw.ConsumeIntInRange(0, 4)] = draw.ConsumeBytes(draw.ConsumeIntInRange(0, 4))
    return bytes(data)


def damaged(draw, value):
    """The same kind of value, so that it gets past the decoder."""
    if isinstance(value, bool):
        return not value
    if isinstance(value, int | float):
        return draw.PickValueInList([value + 1, value - 1, *NUMBERS])
    if isinstance(value, str):
        return draw.PickValueInList(list(NAMES))
    if not value:
        return {"stranger": 1.0} if isinstance(value, dict) else [NAMES[0]] if value == [] else bytes(8)
    if isinstance(value, bytes):
        start = 8 * draw.ConsumeIntInRange(0, len(value) // 8)
        numbers = [b"", bytes(8), *(struct.pack("<d", number) for number in NUMBERS)]
        return value[:start] + draw.PickValueInList(numbers) + value[start + 8 :]
    key = draw.PickValueInList(list(value if isinstance(value, dict) else range(len(value))))
    match draw.ConsumeIntInRange(0, 7):
        case 0:
            del value[key]
        case 1 if isinstance(value, list):
            value.append(value[key])
        case 1:
            value[draw.PickValueInList(list(NAMES))] = value[key]
        case _:
            value[key] = damaged(draw, value[key])
    return value


def with_fields_damaged(draw, data):
    version, body = msgpack.unpackb(data)
    for _ in range(draw.ConsumeIntInRange(1, 3)):
        body = damaged(draw, body)
    return msgpack.packb([version, body])


def attempt(machines, recipe):
    draw = atheris.FuzzedDataProvider(recipe)
    privacy = draw.PickValueInList(["standard", "sealed"])
    number = draw.ConsumeIntInRange(0, len(honest(privacy)) - 1)
    if machines:
        Tampered(privacy, number, partial(with_fields_damaged, draw))
        return
    data = with_bytes_damaged(draw, honest(privacy)[number])
    for decode in (decode_from_node, decode_from_coordinator):
        with contextlib.suppress(Refused):
            whole = encode(decode(data))
            assert encode(decode(whole)) == whole


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--machines", action="store_true")
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--replay", type=Path, metavar="FILE")
    given = parser.parse_args()
    target = partial(attempt, given.machines)
    warnings.simplefilter("error")  # an overflow in NumPy is a finding too
    if given.replay:
        target(given.replay.read_bytes())
        return
    # A short recipe makes the same first choice everywhere, so they are kept long.
    limits = [f"-max_total_time={given.seconds}", "-max_len=32", "-len_control=0", "-reduce_inputs=0"]
    atheris.Setup([sys.argv[0], *limits, "-rss_limit_mb=8192"], target)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
