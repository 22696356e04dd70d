"""The energy account of real daemons, as the commands and routes show it."""

import csv
import json
import signal

import pytest

from fognode.solver.sealed.blur import BLUR
from tests.daemons import Cluster, fetch, fogward_command, wait_for
from tests.etcd import Etcd, add_standby
from tests.networks.small import small_network
from tests.powered import powered_cluster


def account(daemon, *flags):
    return json.loads(fogward_command("energy", "--config", daemon.config, "--json", "-", *flags).stdout)


def test_the_account_outlives_its_daemons_and_the_coordinator_catches_up(tmp_path):
    with powered_cluster(tmp_path) as cluster:
        hub, park = cluster.coordinator, cluster.nodes["park"]
        assert "No energy has been counted yet" in fogward_command("energy", "--config", hub.config).stdout
        cluster.start()

        def energy():
            return (hub.get("/v1/status") or {}).get("energy") or {}

        wait_for(lambda: energy().get("watts") == 42 and energy()["saved_kwh"] > 0, "park to sleep")
        wait_for(lambda: hub.get("/v1/status")["nodes"]["park"]["sleep"] == {"default": "asleep"})
        assert "watts" not in json.dumps(hub.get("/v1/status")["nodes"])
        said = fogward_command("status", "--config", hub.config).stdout
        assert "Energy: 42.0 W now" in said
        assert "1 asleep: park" in said
        assert "fogward_site_power_watts 2.0" in fetch(park.http_port, "/metrics")[1]
        assert "fogward_power_watts 42.0" in fetch(hub.http_port, "/metrics")[1]

        wait_for(hub.config.with_name("state-energy.json").exists)
        hub.stop()
        park.stop(signal.SIGTERM)
        before = account(park)["total"]
        park.start()
        hub.start()
        wait_for(lambda: energy().get("reporting") == 2)
        assert energy()["gap_seconds"] > 0
        for daemon in (*cluster.nodes.values(), hub):
            daemon.stop(signal.SIGTERM)

        totals = [account(node)["total"] for node in cluster.nodes.values()]
        assert totals[1]["kwh"] > before["kwh"]
        # The coordinator has not heard of each node's last moments.
        assert account(hub)["total"]["kwh"] == pytest.approx(
            sum(own["kwh"] for own in totals), abs=400 / 3.6e6
        )
        shown = fogward_command(
            "energy", "--config", hub.config, "--since", "7d", "--csv", tmp_path / "a.csv"
        )
        assert "Saved about" in shown.stdout
        rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
        assert sum(float(row["kwh"]) for row in rows) == pytest.approx(account(hub)["total"]["kwh"])


def test_a_sealed_coordinator_has_a_blurred_total_and_each_node_its_own(tmp_path):
    with Cluster(small_network(), tmp_path, "sealed", node_http=True) as cluster:
        for node in cluster.nodes.values():
            node.set(static_w=40)
        hub, centre = cluster.start().coordinator, cluster.nodes["hub"]
        wait_for(lambda: (centre.get("/v1/energy") or {}).get("days"))
        cluster.wait_for_plan()
        wait_for(lambda: account(hub)["days"], "a sum")
        watts = sum(node.get("/v1/site")["energy"]["watts"] for node in cluster.nodes.values())
        assert 0 < abs(hub.get("/v1/status")["energy"]["watts"] / watts - 1) <= BLUR
        total = account(centre)["total"]
        assert total["saved_kwh"] == 0
        assert total["kwh"] == pytest.approx(40 * total["estimated_seconds"] / 3.6e6)


def test_a_standby_takes_the_account_over_from_a_killed_leader(etcd, tmp_path):
    with powered_cluster(tmp_path) as cluster, Etcd(tmp_path / "etcd") as store:
        standby = add_standby(cluster, store.start())
        cluster.nodes["park"].set(can_sleep=False)
        leader = cluster.start().coordinator
        cluster.wait_for_plan()
        standby.start().wait_for_log("standing by")
        wait_for(lambda: account(standby)["days"], "the account to be stored")
        leader.stop()
        wait_for(
            lambda: (standby.get("/v1/status")["energy"] or {}).get("watts") == 70, "the standby to lead"
        )
        before = sum(node.get("/v1/energy")["total"]["kwh"] for node in cluster.nodes.values())
        wait_for(lambda: standby.get("/v1/status")["energy"]["kwh"] >= before, "it to catch up")
        counted = standby.get("/v1/status")["energy"]["kwh"]
        after = sum(node.get("/v1/energy")["total"]["kwh"] for node in cluster.nodes.values())
        assert counted <= after * (1 + 1e-9)
