"""The formats that 1d9cfba added or extended open whole: services, classes, joining, learning and etcd."""

import base64
import contextlib
import csv
import functools
import json
import re
import shutil
import ssl

import msgpack
import pytest

import fogward
from coordinator.daemon import config as coordinator_config
from coordinator.store.etcd import EtcdStore
from coordinator.store.file import FileStore, read_state
from coordinator.store.gateway import Gateway
from coordinator.store.interface import Replica
from coordinator.store.settings import EtcdSettings
from fognode.config.configuration import read_configuration
from protocol.codec import addressed, decode_from_coordinator, decode_from_node, encode
from protocol.joining import Token
from protocol.keys import KeyPair
from protocol.transcript import read_transcript
from tests.compatibility.release import SAMPLES
from tests.compatibility.stored import assert_holds, leaves, result_of, settings
from tests.daemons import fetch, free_port, wait_for
from tests.etcd import Etcd
from tests.joined import Program


@pytest.fixture
def samples(folder):
    """A copy, in a folder that is short enough for a site's sockets."""
    return shutil.copytree(SAMPLES / "1d9cfba", folder / "s")


def stored(path):
    return json.loads(path.read_text())


def rows(path):
    def value(key, cell):
        return cell if key in ("id", "service", "class") else json.loads(cell or "null")

    with path.open() as file:
        return [{key: value(key, cell) for key, cell in row.items()} for row in csv.DictReader(file)]


def test_a_scenario_with_services_classes_and_prices(samples):
    scenario = fogward.load_scenario(samples / "scenario")
    assert scenario.warnings == ()
    for site, row in zip(scenario.sites, rows(samples / "scenario/nodes.csv"), strict=True):
        assert_holds(site, row)
    servers, demands = {}, {}
    for service in scenario.services:
        for site, classes in zip(service.sites, service.demands, strict=True):
            servers[site.id, service.name] = site
            demands |= {(site.id, service.name, own.name): own for own in classes}
    for row in rows(samples / "scenario/servers.csv"):
        assert_holds(servers[row["id"], row.pop("service")], row)
    for row in rows(samples / "scenario/demand.csv"):
        assert_holds(demands[row.pop("id"), row.pop("service"), row["class"]], row)
    links = scenario.links
    ends = zip(links.source, links.target, links.rtt_ms, links.price, strict=True)
    assert set(ends) == {(0, 1, 8, 0), (1, 0, 8, 0), (0, 2, 25, 0.5), (2, 0, 25, 0.5)}


@pytest.mark.parametrize(("network", "sites"), [("services", 3), ("joined", 2)])
def test_settings_and_keys(samples, network, sites):
    hub, files = samples / network / "coordinator", list((samples / network).rglob("node.toml"))
    assert_holds(coordinator_config.read_config(hub / "coordinator.toml"), settings(hub / "coordinator.toml"))
    enrolled = settings(hub / "enrolled.toml")["nodes"]
    assert len(files) == sites
    for file in files:
        assert_holds(read_configuration(file).node, settings(file))
        assert KeyPair.read(file.with_name("node.key")).public.hex() == enrolled[file.parent.name]


async def test_a_coordinator_that_sites_have_joined_and_their_token(samples):
    hub = samples / "joined/coordinator"
    store = FileStore(hub / "state.json", hub / "enrolled.toml")
    assert_holds(read_state(hub / "state.json"), stored(hub / "state.json"))
    enrolled = {name: key.hex() for name, key in (await store.poll_enrolled()).items()}
    assert enrolled == settings(hub / "enrolled.toml")["nodes"]
    invitations = await store.read_invitations()
    assert_holds(invitations, stored(hub / "invitations.json"))

    token = Token.parse((samples / "joined/token.txt").read_text())
    assert token.coordinators == (settings(hub / "coordinator.toml")["advertise"],)
    assert token.coordinator_key == KeyPair.read(hub / "coordinator.key").public
    in_time = invitations.entries[0].expires - 60
    assert [each.state(in_time) for each in invitations.entries] == ["open", "revoked"]
    assert invitations.with_use(token.keys.public, in_time).entries[0].state(in_time) == "used"


def test_a_joined_site_starts_with_its_links_its_trust_its_models_and_its_drain(samples, haproxy):
    home, moved = samples / "joined/docks", functools.cache(lambda port: free_port())
    for file in (home / "node.toml", *home.rglob("*.json")):  # the ports that it had may now be another's
        file.write_text(re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda port: str(moved(port[0])), file.read_text()))
    api = int(settings(home / "node.toml")["http"]["listen"].partition(":")[2])
    [named] = home.glob("state-learned-*.json")
    learned = {"default": stored(home / "state-learned.json"), "map": stored(named)}
    [park] = stored(home / "discovery/neighbours.json")["cards"]["park"]["certificates"]
    (home / "discovery/trusted.pem").unlink()  # so that it is made again, from the cards

    def get(path):
        return json.loads(fetch(api, path)[1] or "{}")

    site = Program(samples / "log", "up", "--config", home / "node.toml").start()
    try:
        site.says("steering the proxy")
        for service, model in learned.items():
            found = get(f"/v1/model?service={service}")
            assert found["server"]["workers"] == model["workers"]
            assert found["server"]["service_ms"] == pytest.approx(1000 * model["base_seconds"])
        assert wait_for(lambda: get("/v1/model")["neighbours"], "the links").keys() == {"park"}
        assert (
            ssl.DER_cert_to_PEM_cert(base64.b64decode(park)) in (home / "discovery/trusted.pem").read_text()
        )
        assert get("/v1/traffic")["drained"]
    finally:
        site.stop()


async def test_the_keys_in_etcd(samples, etcd):
    keys = {key.removeprefix("/fogward/"): value for key, value in stored(samples / "etcd.json").items()}
    state = json.loads(keys["state"]) | {"members": json.loads(keys["holders"])}
    with Etcd(samples / "etcd") as server:
        gateway = Gateway(EtcdSettings(etcd=server.start().urls[0]), samples)
        store = EtcdStore(gateway, samples / "no-state.json", samples / "none-enrolled.toml")
        async with contextlib.aclosing(store):
            lease, candidate = await gateway.grant(600), Replica("today", "127.0.0.1:8080", "00")
            puts = [gateway.put(key, text.encode(), lease * (key == "leader")) for key, text in keys.items()]
            await gateway.transact([], puts)
            assert_holds(await store.campaign(candidate), json.loads(keys["leader"]))
            await gateway.revoke(lease)
            inherited = await store.campaign(candidate)
            assert inherited.epoch > state.pop("epoch")
            assert_holds(inherited, state)
            enrolled = {name: key.hex() for name, key in (await store.poll_enrolled()).items()}
            assert enrolled == settings(samples / "services/coordinator/enrolled.toml")["nodes"]
            assert_holds(await store.read_invitations(), json.loads(keys["invitations"]))


@pytest.mark.parametrize("privacy", ["standard", "sealed"])
def test_every_message_of_each_service_is_read_and_written_as_it_was(samples, privacy):
    services = set()
    for direction, _, data in read_transcript(samples / f"{privacy}.transcript"):
        service, message = addressed(data)
        decode = decode_from_coordinator if direction == "sent" else decode_from_node
        again = encode(decode(message), service)
        assert msgpack.packb(msgpack.unpackb(again)) == msgpack.packb(msgpack.unpackb(data))
        services.add(service)
    assert services == {"detect", "map"}


@pytest.mark.parametrize(
    ("privacy", "options"), [("standard", ""), ("sealed", "--node park --keys sealed.keys")]
)
def test_an_audit_finds_what_it_found(samples, monkeypatch, privacy, options):
    found = result_of(samples, monkeypatch, f"audit {privacy}.transcript --truth scenario {options}")
    assert_holds(found, stored(samples / f"{privacy}-audit.json"))


def test_a_scenario_gives_the_plan_that_it_gave(samples, monkeypatch):
    plan = stored(samples / "result.json")
    del plan["solve_seconds"], plan["processes"]
    assert_holds(result_of(samples, monkeypatch, "run scenario --in-process --cost-weight 5"), plan)


@pytest.mark.parametrize(
    ("file", "command"),
    [
        ("simulation.json", "simulate scenario --seconds 5"),
        ("tradeoff.json", "tradeoff scenario --points 3 --count price"),
    ],
)
def test_other_results_keep_their_keys(samples, monkeypatch, file, command):
    assert leaves(stored(samples / file)).keys() <= leaves(result_of(samples, monkeypatch, command)).keys()
