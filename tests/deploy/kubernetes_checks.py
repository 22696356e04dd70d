"""The commands of docs/kubernetes.md, for real. test_cluster.py runs this where there is a cluster."""

import contextlib
import http.client
import json
import os
import re
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import pytest

from fognode.haproxy.names import SERVED_BY_HEADER
from tests.daemons import wait_for
from tests.deploy.tools import DEPLOY, ROOT, commands_of, run

pytestmark = pytest.mark.timeout(900)

BUILD, DEMO, OWN_SERVICE, SEALED, COORDINATOR, SITE = commands_of("kubernetes.md")
IMAGE = re.search(r"fogward:\S+", BUILD)[0]
PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"


def shell(script, cwd=ROOT):
    """The manual's hosts are this cluster's one node."""
    script = script.replace("edge-1,edge-2", "node").replace("edge-1", "node")
    return run("bash", "-ec", script, cwd=cwd, env=os.environ | {"PATH": PATH})


def served_by(service, port=80):
    """Who served a request on a new connection, or how it failed."""
    with contextlib.closing(http.client.HTTPConnection(service, port, timeout=30)) as connection:
        try:
            connection.request("POST", "/", b"work")
            response = connection.getresponse()
        except (OSError, http.client.HTTPException) as error:
            return repr(error)
        return response.headers[SERVED_BY_HEADER] if response.status == 200 else response.status


def address_of(service):
    return shell(f"kubectl get service {service} -o jsonpath={{.spec.clusterIP}}")


@pytest.fixture(scope="module", autouse=True)
def cluster():
    shell(f"{BUILD}load-image {IMAGE}")
    shell(f"kubectl run my-app --image {IMAGE} -- fogward demo serve --listen 0.0.0.0:9000")
    shell("kubectl expose pod my-app --port 80 --target-port 9000")


@pytest.fixture(autouse=True)
def logs():
    yield
    ours = "-l app.kubernetes.io/name=fogward"
    script = f"kubectl get pods; kubectl logs {ours} --all-containers --prefix --tail 15 --ignore-errors"
    subprocess.run(["bash", "-c", f"{script}; helm list -q | xargs -r helm uninstall"])


def test_the_demo_passes_its_test_and_a_rolling_upgrade_loses_no_request():
    assert "through fog-fogward-site-0" in shell(DEMO)
    address, served, done = address_of("fog-fogward"), Counter(), threading.Event()

    def user():
        while not done.wait(0.05):
            served[served_by(address)] += 1

    def pods():
        return set(shell("kubectl get pods -l app.kubernetes.io/component=site -o jsonpath={..uid}").split())

    before, users = pods(), [threading.Thread(target=user) for _ in range(3)]
    for each in users:
        each.start()
    try:
        shell("helm upgrade fog deploy/helm/fogward --reuse-values --set settings.log.level=info")
        shell("kubectl rollout status statefulset fog-fogward-site --timeout 10m")
    finally:
        done.set()
        for each in users:
            each.join()
    print(served)
    assert len(pods() - before) == 3
    assert served.keys() == {f"fog-fogward-site-{number}" for number in range(3)}


def test_a_site_serves_the_users_own_service_and_takes_in_a_changed_setting():
    shell(OWN_SERVICE)
    address = address_of("edge-fogward")
    wait_for(lambda: served_by(address) == "node")
    shell("helm test edge")
    changed = "--set proxy.service=127.0.0.1:9 --set proxy.cloud=my-app:80"
    shell(f"helm upgrade edge deploy/helm/fogward --reuse-values {changed}")
    shell("kubectl annotate pods -l app.kubernetes.io/component=site seen=1")  # which hurries the new files
    wait_for(lambda: served_by(address) == "cloud", "the new settings", 180)


def test_a_sealed_release_shares_work_and_shows_its_coordinator_only_totals():
    shell(SEALED)
    assert "through sealed-fogward-site-0" in shell("helm test sealed --logs")
    ask = "fogward status --config /etc/fogward/coordinator.toml --json -"

    def summed():
        status = json.loads(shell(f"kubectl exec deploy/sealed-fogward-coordinator -c coordinator -- {ask}"))
        return status["traffic"]["reporting"] == 3 and status["traffic"]["rate"] and status

    status = wait_for(summed, "a sum of three sites")
    assert status["privacy"] == "sealed" and [*status["nodes"].values()] == [{"state": "planned"}] * 3


def test_the_plain_manifests_give_a_planned_site(tmp_path):
    (tmp_path / "deploy").symlink_to(DEPLOY)
    (tmp_path / "my-city").symlink_to(DEPLOY / "compose/city")
    shell(COORDINATOR + SITE, tmp_path)
    shell("kubectl rollout status statefulset fogward-centre fogward-coordinator --timeout 5m")
    address = address_of("fogward")
    wait_for(lambda: served_by(address, 8000) == "centre")
    status = (
        "kubectl exec fogward-coordinator-0 -- fogward status --config /etc/fogward/coordinator.toml --json -"
    )
    wait_for(lambda: json.loads(shell(status))["nodes"].get("centre", {}).get("state") == "planned")
