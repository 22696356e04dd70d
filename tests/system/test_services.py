"""Real daemons that plan several services, and carry them."""

import asyncio
import shutil
import signal

import pytest

import fogward
from fogward.experiments.loadtest.trial import LoadTest, Trial
from tests.daemons import Cluster, wait_for
from tests.networks.classed import judged, write_classed
from tests.system.checks import metrics


def plans(cluster):
    """Each service's, once all are in force at every site."""
    status = cluster.coordinator.get("/v1/status") or {"services": {}}
    found = {name: own["plan"] for name, own in status["services"].items() if not own["solving"]}
    whole = len(found) == 2 and all(
        plan and plan["in_force"] and plan["node_count"] == 3 for plan in found.values()
    )
    return found if whole else None


def test_a_change_plans_only_its_own_service_and_a_restart_loses_none(tmp_path):
    scenario = fogward.load_scenario(write_classed(tmp_path / "town"))
    with Cluster(scenario, tmp_path / "cluster", node_http=True) as cluster:
        cluster.start()
        before = wait_for(lambda: plans(cluster))
        flows = cluster.coordinator.get("/v1/plan")["flows"]
        assert judged(scenario, flows, 0)[0] == pytest.approx(fogward.solve(scenario).objective_ms, rel=2e-3)
        centre = cluster.nodes["centre"]
        control = wait_for(
            lambda: (own := centre.get("/v1/routes?service=detect")["classes"]["control"])["forward"] and own
        )
        assert control["forward"].keys() == {"park"} and control["cloud"] == 0
        assert metrics(centre)["fogward_site_arrival_rate", "map"] == 80

        centre.config.write_text(
            centre.config.read_text().replace("arrival_rate = 80.0", "arrival_rate = 60.0")
        )
        centre.process.send_signal(signal.SIGHUP)
        after = wait_for(
            lambda: (found := plans(cluster)) and found["map"]["total_arrival_rate"] == 90 and found
        )
        assert after["detect"]["version"] == before["detect"]["version"]

        cluster.coordinator.stop()
        cluster.coordinator.start()
        assert wait_for(lambda: plans(cluster))["map"]["version"] > after["map"]["version"]


@pytest.mark.skipif(not shutil.which("haproxy"), reason="needs HAProxy")
def test_at_twice_the_capacity_the_cheaper_class_is_refused_and_no_limit_is_broken(tmp_path):
    files = {
        "nodes": "id,cloud_rtt_ms\na,100\nb,100\n",
        "links": "source,target,rtt_ms\na,b,30\n",
        "servers": "id,service,service_rate,workers\na,s,40,2\nb,s,400,2\n",
        "demand": (
            "id,service,class,arrival_rate,max_rtt_ms,neighbours,cloud,refusal_ms\n"
            "a,s,dear,20,15,,no,\na,s,cheap,60,,no,no,1000\n"
        ),
    }
    test = LoadTest(fogward.load_scenario(write_classed(tmp_path, **files)), Trial(seconds=8))
    cheap, dear = asyncio.run(test.run()).summary.classes
    assert dear.local > 100 and dear.refused == 0
    assert cheap.refused > cheap.local > 0
    assert [own.forwarded + own.cloud + own.errors for own in (cheap, dear)] == [0, 0]
