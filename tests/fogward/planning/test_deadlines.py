"""Plans for classes that have a deadline."""

import pytest

import fogward
from fogward.experiments.tradeoff.sweep import tradeoff
from fogward.planning.profiles import deal_profiles
from fogward.scenario.services import with_deadline

SOLVERS = {
    "in process": fogward.solve,
    "sealed": lambda scenario, **options: fogward.solve(scenario, privacy="sealed", **options),
    "on processes": lambda scenario, **options: fogward.run_cluster(scenario, processes=2, **options),
}
every_way = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)

# From a, near takes 20 + 10 ms, far takes 95 + 10, and slow takes 5 + 100.
CROWDED = {
    "nodes": "id,cloud_rtt_ms\na,150\nnear,150\nfar,150\nslow,150",
    "links": "source,target,rtt_ms\na,near,20\na,far,95\na,slow,5",
    "servers": "id,service,service_rate,workers\na,s,100,1\nnear,s,100,1\nfar,s,100,1\nslow,s,100,10",
    "demand": "id,service,class,arrival_rate,deadline_ms\na,s,control,200,100\na,s,bulk,300,",
}
# Each of a and b can serve the other in time, and c and d can serve nobody else. d has no deadline.
QUIET = {
    "nodes": "id,cloud_rtt_ms,static_w,can_sleep\n" + "\n".join(f"{id},150,200,true" for id in "abcd"),
    "links": "source,target,rtt_ms\na,b,10\nb,c,95\nc,d,95",
    "servers": "id,service,service_rate\n" + "\n".join(f"{id},s,100" for id in "abcd"),
    "demand": "id,service,arrival_rate,deadline_ms\na,s,0.001,100\nb,s,2,100\nc,s,0.001,100\nd,s,2,",
}


def written(folder, **files):
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text + "\n")
    return fogward.load_scenario(folder)


@every_way
def test_what_is_too_slow_is_closed_only_to_the_class_with_the_deadline(tmp_path, solve):
    control, bulk = solve(written(tmp_path, **CROWDED), tolerance=1e-5).flows
    # The mean at a may be 10 + 90 / 3 ms, and at near 10 + 70 / 3.
    assert control.to == pytest.approx({"a": 75, "near": 70}, rel=1e-3)
    assert (control.cloud, control.refused) == pytest.approx((0, 55), rel=1e-3)
    assert bulk.to["slow"] > 1 and bulk.to["far"] > 1 and bulk.cloud > 1 and not bulk.refused


def test_a_node_is_told_which_links_are_late_and_not_how_long_they_are(tmp_path):
    scenario = written(tmp_path, **CROWDED)
    own = deal_profiles(scenario, "standard", {}, scenario.services[0])[0]
    assert (own.late_links, own.target_rtt_ms) == ({"control": {"far", "slow"}}, {})


@every_way
@pytest.mark.parametrize("weight", [10, 1e5])
def test_only_the_servers_that_a_deadline_needs_stay_awake(tmp_path, solve, weight):
    result = solve(written(tmp_path, **QUIET), energy_weight=weight)
    assert {name for name, node in result.nodes.items() if not node.asleep} in ({"a", "c"}, {"b", "c"})
    assert sum(flow.refused for flow in result.flows) < 1e-5
    assert result.total_w == pytest.approx(400)


def test_a_site_with_no_server_keeps_a_neighbours_awake(tmp_path):
    files = {
        "nodes": "id,cloud_rtt_ms\na,150\nb,150",
        "links": "source,target,rtt_ms\na,b,10",
        "servers": "id,service,service_rate,static_w,dynamic_j,can_sleep\nb,s,100,900,20,true",
        "demand": "id,service,arrival_rate,deadline_ms\na,s,1,100",
    }
    (flow,) = fogward.solve(written(tmp_path, **files), energy_weight=1e4).flows
    assert flow.to == pytest.approx({"b": 1}, rel=1e-3)


def test_a_refusal_draws_no_power(tmp_path):
    assert fogward.solve(written(tmp_path, **CROWDED)).total_w is None
    result = fogward.solve(
        written(tmp_path, **QUIET | {"demand": QUIET["demand"].replace(",2,100", ",500,100")})
    )
    assert result.nodes["b"].refused > 300 and result.cloud_w == 0


def test_a_tradeoff_saves_no_energy_that_a_deadline_needs(tmp_path):
    found = tradeoff(written(tmp_path, **QUIET), tolerable_ms=1e6)
    assert max(point.asleep for point in found.with_forwarding.points) == 2
    assert max(point.asleep for point in found.without_forwarding.points) == 1


def test_closing_the_cloud_does_not_shed_a_slow_service(tmp_path):
    scenario = written(tmp_path, nodes="id,arrival_rate,service_rate,workers,cloud_rtt_ms\na,0.1,0.4,8,90000")
    assert fogward.solve(with_deadline(scenario, 60_000)).nodes["a"].load == pytest.approx(0.1, rel=1e-3)


def test_a_server_that_is_too_slow_still_serves_and_is_warned_of(tmp_path):
    scenario = written(tmp_path, nodes="id,arrival_rate,service_rate,cloud_rtt_ms\na,5,10,500\nb,5,10,500")
    scenario = with_deadline(with_deadline(scenario, 50), 70)
    (warning,) = scenario.warnings
    assert "deadline of 50 ms at a, where a request takes 100 ms" in warning and "1 more" in warning
    assert fogward.solve(scenario).nodes["a"].load == pytest.approx(5, rel=1e-3)


def test_a_server_that_a_deadline_keeps_under_its_floor_is_warned_of(tmp_path):
    servers = "id,service,service_rate,static_w,max_joules_per_request\na,s,100,90,1"
    (warning,) = written(tmp_path, **CROWDED | {"servers": servers}).warnings
    assert "to meet a deadline, node a will serve nothing" in warning
