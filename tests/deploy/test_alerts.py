"""The Prometheus rules, run by promtool on made-up series and checked against the real daemons."""

import re

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from fogward.scenario.generate import generated_city
from tests.daemons import Cluster, fetch, wait_for
from tests.deploy.tools import DEPLOY, run, tool

FOLDER = DEPLOY / "prometheus"
RULES = {
    rule["alert"]: rule
    for group in yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"]
    for rule in group["rules"]
}


def timed(instance, seconds, observing):
    """A site with 100 requests a minute, for which 100 ms is predicted."""
    flow = f'instance="{instance}",service="web",class="default"'
    return {
        f'fogward_site_request_duration_seconds_sum{{{flow},destination="local"}}': seconds,
        f'fogward_site_request_duration_seconds_count{{{flow},destination="local"}}': "0+100x50",
        f"fogward_site_predicted_seconds{{{flow}}}": "0.1x50",
        f'fogward_site_observing{{instance="{instance}"}}': f"{observing}x50",
    }


STATE = 'fogward_site_destination_state{destination="cloud",state='
REFUSED = 'fogward_refused_messages_total{node="park",reason="malformed"}'
# For each alert, series at one sample a minute. It must be quiet at minute 29 and firing at minute 45.
FAILS = "1x30 0x20"
STORIES = [
    ("FogwardCoordinatorDown", {'up{job="fogward-coordinator"}': FAILS, 'up{job="other"}': "0x50"}),
    ("FogwardNoPlan", {"fogward_ready": "1x27 0 0 1 0x20"}),
    ("FogwardNoPlan", {'fogward_ready{instance="a"}': FAILS, 'fogward_ready{instance="standby"}': "0x50"}),
    ("FogwardStoreFailing", {"fogward_store_failing": "0x25 1 0x4 1x20"}),
    ("FogwardPlanNotInForce", {"fogward_plan_in_force": "1x27 0 0 1 0x20"}),
    ("FogwardPlanNotConverged", {"fogward_plan_converged": "1x23 0x5 1 0x20"}),
    ("FogwardNodeOutOfPlan", {'fogward_node_planned{node="park"}': FAILS}),
    (
        "FogwardManyNodesOutOfPlan",
        {'fogward_node_planned{node="park"}': "0x50", 'fogward_node_planned{node="docks"}': FAILS},
    ),
    (
        "FogwardNodesFlapping",
        {
            'fogward_events_total{kind="lost"}': "0x20 2x9 3+1x20",
            'fogward_events_total{kind="planned"}': "0+9x50",
            'fogward_nodes{state="planned"}': "1x50",
        },
    ),
    ("FogwardMessagesRefused", {REFUSED: "1x30 2+1x20"}),
    ("FogwardMessagesRefused", {REFUSED: "_x40 1x10"}),
    ("FogwardUnknownKey", {"fogward_unknown_keys_total": "0x26 3x3 4+1x20"}),
    ("FogwardNoSums", {"fogward_sum_age_seconds": "3x30 63+60x20"}),
    ("FogwardNetworkGetsErrors", {"fogward_sum_error_ratio": "0.005x30 0.02x20"}),
    ("FogwardNetworkMissesDeadlines", {"fogward_sum_in_time_ratio": "0.97x30 0.9x20"}),
    ("FogwardSitesInTrouble", {"fogward_sum_troubled_sites": "0x25 1 1 0x3 1x20"}),
    ("FogwardNodeDown", {'up{job="fogward-node"}': FAILS}),
    ("FogwardSiteStandsAlone", {"fogward_site_following_plan": FAILS}),
    ("FogwardNodeStoreFailing", {"fogward_site_store_failing": "0x25 1 0x4 1x20"}),
    ("FogwardNoCoordinator", {"fogward_site_connected": FAILS}),
    (
        "FogwardUsersGetErrors",
        {
            'fogward_site_requests_total{destination="local",code="2xx"}': "0+1000x50",
            'fogward_site_requests_total{destination="cloud",code="5xx"}': "0+5x30 200+50x20",
        },
    ),
    (
        "FogwardDeadlinesMissed",
        {
            'fogward_site_deadlines_total{outcome="in_time"}': "0+1000x50",
            'fogward_site_deadlines_total{outcome="late"}': "0+20x50",
            'fogward_site_deadlines_total{outcome="refused"}': "0+20x30 700+100x20",
        },
    ),
    (
        "FogwardRequestsRefused",
        {
            'fogward_site_requests_total{destination="local",code="2xx"}': "0+1000x50",
            'fogward_site_refusals_total{cause="full"}': "0+5x50",
            'fogward_site_refusals_total{cause="deadline"}': "0+5x30 200+50x20",
        },
    ),
    ("FogwardDeadlineTooShort", {"fogward_site_too_slow_seconds": "0x25 0.8 0x4 0.8x20"}),
    (
        "FogwardSlowerThanPredicted",
        {
            **timed("routing", "0+15x30 490+40x20", observing=0),
            **timed("observing", "0+90x50", observing=1),
        },
    ),
    ("FogwardServerEjected", {f'{STATE}"ejected"}}': "0x20 1 0x9 1x20", f'{STATE}"up"}}': "1x50"}),
    ("FogwardNothingCanServe", {f'{STATE}"up"}}': FAILS, f'{STATE}"down"}}': "0x30 1x20"}),
    (
        "FogwardCertificateExpiring",
        {"fogward_site_certificate_expiry_timestamp_seconds": f"{14 * 86400 + 35 * 60}x50"},
    ),
    ("FogwardAccessLogLosesLines", {"fogward_site_access_log_dropped_lines_total": "7x30 8+1x20"}),
    (
        "FogwardTargetUnreachable",
        {
            'fogward_target_state{state="unreachable"}': "0x20 1x5 0x4 1x20",
            'fogward_target_state{state="met"}': "1x20 0x5 1x4 0x20",
        },
    ),
    ("FogwardMeterFailing", {"fogward_site_meter_failing": "0x20 1x5 0x4 1x20"}),
    ("FogwardEnergyNotStored", {"fogward_site_energy_store_failing": "0x20 1x5 0x4 1x20"}),
    ("FogwardEnergyNotStored", {"fogward_energy_store_failing": "0x30 1x20"}),
]


@pytest.fixture
def promtool():
    return tool("promtool", "prometheus")


def test_promtool_accepts_the_configuration_and_its_rules(promtool):
    assert f"{len(RULES)} rules found" in run(promtool, "check", "config", FOLDER / "prometheus.yml")


def test_each_alert_fires_on_its_fault_and_not_before(promtool, tmp_path):
    assert {alert for alert, _ in STORIES} == RULES.keys()

    def case(alert, series):
        firing = f'count(ALERTS{{alertname="{alert}",alertstate="firing"}})'
        return {
            "name": alert,
            "interval": "1m",
            "input_series": [{"series": name, "values": values} for name, values in series.items()],
            "promql_expr_test": [
                {"expr": firing, "eval_time": "29m", "exp_samples": []},
                {"expr": firing, "eval_time": "45m", "exp_samples": [{"labels": "{}", "value": 1}]},
            ],
        }

    cases = tmp_path / "cases.yml"
    tests = [case(*story) for story in STORIES]
    cases.write_text(yaml.safe_dump({"rule_files": [str(FOLDER / "alerts.yml")], "tests": tests}))
    run(promtool, "test", "rules", cases)


def test_the_coordinator_serves_every_metric_of_its_own_that_an_alert_names(tmp_path):
    """A site's need a proxy, and are checked with Grafana's. The sums need a sealed network of them."""
    named = {
        name for rule in RULES.values() for name in re.findall(r"fogward_(?!site|sum_)\w+", rule["expr"])
    }
    with Cluster(generated_city(2), tmp_path) as cluster:
        _, impostor = cluster.nodes.values()
        impostor.set(id="impostor")
        cluster.coordinator.set(target_mean_ms=500)
        cluster.start()

        def served():
            text = fetch(cluster.coordinator.http_port, "/metrics")[1]
            return {
                sample.name for family in text_string_to_metric_families(text) for sample in family.samples
            }

        cluster.wait_for_plan(list(cluster.nodes)[:1])
        wait_for(lambda: cluster.coordinator.get("/v1/status")["refused"], "the impostor to be refused")
        assert named <= served()
