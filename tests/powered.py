"""Two nodes with stated power figures and no proxy: centre draws 40 W, and park sleeps at 2 W."""

from fogward.scenario.reader import load_scenario
from tests.daemons import Cluster


def powered_cluster(folder):
    (folder / "nodes.csv").write_text(
        "id,arrival_rate,service_rate,cloud_rtt_ms,static_w,sleep_w,cloud_j,can_sleep\n"
        "centre,10,400,100,40,0,9,false\npark,10,400,100,30,2,9,true\n"
    )
    (folder / "links.csv").write_text("source,target,rtt_ms\ncentre,park,5\n")
    cluster = Cluster(load_scenario(folder), folder / "cluster", node_http=True)
    cluster.coordinator.set(energy_weight=50)
    cluster.nodes["park"].set(on_sleep=["true"], on_wake=["true"], dwell_seconds=1, drain_seconds=1)
    return cluster
