"""Who learns of a site's measured traffic."""

from tests.daemons import wait_for
from tests.proxied import proxied_network


def test_a_sealed_network_too_small_to_hide_in_measures_at_its_nodes_alone(haproxy, folder):
    with proxied_network(folder, "sealed") as cluster:
        node = next(iter(cluster.nodes.values()))
        wait_for(lambda: node.get("/v1/traffic")["rate"] > 1, "traffic")
        status = cluster.coordinator.get("/v1/status")
        assert (status["traffic"]["reporting"], status["traffic"]["rate"]) == (0, None)
        # Whatever a node sends is shown beside it, so this is the proof that none did.
        assert [list(each) for each in status["nodes"].values()] == [["state"]] * 2
