"""Two coordinators on a real etcd, and real nodes that know of both."""

import json
import signal

import pytest

from coordinator.daemon.config import read_config
from tests.daemons import Cluster, fetch, fogward_command, wait_for
from tests.etcd import Etcd, add_standby
from tests.joined import Site
from tests.networks.small import small_network
from tests.system.checks import assert_optimal, metrics, optimal_plan


@pytest.fixture
def cluster(tmp_path):
    with Cluster(small_network(), tmp_path, node_http=True) as made:
        yield made


def start_both(cluster, store):
    """The first leads and has a plan in force, and the second stands by."""
    standby = add_standby(cluster, store.start())
    plan = cluster.start().wait_for_plan(in_force=True)
    standby.start().wait_for_log("standing by")
    return cluster.coordinator, standby, plan


def probes(daemon):
    return [fetch(daemon.http_port, path)[0] for path in ("/healthz", "/readyz")]


def test_a_standby_takes_over_from_a_killed_a_paused_and_a_stopped_leader(etcd, cluster, tmp_path):
    with Etcd(tmp_path / "etcd", tls=True) as store:
        leader, standby, plan = start_both(cluster, store)
        for how in (signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM):
            assert (probes(leader), probes(standby)) == ([200, 200], [200, 503])
            leader.process.send_signal(how)
            cluster.coordinator, cluster.standbys = standby, [leader]
            before, plan = plan, optimal_plan(cluster, after=plan["version"])
            assert_optimal(plan, small_network())
            assert plan["version"] > before["version"]
            wait_for(lambda plan=plan: cluster.nodes["hub"].get("/v1/routes")["version"] >= plan["version"])
            events = standby.get("/v1/status")["events"]
            if how == signal.SIGSTOP:
                leader.process.send_signal(signal.SIGCONT)
            else:
                leader.process.wait(60)
                leader.start()
            wait_for(
                lambda old=leader: (
                    (view := old.get("/v1/status")) and view["role"] == "standby" and view["leader"]
                )
            )
            assert standby.get("/v1/status")["events"] == events, "the old leader's return disturbs nothing"
            leader, standby = standby, leader
        assert "Traceback" not in leader.log + standby.log


def test_a_token_outlives_the_leader_that_it_was_made_with(etcd, cluster, tmp_path, folder):
    with Etcd(tmp_path / "etcd") as store:
        leader, standby, _ = start_both(cluster, store)
        addresses = [f"--address={read_config(each.config).listen}" for each in (leader, standby)]
        token = fogward_command("invite", "--config", leader.config, *addresses).stdout
        leader.stop()
        joined = Site(folder, "new").join(token)
        assert joined.returncode == 0, joined.stderr
        assert "has been used" in Site(folder, "another").join(token).stderr


def test_the_commands_work_through_either_replica(etcd, cluster, tmp_path):
    with Etcd(tmp_path / "etcd") as store:
        leader, standby, _ = start_both(cluster, store)
        assert "3 planned" in fogward_command("status", "--config", standby.config).stdout
        assert "standing by" in fogward_command("status", f"127.0.0.1:{standby.http_port}").stdout
        assert fogward_command("revoke", "--config", standby.config, "east").returncode == 0
        cluster.wait_for_plan(["hub", "west"])
        key = fogward_command("keygen", "--show", cluster.nodes["east"].config.with_name("node.key")).stdout
        done = fogward_command("enrol", "--config", leader.config, "east", key, "--json", "-")
        assert json.loads(done.stdout)["enrolled"] == 3
        cluster.wait_for_plan()
        store.kill()
        done = fogward_command("revoke", "--config", leader.config, "east")
        assert (done.returncode, "cannot use etcd" in done.stderr) == (1, True)


def test_losing_the_quorum_or_the_data_stops_new_plans_and_no_more(etcd, cluster, tmp_path):
    with Etcd(tmp_path / "etcd", members=3) as store:
        leader, standby, first = start_both(cluster, store)
        hub = cluster.nodes["hub"]

        def plan_after(version, wanted=lambda plan: plan["node_count"] == 3):
            def found():
                plans = (daemon.get("/v1/plan") for daemon in (leader, standby))
                return next((p for p in plans if p and p["version"] > version and wanted(p)), None)

            return wait_for(found, "a new plan")

        store.kill(0)
        hub.set(arrival_rate=600.0)
        second = plan_after(first["version"])
        store.kill(1)
        wait_for(lambda: all(metrics(each)["fogward_store_failing",] for each in (leader, standby)))
        wait_for(lambda: probes(leader) == probes(standby) == [200, 503])
        assert hub.get("/v1/routes")["local"] > 0
        store.start()
        third = plan_after(second["version"])
        leader.config.with_name("enrolled.toml").unlink()
        store.lose_data()
        store.start()
        hub.set(arrival_rate=500.0)
        plan_after(second["version"], lambda plan: plan["total_arrival_rate"] < third["total_arrival_rate"])
        assert "revoked" not in leader.log + standby.log
