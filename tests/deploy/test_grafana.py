"""Grafana's queries and the alerts' metrics, in a real Prometheus that scrapes a live network."""

import json
import math
import re
import subprocess
import urllib.parse

import yaml

from tests.daemons import fetch, free_port, wait_for
from tests.deploy.test_alerts import RULES
from tests.deploy.tools import DEPLOY, tool
from tests.proxied import proxied_network

DASHBOARD = json.loads((DEPLOY / "grafana" / "fogward.json").read_text())
VALUES = {"$instance": ".*", "$service": ".*", "$__rate_interval": "20s", "$__range": "1m"}


def test_every_query_has_an_answer_and_every_alert_its_metrics(haproxy, folder):
    prometheus, port = tool("prometheus", "prometheus"), free_port()

    def ask(query):
        """The values, of which none may be NaN."""
        for variable, value in VALUES.items():
            query = query.replace(variable, value)
        status, text = fetch(port, f"/api/v1/query?{urllib.parse.urlencode({'query': query})}")
        assert status in (None, 200, 503), text
        values = (
            [float(each["value"][1]) for each in json.loads(text)["data"]["result"]] if status == 200 else []
        )
        return [value for value in values if math.isfinite(value)]

    with proxied_network(folder) as cluster:
        for node in cluster.nodes.values():
            node.set(power_meter=["echo", "40"])
        cluster.coordinator.set(target_mean_ms=500)
        settings = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yml").read_text())
        settings |= {"global": {"scrape_interval": "500ms"}, "rule_files": []}
        groups = [cluster.coordinator], cluster.nodes.values()
        for job, daemons in zip(settings["scrape_configs"], groups, strict=True):
            job["static_configs"] = [{"targets": [f"127.0.0.1:{each.http_port}" for each in daemons]}]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(settings))
        files = f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"
        with subprocess.Popen([prometheus, *files, f"--web.listen-address=127.0.0.1:{port}"]) as server:
            try:
                panels = {panel["title"]: panel["targets"] for panel in DASHBOARD["panels"]}
                for query in (target["expr"] for targets in panels.values() for target in targets):
                    wait_for(lambda query=query: ask(query), query)
                for variable in DASHBOARD["templating"]["list"][1:]:
                    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
                    assert ask(f'{metric}{{{label}!=""}}')
                named = {
                    name for rule in RULES.values() for name in re.findall(r"fogward_site\w+", rule["expr"])
                }
                assert [name for name in named if not ask(name)] == []

                assert ask(panels["Errors"][0]["expr"]) == [0]
                cluster.service.status = 500
                wait_for(lambda: ask(panels["Errors"][0]["expr"])[0] > 0.05, "errors on the dashboard")
                wait_for(lambda: ask(RULES["FogwardUsersGetErrors"]["expr"]), "the alert's condition")
            finally:
                server.terminate()
