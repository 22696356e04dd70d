"""A sealed network that grows by token, as real processes."""

import dataclasses
import http.client
import json
import math
import re
import signal
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import tomli_w
from msgspec import structs
from prometheus_client.parser import text_string_to_metric_families

from fognode.haproxy.names import LOAD_REPORT_HEADER
from protocol.joining import Token
from protocol.keys import KeyPair
from protocol.traffic import WINDOW_SECONDS
from tests.daemons import fetch, fogward_command, free_port, wait_for
from tests.deploy.test_alerts import RULES
from tests.joined import Network, Program, Site
from tests.system.test_joining import peer_connection

RATES = {"a": 24, "b": 4, "d": 4, "c": 4}  # of each site's users. A server takes 20


@pytest.fixture
def network(folder):
    with Network(folder, "--privacy", "sealed", "--target-mean-ms", 100) as made:
        made.coordinator.set(transcript_file="live.bin")
        made.run(made.coordinator)
        yield made


def own_view(site):
    return json.loads(fetch(site.api_port, "/v1/site")[1] or "{}")


def answer_of(site):
    with closing(http.client.HTTPConnection("127.0.0.1", site.port, timeout=30)) as connection:
        asked_at = time.monotonic()
        connection.request("GET", "/")
        response = connection.getresponse()
        server = json.loads(response.read())["site"]
    return site.name, server, response.headers["Fogward-Served-By"], time.monotonic() - asked_at, asked_at


def steady_users(sites, seconds):
    start = time.monotonic()
    arrivals = sorted(
        (at / RATES[own.name], own.name) for own in sites for at in range(seconds * RATES[own.name])
    )
    with ThreadPoolExecutor(64) as pool:
        asked = []
        for at, name in arrivals:
            time.sleep(
                max(start + at - time.monotonic(), 0)
            )  # the pace of the load, and no wait for anything
            asked.append(pool.submit(answer_of, next(own for own in sites if own.name == name)))
        return [each.result() for each in asked]


def test_four_sites_join_share_work_and_show_the_coordinator_only_totals(network, haproxy):
    hub, token = network.coordinator, network.invite("--uses", 4)
    assert "no figure of one site" in network.made.stdout
    sites, plugs = [], {name: f"127.0.0.1:{free_port()}" for name in RATES}
    for name, plug in plugs.items():
        joining = [
            "--deadline-ms",
            5000,
            "--power-meter",
            f"http://{plug}/simulated/rpc/Switch.GetStatus?id=0",
        ]
        serving = "--service-rate", "20", "--workers", "3", "--steady", "--simulated-plug", plug
        site = Site(network.folder, name)
        serve = ("demo", "serve", "--name", name, "--listen", f"127.0.0.1:{site.service_port}", *serving)
        network.run(Program(network.folder / f"{name}-service.log", *serve))
        wait_for(lambda site=site: fetch(site.service_port, "/healthz")[0], "the service")
        joined = site.join(token, *joining, *["--no-served-by"] * (name == "b"))
        assert joined.returncode == 0, joined.stderr
        sites.append(network.run(site))
    for site in sites:
        site.wait_for_links(*(other for other in sites if other is not site))

    answers = steady_users(sites, round(WINDOW_SECONDS) + 8)
    status, views = hub.get("/v1/status"), [own_view(site) for site in sites]
    assert {server for user, server, *_ in answers if user == "a"} > {"a"}
    assert all(named == (None if user == "b" else server) for user, server, named, *_ in answers)
    lately = [seconds for *_, seconds, at in answers if at > answers[-1][-1] - WINDOW_SECONDS]
    traffic = status["traffic"]
    assert (traffic["reporting"], traffic["in_time_share"]) == (4, pytest.approx(1, abs=0.01))
    assert traffic["rate"] == pytest.approx(sum(RATES.values()), rel=0.1)
    assert traffic["mean_ms"] == pytest.approx(1000 * sum(lately) / len(lately), rel=0.1)
    assert traffic["predicted_mean_ms"] == pytest.approx(traffic["mean_ms"], rel=0.4)
    assert status["target"]["measured"] and status["target"]["mean_ms"]
    kwh = sum(view["energy"]["kwh"] for view in views)
    assert 0.7 * kwh < status["energy"]["kwh"] < 1.1 * kwh  # which lags by a sum or two
    assert status["energy"]["watts"] > 0 and "routes" not in traffic

    assert (
        status["nodes"] == {name: {"state": "planned"} for name in RATES} and not hub.get("/v1/plan")["nodes"]
    )
    assert not status["refused"] and not [site.name for site in sites if "refused" in site.log]
    metrics = {own.name for own in text_string_to_metric_families(fetch(hub.http_port, "/metrics")[1])}
    assert {
        name for rule in RULES.values() for name in re.findall(r"fogward_sum_\w+", rule["expr"])
    } <= metrics
    with closing(peer_connection(sites[0], sites[1].folder / "discovery/site.pem")) as neighbour:
        neighbour.request("GET", "/.fogward/health")
        told = neighbour.getresponse().headers
    assert "Fogward-Capacity" not in told
    step = int(told[LOAD_REPORT_HEADER].split("/")[1]) / 1e9
    assert 2 * math.log2(step) == pytest.approx(round(2 * math.log2(step)), abs=1e-4)

    shown = fogward_command("status", "--config", sites[0].config).stdout
    assert "members: a, b, c, d" in shown and "its server: " in shown and "Energy" in shown
    assert views[0]["traffic"]["rate"] == pytest.approx(RATES["a"], rel=0.1)

    hub.stop(signal.SIGTERM)
    assert json.loads((hub.config.with_name("state-energy.json")).read_text())["marks"] == {}
    transcript, key = hub.config.with_name("live.bin"), sites[0].folder / "node.key"
    audited = fogward_command("audit", transcript, "--node", "a", "--keys", key, "--json", "-")
    assert json.loads(audited.stdout)["neighbour"]["nodes"] == 3, audited.stderr


def members_become(sites, names):
    for site in sites:
        wait_for(lambda site=site: own_view(site).get("members") == [*names], f"{site.name} to know {names}")


def stored_roll(hub):
    """Its members, and whether it has a charter."""
    file = hub.config.with_name("invitations.json")
    roll = json.loads(file.read_text())["roll"] if file.exists() else {}
    return sorted(roll.get("passes", ())), "charter" in roll


def refusal(site, token):
    done = site.join(token)
    assert done.returncode and "Traceback" not in done.stderr and not site.folder.exists()
    return done.stderr


def test_only_the_admission_key_lets_sites_in_and_it_can_remove_them_and_be_replaced(network, haproxy):
    hub, admission = network.coordinator, network.config.parent
    assert "cannot invite" in fogward_command("invite", "--config", hub.config).stderr
    token, spare, brief = network.invite("--uses", 2), network.invite(), network.invite("--expires", "0.1s")
    a, b = (network.add_site(name, token) for name in "ab")
    a.wait_for_links(b)
    wait_for(lambda: hub.get("/v1/status")["nodes"] == {name: {"state": "joining"} for name in "ab"})
    late, real = Site(network.folder, "late"), Token.parse(spare)
    longer = dataclasses.replace(real, voucher=structs.replace(real.voucher, uses=9))
    assert "token has been used" in refusal(late, token)
    assert "token has expired" in refusal(late, brief)
    assert "token is forged or altered" in refusal(late, longer.text())

    # The coordinator's owner makes a site of their own, and enrols it.
    own = Site(network.folder, "own")
    own.folder.mkdir()
    KeyPair.generate().write(own.folder / "node.key")
    settings = tomllib.loads(a.config.read_text()) | {
        "id": "own",
        "http": {"listen": f"127.0.0.1:{own.api_port}"},
    }
    settings["proxy"] |= {"listen": f"127.0.0.1:{own.port}", "peer_listen": f"127.0.0.1:{own.peer_port}"}
    own.config.write_text(tomli_w.dumps(settings))
    key = KeyPair.read(own.folder / "node.key").public.hex()
    assert not fogward_command("enrol", "--config", hub.config, "own", key).returncode
    network.run(own)
    a.says("cannot link to 'own': the admission key has not admitted it")
    assert a.neighbours().keys() == {"b"}
    assert hub.get("/v1/status")["nodes"]["own"]["state"] != "planned"
    own.stop()

    assert "these members; revoke any that you do not know: a, b\n" in network.command("rekey")
    assert "has since been replaced" in refusal(late, spare)
    token = network.invite("--uses", 2)
    c = network.add_site("c", token)
    members_become([a, c], "abc")
    a.wait_for_links(b, c)
    network.command("revoke", "c")
    a.wait_for_links(b)
    members_become([a, b], "ab")
    assert "has been removed" in refusal(late, token)
    c.stop()

    hub.config.with_name("invitations.json").unlink()  # as when the store moves to etcd
    wait_for(lambda: stored_roll(hub) == (["a", "b"], True), "the sites to give the roll back")
    assert "has been removed" in refusal(late, token)

    (admission / "admission.key").unlink()
    assert "Those that have joined go on" in fogward_command("invite", "--config", network.config).stderr
    new = re.search(r'admission_key = "(\w+)"', fogward_command("rekey", "--config", network.config).stderr)[
        1
    ]
    hub.set(admission_key=new)
    hub.wait_for_log("reloaded")
    assert new in network.command("rekey")
    assert not late.join(network.invite()).returncode
    a.says("refused 'late' as a member")
    assert a.neighbours() == {"b": "up"}
    a.config.write_text(re.sub(r'(?<=admission_key = ")\w+', new, a.config.read_text()))
    a.process.send_signal(signal.SIGHUP)
    members_become([a], ["a", "b", "late"])
