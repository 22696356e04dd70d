"""Sealed daemons as real processes."""

import contextlib
import re
import signal
from functools import partial

import pytest
from msgspec import structs

import fogward
from fognode.config.configuration import read_configuration
from fogward.experiments.loadtest import testbed
from fogward.provisioning.folders import provision
from fogward.scenario.model import Scenario
from protocol.errors import InputError
from protocol.keys import KeyPair
from tests.daemons import Cluster, fetch, wait_for
from tests.fognode.daemon.traffic import demand, plan_of, two_sites
from tests.fognode.haproxy.bench import until
from tests.networks.small import small_network
from tests.system.checks import assert_optimal, metrics, optimal_plan, without_east


def routes_in_force(cluster, scenario, after=0):
    """The coordinator's totals and the nodes' own routes, once those make the best plan for `scenario`."""
    names = [site.id for site in scenario.sites]

    def gathered():
        totals = optimal_plan(cluster, names, after)
        routes = {name: cluster.nodes[name].get("/v1/routes") for name in names}
        if not all(each and each["version"] == totals["version"] for each in routes.values()):
            return None
        sent = {(name, to): rate for name, own in routes.items() for to, rate in own["forward"].items()}
        taken = {(by, name): rate for name, own in routes.items() for by, rate in own["inflow"].items()}
        nodes = {
            name: {
                "to": {name: own["local"], **own["forward"]},
                "cloud": own["cloud"],
                "load": own["local"] + sum(own["inflow"].values()),
            }
            for name, own in routes.items()
        }
        with contextlib.suppress(AssertionError):  # a server keeps room for the old plan for a moment
            assert_optimal({"nodes": nodes}, scenario)
            return sent == taken and (totals, nodes)

    return wait_for(gathered, "every node to follow an optimal plan")


def changed(scenario, name, **values):
    sites = tuple(structs.replace(site, **values) if site.id == name else site for site in scenario.sites)
    return Scenario(scenario.name, sites, scenario.links)


@pytest.fixture
def cluster(tmp_path):
    with Cluster(small_network(), tmp_path, "sealed", node_http=True) as made:
        for node in made.nodes.values():
            node.set(min_mask_peers=1)  # as in an older network, where two of the three go on alone
        yield made


def test_the_api_has_only_totals_and_plans_start_warm_and_keep_energy_limits(cluster):
    cold, plan = routes_in_force(cluster.start(), small_network())
    assert (cold["nodes"], cold["total_arrival_rate"]) == ({}, pytest.approx(888.1))
    port = cluster.coordinator.http_port
    told = cluster.coordinator.log + "".join(
        fetch(port, p)[1] for p in ("/v1/plan", "/v1/status", "/metrics")
    )
    rates = [703.7, *(rate for node in plan.values() for rate in node["to"].values())]
    assert not [
        rate for rate in rates if rate > 0 and re.search(rf"(?<![\d.]){re.escape(str(rate)[:9])}", told)
    ]

    cluster.nodes["hub"].set(arrival_rate=720.0)
    busier = changed(small_network(), "hub", arrival_rate=720.0)
    warm, plan = routes_in_force(cluster, busier, after=cold["version"])
    assert warm["rounds"] < fogward.solve(busier, privacy="sealed").rounds

    budget = {"static_w": 20.0, "dynamic_j": 0.2, "power_budget_w": 60.0}
    assert plan["east"]["load"] > 250
    cluster.nodes["east"].set(**budget)
    _, plan = routes_in_force(cluster, changed(busier, "east", **budget), after=warm["version"])
    assert 190 < plan["east"]["load"] <= 200


def test_a_node_killed_in_mid_round_is_planned_without_and_rejoins(cluster):
    east, coordinator = cluster.nodes["east"], cluster.coordinator
    coordinator.append("\n[timing]\ndrop_seconds = 100\nslow_seconds = 100\n")
    routes_in_force(cluster.start(), small_network())
    east.process.send_signal(signal.SIGSTOP)
    cluster.nodes["hub"].set(user_rtt_ms=4.3001)
    wait_for(lambda: (coordinator.get("/v1/status")["solving"] or {}).get("nodes") == 3, "a solve to stall")
    east.stop()
    totals, _ = routes_in_force(cluster, without_east())
    assert totals["total_arrival_rate"] == pytest.approx(737.0)
    east.start()
    cluster.wait_for_plan()


def test_a_key_that_is_not_the_pinned_one_is_counted_and_named(cluster):
    east, hub = cluster.nodes["east"], cluster.nodes["hub"]
    key_file, enrolled = (
        east.config.with_name("node.key"),
        cluster.coordinator.config.with_name("enrolled.toml"),
    )
    old, new = KeyPair.read(key_file), KeyPair.generate()
    key_file.unlink()
    new.write(key_file)
    enrolled.write_text(enrolled.read_text().replace(old.public.hex(), new.public.hex()))
    cluster.start()
    hub.wait_for_log("'east': the coordinator gives a key that is not the pinned one")
    assert wait_for(lambda: metrics(hub).get(("fogward_site_refused_messages_total", "swapped_key")))
    assert routes_in_force(cluster, without_east())[0]["node_count"] == 2


@pytest.mark.parametrize(("most", "odd"), [("sealed", "standard"), ("standard", "sealed")])
def test_mixed_levels_are_named_on_both_sides(tmp_path, most, odd):
    with Cluster(small_network(), tmp_path, most, node_http=True) as cluster:
        east, words = cluster.nodes["east"], f"set to {odd} privacy and the coordinator to {most}"
        east.set(privacy=odd)
        cluster.coordinator.start()
        east.start().wait_for_log(words)
        cluster.coordinator.wait_for_log(words)
        assert wait_for(lambda: east.get("/v1/routes"))["mode"] == "stand_alone"


async def test_haproxy_routes_by_a_plan_that_the_coordinator_never_saw(haproxy, folder, monkeypatch):
    monkeypatch.setattr(testbed, "provision", partial(provision, privacy="sealed"))
    async with contextlib.AsyncExitStack() as stack:
        bed = await testbed.Testbed.open(two_sites(), folder, stack)
        await bed.run_fogward()
        async with demand(bed, 60, 0) as replies:
            await until(lambda: sum(reply.served_by == "docks" for reply in replies) >= 10)
            assert all(reply.served_by for reply in replies)
        assert await plan_of(bed) == {}


KEY = "ab" * 32


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("", "min_mask_peers is 1, and links and mask_peers name 0"),
        ('links = [{ node = "b", rtt_ms = 5 }]', "has no public_key"),
        ('mask_peers = [{ node = "b" }]', "public_key"),
        (f'mask_peers = [{{ node = "a", public_key = "{KEY}" }}]', "is this node itself"),
        (f'min_mask_peers = 2\nmask_peers = [{{ node = "b", public_key = "{KEY}" }}]', "or lower it"),
    ],
)
def test_a_node_that_could_not_be_sealed_says_why(tmp_path, text, advice):
    site = 'id = "a"\narrival_rate = 1\nservice_rate = 2\ncloud_rtt_ms = 3\nprivacy = "sealed"\n'
    (tmp_path / "node.toml").write_text(
        f'{site}coordinator = "127.0.0.1:1"\ncoordinator_key = "{KEY}"\n{text}'
    )
    with pytest.raises(InputError, match=advice):
        read_configuration(tmp_path / "node.toml")
