"""What is, and is not, in the bytes that a sealed coordinator handles."""

import asyncio
import contextlib
import itertools
from collections import defaultdict

import numpy as np
import pytest

import fogward
from fogward.experiments.audit.sealed_view import SealedView
from fogward.planning.keyring import read_keyring
from protocol.codec import encode
from protocol.messages import Relay
from protocol.solver.rounds import Move
from protocol.transcript import read_transcript
from tests.fogward.experiments.audit.recorded import Recorded
from tests.networks.judge import feasible_mean_ms
from tests.networks.private import FLOORS, KINDS, WORKERS, varied
from tests.networks.small import small_network
from tests.protocol.wire import CLIENT, Wire, until


def share_found(values, data):
    """Of `values`, within a part in 10¹² of a float64 at any offset of `data`, in either byte order."""
    with np.errstate(invalid="ignore"):
        numbers = [
            np.frombuffer(data, order, (len(data) - offset) // 8, offset).astype(float)
            for order in ("<f8", ">f8")
            for offset in range(8)
        ]
    seen, values = np.sort(np.concatenate(numbers)), np.array(values)
    return np.mean(seen.searchsorted(values * (1 + 1e-12)) > seen.searchsorted(values * (1 - 1e-12)))


def flows(run):
    return [rate for plan in run.result.nodes.values() for rate in plan.to.values()]


def test_no_flow_price_or_demand_is_in_a_sealed_transcript(standard, sealed):
    demands = [site.arrival_rate for site in sealed.scenario.sites]
    prices = [share.price for share in standard.audit.recording.shares.values()]
    assert share_found(flows(standard) + prices + demands, standard.path.read_bytes()) == 1
    with np.errstate(all="ignore"):
        evidence = SealedView(sealed.audit.recording, read_keyring(sealed.keys), relays=False).evidence(
            sealed.names
        )
    prices = np.concatenate([each.own_price for each in evidence]).tolist()
    assert len(prices) == 30 * sealed.result.rounds
    # Opening prices are powers of two, as the protocol's own settings may be.
    prices = [price for price in prices if np.log2(price) % 1]
    assert share_found(flows(sealed) + prices + demands, sealed.path.read_bytes()) == 0


def sizes(path):
    found = defaultdict(list)
    for direction, node, data in read_transcript(path):
        found[direction, node].append(len(data))
    return found


def test_the_size_of_no_message_depends_on_private_values(sealed, tmp_path):
    idle = {"arrival_rate": lambda site, random: float(random.choice([0, 0.1, 9e4]))}
    others = [varied(sealed.scenario, 5, **columns) for columns in ({}, idle, WORKERS, FLOORS)]
    options = {"privacy": "sealed", "tolerance": 0, "max_rounds": 6}
    first, *rest = (sizes(Recorded(scenario, tmp_path, **options).path) for scenario in others)
    assert all(other == first for other in rest)


def test_what_the_coordinator_makes_of_the_totals_does_not_show_in_the_sizes():
    relays = (
        Relay(session=1, epoch=1, solve=1, step=1, total_demand=demand, keep=keep, move=bytes([move]))
        for demand, keep, move in itertools.product([0.0, 7.5], [False, True], [0, Move.FLIP, Move.LEAN + 50])
    )
    assert len({len(encode(relay)) for relay in relays}) == 1


@pytest.mark.parametrize("kind", ["overload", "tight caps", "no links", "slow"])
def test_a_sealed_plan_is_certified_and_as_good(kind):
    scenario = KINDS[kind][0](12, 1)
    result, best = fogward.solve(scenario, privacy="sealed"), fogward.solve(scenario, tolerance=1e-6)
    assert (result.status, result.gap <= 1e-3) == ("optimal", True)
    assert result.lower_bound_ms <= best.mean_response_ms * (1 + 1e-9)
    assert feasible_mean_ms(scenario, result.nodes) == pytest.approx(best.mean_response_ms, rel=1e-3)


def test_a_single_site_can_be_planned_sealed():
    alone = fogward.Scenario("alone", small_network().sites[:1])
    assert fogward.solve(alone, privacy="sealed").status == "optimal"


async def test_an_eavesdropper_sees_neither_a_message_nor_the_key_of_its_sender():
    overheard, words = bytearray(), b"a message in the clear"
    hung_up = asyncio.Event()

    async def copy(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while data := await reader.read(4096):
                overheard.extend(data)
                writer.write(data)

    async def tap(reader, writer):
        port = int(wire.listener.address.rpartition(":")[2])
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))
        hung_up.set()

    async with await asyncio.start_server(tap, "127.0.0.1", 0) as server:
        with contextlib.ExitStack() as stack:
            wire = Wire(stack)
            wire.raw(f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}").send(words)
            await until(lambda: wire.heard)
        await until(hung_up.is_set)
    assert words in wire.heard[0]
    assert b"CURVE" in overheard
    assert words not in overheard
    assert CLIENT.public not in overheard
