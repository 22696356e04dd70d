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

REFUSED = 'fogward_refused_messages_total{node="park",reason="malformed"}'
# For each alert, series at one sample a minute. It must be quiet at minute 29 and firing at minute 45.
FAILS = "1x30 0x20"
STORIES = [
    ("FogwardCoordinatorDown", {'up{job="fogward-coordinator"}': FAILS, 'up{job="other"}': "0x50"}),
    ("FogwardNoPlan", {"fogward_ready": "1x27 0 0 1 0x20"}),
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
    ("FogwardNodeDown", {'up{job="fogward-node"}': FAILS}),
    ("FogwardSiteStandsAlone", {"fogward_site_following_plan": FAILS}),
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


def test_the_daemons_serve_every_metric_that_an_alert_names(tmp_path):
    named = {name for rule in RULES.values() for name in re.findall(r"fogward_\w+", rule["expr"])}
    with Cluster(generated_city(2), tmp_path, node_http=True) as cluster:
        node, impostor = cluster.nodes.values()
        impostor.set(id="impostor")
        cluster.start()

        def served():
            text = "".join(fetch(daemon.http_port, "/metrics")[1] for daemon in (cluster.coordinator, node))
            return {
                sample.name for family in text_string_to_metric_families(text) for sample in family.samples
            }

        cluster.wait_for_plan(list(cluster.nodes)[:1])
        wait_for(lambda: cluster.coordinator.get("/v1/status")["refused"], "the impostor to be refused")
        assert named <= served()
