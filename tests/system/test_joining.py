"""Sites that join by token, find their links and trust each other, all as real processes."""

import http.client
import json
import signal
import ssl
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from coordinator.membership.enrolment import read_enrolled
from fognode.discovery.certificates import LIFE_SECONDS, make_pem
from protocol.joining import Token
from protocol.keys import KeyPair
from tests.daemons import fetch, fogward_command, free_port, wait_for
from tests.joined import Network, Site


@pytest.fixture
def network(folder):
    with Network(folder) as made:
        made.run(made.coordinator)
        yield made


def peer_connection(site, certificate=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if certificate is not None:
        context.load_cert_chain(certificate)
    return http.client.HTTPSConnection("127.0.0.1", site.peer_port, context=context, timeout=10)


def status_over(connection):
    try:
        connection.request("GET", "/")
        response = connection.getresponse()
        response.read()
    except (OSError, http.client.HTTPException):
        return None
    return response.status


def overload(site, until, users=12):
    """Who served each request, or its status, while so many users keep asking."""
    served = Counter()

    def user():
        while not until(served) and time.monotonic() < deadline:
            status, text = fetch(site.port, "/")
            served[json.loads(text)["site"] if status == 200 else status] += 1

    deadline = time.monotonic() + 60
    with ThreadPoolExecutor(users) as pool:
        for each in [pool.submit(user) for _ in range(users)]:
            each.result()
    return served


def test_three_sites_join_share_an_overload_and_shut_out_one_that_is_removed(network, haproxy):
    token = network.invite("--uses", 3)
    a, b, c = sites = [network.add_site(name, token, "--service-rate", "20") for name in "abc"]
    for site in sites:
        site.wait_for_links(*(other for other in sites if other is not site))
    served = overload(a, until=lambda served: min(served[name] for name in "abc") >= 20)
    assert served.keys() == {"a", "b", "c"} and min(served.values()) >= 20
    checked = fogward_command("check", "--config", a.config)
    assert checked.returncode == 0 and "the link to b" in checked.stdout, checked.stdout
    assert not [site.log for site in sites if "HAProxy: " in site.log or "certificates" in site.log]

    stranger = network.folder / "stranger.pem"
    stranger.write_bytes(make_pem(time.time()))
    assert fetch(a.peer_port, "/")[0] is None
    assert status_over(peer_connection(a)) is None
    assert status_over(peer_connection(a, stranger)) is None
    kept_open = peer_connection(a, c.folder / "discovery/site.pem")
    assert status_over(kept_open) == 200

    network.command("revoke", "c")
    a.wait_for_links(b)
    assert status_over(kept_open) != 200
    wait_for(lambda: status_over(peer_connection(a, c.folder / "discovery/site.pem")) is None)
    assert fetch(c.port, "/")[0] == 200

    network.coordinator.stop()
    a.stop()
    a.start().wait_for_links(b)
    assert overload(a, until=lambda served: served["b"] >= 5).keys() == {"a", "b"}
    assert not [program for program in (network.coordinator, *sites) if token[9:] in program.log]


def test_an_ageing_certificate_is_renewed_with_no_failed_request(network, haproxy):
    token = network.invite("--uses", 2)
    a = network.add_site("a", token, "--service-rate", "10")
    certificate = network.folder / "b/discovery/site.pem"
    certificate.parent.mkdir(parents=True)
    certificate.write_bytes(old := make_pem(time.time() - 0.9 * LIFE_SECONDS))
    b = network.add_site("b", token, "--service-rate", "40")
    a.wait_for_links(b)
    trusted = a.folder / "discovery/trusted.pem"
    served = overload(a, until=lambda _: old[:400] not in trusted.read_bytes(), users=4)
    assert old[:400] not in trusted.read_bytes() and certificate.read_bytes() != old
    assert served.keys() == {"a", "b"}
    assert status_over(peer_connection(a, certificate)) == 200


def test_a_bad_token_or_a_taken_id_is_refused_with_its_cause_and_leaves_nothing(network, monkeypatch):
    used, expired, revoked = network.invite(), network.invite("--expires", "0.01s"), network.invite()
    network.command("invite", "--revoke", Token.parse(revoked).keys.public.hex()[:8])
    monkeypatch.setenv("FOGWARD_JOIN_TOKEN", used)
    assert Site(network.folder, "first").join(None).returncode == 0
    good = network.invite()
    ours = Token.parse(good)
    for name, token, cause in [
        ("second", used, "has been used"),
        ("second", expired, "has expired"),
        ("second", revoked, "has been revoked"),
        ("second", good[:-7], "cut off"),
        ("second", Token(ours.coordinators, ours.coordinator_key, KeyPair.generate()).text(), "not know"),
        ("second", Token(ours.coordinators, KeyPair.generate().public, ours.keys).text(), "another network"),
        ("first", good, "is taken"),
    ]:
        refused = Site(network.folder / "new", name).join(token)
        assert (refused.returncode, cause in refused.stderr) == (2, True), refused.stderr
        assert token[9:] not in refused.stderr and not (network.folder / "new").exists()
    (file := network.folder / "token").write_text(f"{good}\r\n", encoding="utf-16")
    assert Site(network.folder, "second").join(None, "--token-file", file).returncode == 0
    assert read_enrolled(network.config.with_name("enrolled.toml")) == {
        name: KeyPair.read(network.folder / name / "node.key").public for name in ("first", "second")
    }
    listed = json.loads(network.command("invite", "--list", "--json", "-"))["tokens"]
    assert [row["state"] for row in listed] == ["used", "expired", "revoked", "used"]
    stored = network.config.with_name("invitations.json").read_text()
    assert ours.keys.secret.hex() not in stored


def test_up_restarts_either_program_reloads_on_sighup_and_drains_on_sigterm(network, haproxy):
    site = network.add_site("a", network.invite(), "--delay-ms", "1500")
    site.says("up: ")

    def child(word):
        return next(each for each in psutil.Process(site.process.pid).children() if word in each.cmdline())

    assert "is running already" in fogward_command("up", "--config", site.config).stderr
    child("node").kill()
    site.says("node 'a' started", times=2)
    child("-W").kill()
    site.says("HAProxy ended")
    wait_for(lambda: fetch(site.port, "/")[0] == 200)

    old, site.port = site.port, free_port()
    site.config.write_text(site.config.read_text().replace(f":{old}", f":{site.port}"))
    site.process.send_signal(signal.SIGHUP)
    wait_for(lambda: fetch(site.port, "/")[0] == 200)

    family = psutil.Process(site.process.pid).children(recursive=True)
    idle = http.client.HTTPConnection("127.0.0.1", site.port)
    assert status_over(idle) == 200
    running = http.client.HTTPConnection("127.0.0.1", site.port)
    running.request("GET", "/")
    site.process.send_signal(signal.SIGTERM)
    assert running.getresponse().status == 200
    running.close()
    assert site.process.wait(60) == 0
    assert "HAProxy has not finished" not in site.log, "an idle connection does not hold it up"
    assert not [each for each in family if each.is_running() and each.status() != psutil.STATUS_ZOMBIE]


def test_check_names_each_thing_to_mend_and_up_stops_at_a_taken_port(network, haproxy):
    site = Site(network.folder, "a")
    site.port = network.coordinator.http_port
    token = network.invite()
    assert "error: --listen is '8014'" in site.join(token, "--listen", "8014").stderr
    joined = site.join(token)
    assert joined.returncode == 0 and "nothing listens" in joined.stderr and "already in use" in joined.stderr
    assert "a coordinator's settings" in fogward_command("check", "--config", network.config).stderr
    wait_for(lambda: "a" in network.coordinator.get("/v1/status")["nodes"])
    network.command("revoke", "a")
    wait_for(lambda: "a" not in network.coordinator.get("/v1/status")["nodes"])
    before = sorted(site.folder.iterdir())
    checked = fogward_command("check", "--config", site.config, "--json", "-")
    failed = {
        row["subject"]: row["text"]
        for row in json.loads(checked.stdout)["findings"]
        if row["verdict"] == "failed"
    }
    assert checked.returncode == 1 and failed.keys() == {"coordinator", "ports", "proxy.service"}
    assert "not enrolled" in failed["coordinator"] and "nothing listens" in failed["proxy.service"]
    assert sorted(site.folder.iterdir()) == before
    started = fogward_command("up", "--config", site.config)
    assert started.returncode == 2 and "proxy.listen" in started.stderr
