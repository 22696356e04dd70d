"""The shared store, on a real etcd."""

import asyncio
import contextlib
import random
import uuid

import msgspec
import pytest
from msgspec import structs

from coordinator.membership.enrolment import enrolled_text
from coordinator.store.etcd import EtcdStore
from coordinator.store.gateway import Gateway
from coordinator.store.interface import Deposed, Replica
from coordinator.store.settings import EtcdSettings
from coordinator.store.state import State
from protocol.energy.keeper import Keeper, read_ledger
from protocol.energy.usage import Usage
from protocol.errors import FogwardError, InputError
from tests.daemons import free_port
from tests.etcd import Etcd

A, B = (Replica(host, "127.0.0.1:8080", "00") for host in "ab")


def key(number):
    return number.to_bytes(32)


@pytest.fixture(scope="module")
def server(etcd, tmp_path_factory):
    with Etcd(tmp_path_factory.mktemp("etcd"), tls=True) as made:
        yield made.start()


@pytest.fixture
async def connect(server, tmp_path):
    prefix = f"/{uuid.uuid4()}"
    async with contextlib.AsyncExitStack() as stack:

        def store(**changes):
            settings = msgspec.convert(server.settings | {"prefix": prefix} | changes, EtcdSettings)
            made = EtcdStore(
                Gateway(settings, server.folder), tmp_path / "state.json", tmp_path / "enrolled.toml"
            )
            stack.push_async_callback(made.aclose)
            return made

        yield store


async def test_one_of_many_candidates_leads_and_the_rest_are_told_who(connect):
    outcomes = await asyncio.gather(*(connect().campaign(structs.replace(A, host=str(n))) for n in range(6)))
    (winner,) = (str(number) for number, outcome in enumerate(outcomes) if isinstance(outcome, State))
    assert {outcome.host for outcome in outcomes if isinstance(outcome, Replica)} == {winner}


async def test_a_leader_whose_lease_was_ended_early_can_write_nothing(connect):
    old, new = connect(), connect()
    first = await old.campaign(A)
    await old.save(saved := structs.replace(first, version=7, members=[("hub", 5)]))
    await old.save(saved := structs.replace(saved, version=8))
    assert await new.campaign(B) == A
    ((leader,),) = await new.gateway.read("leader")
    await new.gateway.revoke(leader.lease)
    second = await new.campaign(B)
    assert second.epoch > first.epoch
    assert second == structs.replace(saved, epoch=second.epoch)
    for attempt in (old.confirm(), old.save(structs.replace(saved, version=9))):
        with pytest.raises(Deposed):
            await attempt
    await new.confirm()
    await new.aclose()
    assert (await old.campaign(A)).version == 8


async def test_the_files_are_taken_in_whole_and_only_once(connect, tmp_path):
    nodes = {f"site/{number} é": key(number) for number in range(300)}
    (tmp_path / "enrolled.toml").write_text(enrolled_text(nodes))
    (tmp_path / "state.json").write_text(
        '{"format": 1, "epoch": 9000000000, "version": 41, "lease_seconds": 60, "members": [["a", 5]]}'
    )
    store = connect()
    assert await store.poll_enrolled() == nodes
    assert await store.poll_enrolled() is None
    state = await store.campaign(A)
    assert (state.epoch, state.version, state.lease_seconds, state.holders) == (
        9000000001,
        41,
        60,
        {("a", 5)},
    )
    await connect().edit_enrolled(lambda enrolled: enrolled.pop("site/7 é"))
    del nodes["site/7 é"]
    assert await store.poll_enrolled() == await connect().poll_enrolled() == nodes


async def test_edits_made_at_once_are_all_kept_and_no_key_is_shared(connect):
    edits = (connect().edit_enrolled(lambda nodes, n=n: nodes.update({str(n): key(n)})) for n in range(8))
    await asyncio.gather(*edits)
    with pytest.raises(InputError, match="would share the key"):
        await connect().edit_enrolled(lambda nodes: nodes.update(twin=key(3)))
    assert await connect().poll_enrolled() == {str(n): key(n) for n in range(8)}


async def test_a_member_that_is_down_is_passed_over(connect, server):
    assert await connect(etcd=[f"https://127.0.0.1:{free_port()}", *server.urls]).poll_enrolled() == {}


async def test_a_damaged_state_is_reported_and_left(connect):
    store = connect()
    await store.gateway.transact([], [store.gateway.put("state", b"{")])
    with pytest.raises(FogwardError, match="'state' in etcd is damaged"):
        await store.campaign(A)
    assert (await store.gateway.read("state"))[0][0].value == b"{"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ca": "stranger.crt"}, "not trusted.*ca in"),
        ({"certificate": None}, "certificate"),
        ({"certificate": "stranger.pem"}, "certificate"),
        ({"certificate": "client.crt"}, "certificate and its key"),
        ({"ca": "absent.pem"}, "absent.pem: No such file"),
    ],
    ids=str,
)
async def test_a_fault_of_tls_is_named(connect, changes, words):
    with pytest.raises(FogwardError, match=words):
        await connect(**changes).poll_enrolled()


async def test_the_key_may_be_a_file_of_its_own(connect):
    assert await connect(certificate="client.crt", key="client.key").poll_enrolled() == {}


async def test_an_account_too_long_for_one_request_passes_to_the_next_leader_alone(connect):
    old, new, large = connect(), connect(), random.Random(1).randbytes(2_000_000)
    await old.campaign(A)
    assert await old.energy.read() is None
    await old.energy.write(large)
    assert await new.energy.read() == large
    await old.energy.write(b"small")
    assert len((await old.gateway.read("energy/"))[0]) == 1
    ((leader,),) = await new.gateway.read("leader")
    await new.gateway.revoke(leader.lease)
    await new.campaign(B)
    with pytest.raises(Deposed):
        await old.energy.write(b"late")
    assert await new.energy.read() == b"small"


async def test_a_damaged_account_is_set_aside_with_its_parts(connect):
    store = connect()
    await store.campaign(A)
    etcd, keeper = store.gateway, Keeper(store.energy)
    await etcd.transact([], [etcd.put("energy", b"one"), etcd.put("energy/one/0", b"junk")])
    await keeper.open()
    keeper.ledger.add(Usage(1, 50, 50), 1, 1e9)
    await keeper.save()
    assert await read_ledger(store.energy) == keeper.ledger
    assert (await etcd.read("energy/one/0"))[0][0].value == b"junk"
