"""What the first release stored opens whole, and what it wrote as results is still written."""

import csv
import json

import msgpack
import pytest

import fogward
from coordinator.daemon import config as coordinator_config
from coordinator.membership.enrolment import read_enrolled
from coordinator.store.file import read_state
from fognode.config import node as node_config
from fognode.storage.state import recall_hold
from protocol.codec import decode_from_coordinator, decode_from_node, encode
from protocol.keys import KeyPair
from protocol.transcript import read_transcript
from tests.compatibility.stored import assert_holds, leaves, result_of, settings

levels = pytest.mark.parametrize("privacy", ["standard", "sealed"])


def test_a_scenario(samples):
    scenario = fogward.load_scenario(samples / "scenario")
    with (samples / "scenario/nodes.csv").open() as file:
        for site, row in zip(scenario.sites, csv.DictReader(file), strict=True):
            texts = {key: row.pop(key) or None for key in ("id", "area")}
            assert_holds(site, texts | {key: json.loads(cell or "null") for key, cell in row.items()})
    links = scenario.links
    ends = zip(links.source.tolist(), links.target.tolist(), links.rtt_ms.tolist(), strict=True)
    assert set(ends) == {(0, 1, 17.3), (1, 0, 17.3), (0, 2, 11.9)}


@levels
def test_a_coordinator_and_its_nodes(samples, privacy):
    hub = samples / privacy / "coordinator"
    assert_holds(coordinator_config.read_config(hub / "coordinator.toml"), settings(hub / "coordinator.toml"))
    assert_holds(read_state(hub / "state.json"), json.loads((hub / "state.json").read_text()))
    enrolled = read_enrolled(hub / "enrolled.toml")
    assert enrolled.keys() == {"hub", "east", "west"}
    for name, key in enrolled.items():
        home = samples / privacy / "nodes" / name
        config = node_config.read_config(home / "node.toml")
        assert_holds(config, settings(home / "node.toml"))
        assert config.coordinator_key == KeyPair.read(hub / "coordinator.key").public.hex()
        assert KeyPair.read(home / "node.key").public == key
        assert recall_hold(home / "state.json") == 12.24


def test_a_node_with_a_proxy(samples):
    file = samples / "proxied/node.toml"
    assert_holds(node_config.read_config(file), settings(file))


@levels
def test_every_message_of_a_transcript_is_read_and_written_as_it_was(samples, privacy):
    records = list(read_transcript(samples / f"{privacy}.transcript"))
    assert len(records) == json.loads((samples / f"{privacy}-audit.json").read_text())["messages"]
    for direction, _, data in records:
        again = encode((decode_from_coordinator if direction == "sent" else decode_from_node)(data))
        assert msgpack.packb(msgpack.unpackb(again)) == msgpack.packb(msgpack.unpackb(data))


@pytest.mark.parametrize(
    ("privacy", "options"), [("standard", ""), ("sealed", "--node east --keys sealed.keys")]
)
def test_an_audit_finds_what_it_found(samples, monkeypatch, privacy, options):
    found = result_of(samples, monkeypatch, f"audit {privacy}.transcript --truth scenario {options}")
    assert_holds(found, json.loads((samples / f"{privacy}-audit.json").read_text()))


def test_a_scenario_gives_the_plan_that_it_gave(samples, monkeypatch):
    stored = json.loads((samples / "result.json").read_text())
    del stored["solve_seconds"], stored["processes"]
    assert_holds(result_of(samples, monkeypatch, "run scenario --in-process"), stored)


@pytest.mark.parametrize(
    ("file", "command"),
    [("simulation.json", "simulate scenario --seconds 5"), ("tradeoff.json", "tradeoff scenario --points 3")],
)
def test_other_results_keep_their_keys(samples, monkeypatch, file, command):
    stored = json.loads((samples / file).read_text())
    assert leaves(stored).keys() <= leaves(result_of(samples, monkeypatch, command)).keys()
