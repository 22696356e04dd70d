"""Each release's daemons and today's, in one network."""

import signal
import subprocess
import sys

import pytest

from tests.compatibility.release import environment
from tests.daemons import Cluster, wait_for
from tests.networks.small import small_network
from tests.system.checks import assert_optimal, optimal_plan


def test_that_environment_runs_the_release(release):
    script = "import coordinator, fognode, fogward, protocol; print(coordinator, fognode, fogward, protocol)"
    found = subprocess.check_output([sys.executable, "-c", script], env=environment(release), text=True)
    assert found.count(str(release)) == 4


@pytest.mark.parametrize("privacy", ["standard", "sealed"])
@pytest.mark.parametrize("released", ["coordinator", "hub east west", "coordinator east"])
def test_a_mixed_network_plans_and_survives_an_upgrade(release, tmp_path, privacy, released):
    with Cluster(small_network(), tmp_path, privacy, node_http=True) as cluster:
        daemons = {"coordinator": cluster.coordinator, **cluster.nodes}
        for name, daemon in daemons.items():
            daemon.start(environment(release) if name in released.split() else None)

        def agreed(after):
            plan = optimal_plan(cluster, after=after)
            wait_for(lambda: (cluster.nodes["hub"].get("/v1/routes") or {}).get("forward"), "forwarding")
            if privacy == "standard":
                assert_optimal(plan, small_network())
            return plan

        before = agreed(after=0)
        for name in released.split():
            assert daemons[name].stop(signal.SIGTERM) == 0
            daemons[name].start()
        after = agreed(after=before["version"])
        delay = "mean_response_without_user_rtt_ms"
        assert after[delay] == pytest.approx(before[delay], rel=2e-3)
        assert cluster.coordinator.get("/v1/status")["refused"] == []
