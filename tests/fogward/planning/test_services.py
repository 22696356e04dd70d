"""Plans with several services, classes of traffic and prices, against a conic solver and by hand."""

import pytest

import fogward
from benchmarks.services import central_objective_ms, random_services
from fogward.experiments.audit.findings import examine
from fogward.experiments.audit.observers import Audit
from fogward.experiments.audit.recording import services_in
from fogward.experiments.simulation.experiment import Experiment, simulate
from fogward.experiments.simulation.policies import Policies
from fogward.experiments.tradeoff.sweep import tradeoff
from fogward.scenario.generate import random_network
from fogward.scenario.writer import write_scenario
from tests.networks.classed import judged, write_classed


@pytest.fixture
def classed(tmp_path):
    return fogward.load_scenario(write_classed(tmp_path))


def assert_certified(scenario, result, weight, within=0.001):
    objective_ms, price = judged(scenario, result.to_dict()["flows"], weight)
    optimum_ms = central_objective_ms(scenario, weight)
    assert result.status == "optimal"
    assert (result.objective_ms, result.price_per_million) == pytest.approx((objective_ms, price), rel=1e-7)
    assert result.mean_response_ms == pytest.approx(objective_ms - weight * price, rel=1e-7)
    assert result.lower_bound_ms <= optimum_ms * (1 + 1e-6)
    assert objective_ms <= optimum_ms / (1 - within)


@pytest.mark.parametrize("refusing", [True, False])
@pytest.mark.parametrize(
    ("sites", "load", "weight"), [(24, 0.5, 0), (24, 1.2, 40), (70, 0.8, 5), (200, 0.7, 5)]
)
def test_random_networks_reach_the_conic_optimum(sites, load, weight, refusing):
    scenario = random_services(sites, sites, load=load, refusing=refusing)
    result = fogward.solve(scenario, cost_weight=weight)
    assert_certified(scenario, result, weight)
    assert result.rounds <= 70


@pytest.mark.parametrize("method", [{"metric": "diagonal"}, {"algorithm": "subgradient"}], ids=str)
def test_so_do_the_other_methods(method):
    scenario = random_services(24, 1, refusing=False)
    result = fogward.solve(scenario, cost_weight=5, tolerance=0.01, **method)
    assert_certified(scenario, result, 5, within=0.01)


@pytest.mark.parametrize("refusing", [True, False])
def test_a_sealed_plan_reaches_it_too(refusing):
    scenario = random_services(24, 5, refusing=refusing)
    assert_certified(scenario, fogward.solve(scenario, cost_weight=5, privacy="sealed"), 5)


@pytest.mark.parametrize("privacy", ["standard", "sealed"])
def test_real_processes_agree_on_the_same_plan(classed, privacy, tmp_path):
    rounds = []
    options = {"privacy": privacy, "cost_weight": 5, "transcript": tmp_path / "run.bin"}
    result = fogward.run_cluster(classed, processes=2, on_round=rounds.append, **options)
    assert_certified(classed, result, 5)
    assert rounds == result.history


def test_nodes_hold_the_sums_of_the_flows(classed):
    result = fogward.solve(classed)
    for name, node in result.nodes.items():
        own = [flow for flow in result.flows if flow.id == name]
        assert node.cloud == pytest.approx(sum(flow.cloud for flow in own))
        assert node.refused == pytest.approx(sum(flow.refused for flow in own))
        assert node.to == pytest.approx({to: sum(flow.to.get(to, 0) for flow in own) for to in node.to})
        assert node.load == pytest.approx(sum(flow.to.get(name, 0) for flow in result.flows))


def test_the_class_that_is_cheapest_to_refuse_is_refused_first(tmp_path):
    demand = "id,service,class,arrival_rate,cloud,refusal_ms\na,s,cheap,60,no,2000\na,s,dear,70,no,\n"
    files = {"nodes": "id,cloud_rtt_ms\na,50\n", "servers": "id,service,service_rate,max_load\na,s,200,100\n"}
    result = fogward.solve(
        fogward.load_scenario(write_classed(tmp_path, links=None, demand=demand, **files)), tolerance=1e-6
    )
    assert [flow.refused for flow in result.flows] == pytest.approx([30, 0], abs=1e-3)
    assert result.without_forwarding_ms == pytest.approx((1000 + 30 * 2000) / 130)


def test_a_service_is_planned_as_it_would_be_alone(classed, tmp_path):
    files = {
        name: (tmp_path / f"{name}.csv").read_text().splitlines(keepends=True)
        for name in ("servers", "demand")
    }
    texts = {name: "".join(line for line in lines if ",map," not in line) for name, lines in files.items()}
    alone = fogward.solve(fogward.load_scenario(write_classed(tmp_path, **texts)))
    assert alone.flows == [flow for flow in fogward.solve(classed).flows if flow.service == "detect"]


def test_a_plain_scenario_has_one_free_flow_for_each_site():
    result = fogward.solve(random_network(5, 1)).to_dict()
    assert result["price_per_million"] == 0 and "objective_ms" not in result
    assert result["flows"] == [
        {
            "id": name,
            "service": "default",
            "class": "default",
            "to": node["to"],
            "cloud": node["cloud"],
            "refused": 0,
        }
        for name, node in result["nodes"].items()
    ]


def test_each_server_of_a_site_sleeps_on_its_own(tmp_path):
    servers = "id,service,service_rate,static_w,can_sleep\npark,detect,500,10,yes\npark,map,500,900,yes\n"
    result = fogward.solve(fogward.load_scenario(write_classed(tmp_path, servers=servers)), energy_weight=100)
    assert result.total_w == 10 and not result.nodes["park"].asleep
    assert not any(flow.to for flow in result.flows if flow.service == "map")


def test_the_curve_against_price_is_made_of_optimal_plans(classed):
    curve = tradeoff(classed, points=5)
    points = curve.with_forwarding.points
    assert curve.count == "price" and points[-1].price_per_million < 0.9 * points[0].price_per_million
    for point in (point for point in points if point.cost_weight is not None):
        objective_ms = point.mean_response_ms + point.cost_weight * point.price_per_million
        assert objective_ms == pytest.approx(central_objective_ms(classed, point.cost_weight), rel=1e-3)


def test_a_written_scenario_reads_back_the_same(tmp_path):
    scenario = random_services(12, 3)
    write_scenario(scenario, tmp_path)
    back = fogward.load_scenario(tmp_path)
    assert fogward.solve(back, cost_weight=5).flows == fogward.solve(scenario, cost_weight=5).flows
    write_scenario(random_network(3, 1), tmp_path, replace=True)
    assert not fogward.load_scenario(tmp_path).services


@pytest.mark.parametrize("policy", ["plan", "split", "local"])
def test_no_simulated_request_breaks_its_limits(classed, policy):
    summary = simulate(Policies(classed.apart()[0]), Experiment(policy=policy, seconds=10))
    bulk, control, private = summary.classes
    assert control.cloud == private.cloud == private.forwarded == bulk.refused == 0
    assert summary.refused == control.refused + private.refused > 0
    assert policy != "plan" or private.refused / 20 > 3 * control.refused / 130


def test_the_audit_finds_each_services_rates_unless_they_are_sealed(tmp_path):
    scenario, found = random_services(10, 2, refusing=False), {}
    for privacy in ("standard", "sealed"):
        fogward.solve(scenario, privacy=privacy, cost_weight=5, transcript=tmp_path / privacy)
        audits = [Audit(tmp_path / privacy, service=name) for name in services_in(tmp_path / privacy)]
        scores = [examine(audit, (), scenario).views["coordinator"].score for audit in audits]
        assert len(scores) == 2 and not any(score.wrong for score in scores)
        found[privacy] = sum(score.service_rate_solved for score in scores)
    servers = sum(site.service_rate > 0 for service in scenario.services for site in service.sites)
    assert found["standard"] >= 0.8 * servers and found["sealed"] == 0
