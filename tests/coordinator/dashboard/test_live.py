"""The dashboard in Chromium, against real daemons."""

import re
import signal
import socket

import pytest
from playwright.sync_api import expect

from fogward import load_scenario
from tests.coordinator.dashboard.browser import number
from tests.coordinator.dashboard.hostile import NAMES, assert_names_are_text, hostile_network
from tests.daemons import Cluster, fetch, wait_for
from tests.etcd import Etcd, add_standby
from tests.networks.classed import write_classed
from tests.networks.small import small_network
from tests.system.checks import optimal_plan

TOKEN = "a-token-of-enough-length"
HEALTHY = re.compile(r"All 3 sites follow plan \d+")
NO_ANSWER = ["net::ERR_"]  # Chromium itself logs each request that fails


@pytest.fixture
def cluster(tmp_path):
    with Cluster(small_network(), tmp_path) as made:
        yield made


def test_the_page_follows_the_network_through_a_loss_and_a_restart(cluster, visit):
    cluster.coordinator.start()
    tab = visit(cluster, expected=NO_ANSWER)
    expect(tab.headline).to_have_text("Waiting for the first site")

    for node in cluster.nodes.values():
        node.start()
    expect(tab.headline).to_have_text(HEALTHY)
    plan = optimal_plan(cluster)  # on a busy machine, a plan on the way to it may come first
    expect(tab.headline).to_have_text(f"All 3 sites follow plan {plan['version']}")
    shown_ms = number(tab.tile("Mean response").text_content())
    assert shown_ms == pytest.approx(plan["mean_response_without_user_rtt_ms"], rel=0.005)
    assert number(tab.tile("Certified gap").text_content()) == pytest.approx(100 * plan["gap"], rel=0.05)
    hub, row = plan["nodes"]["hub"], tab.row("hub")
    assert [number(row[title]) for title in ("Demand", "On site", "Neighbours", "Cloud")] == pytest.approx(
        [703.7, hub["to"]["hub"], hub["to"]["east"] + hub["to"]["west"], hub["cloud"]], abs=0.051
    )
    expect(tab.card("Last solve")).to_contain_text(f"after {plan['rounds']} round")
    wait_for(lambda: all(map(tab.pixels, ("local", "forwarded", "cloud"))), "the three shares on the map")
    # The map is painted after the text, so it may still show the sites as they were before they joined.
    wait_for(lambda: tab.pixels("bad") == 0, "the map to show no site as absent")
    assert tab.complaints == []

    cluster.nodes["east"].stop()
    expect(tab.headline).to_have_text("1 of 3 sites is absent")
    expect(tab.card("Recent events")).to_contain_text("east lost")
    expect(tab.tile("Demand")).to_have_text("737 requests/s")
    assert tab.names.first.text_content() == "east"
    assert tab.row("east")["State"] == "Absent"
    wait_for(lambda: tab.pixels("bad"), "the loss on the map")

    cluster.coordinator.stop()
    expect(tab.headline).to_have_text("Disconnected")
    expect(tab.names).to_have_count(3)

    cluster.coordinator.start()
    cluster.nodes["east"].start()
    expect(tab.headline).to_have_text(HEALTHY)
    expect(tab.tile("Demand")).to_have_text("888 requests/s")


def test_a_coordinator_that_hangs_or_has_nobody_enrolled_is_told_from_a_healthy_one(cluster, visit):
    cluster.coordinator.config.with_name("enrolled.toml").write_text("format = 1\n[nodes]\n")
    cluster.coordinator.start()
    tab = visit(cluster)
    expect(tab.headline).to_have_text("No site is enrolled yet")
    cluster.coordinator.process.send_signal(signal.SIGSTOP)
    expect(tab.headline).to_have_text("Disconnected")
    cluster.coordinator.process.send_signal(signal.SIGCONT)
    expect(tab.headline).to_have_text("No site is enrolled yet")


def test_a_standby_and_a_failing_store_say_so(etcd, cluster, tmp_path, visit):
    with Etcd(tmp_path / "etcd") as store:
        standby = add_standby(cluster, store.start())
        cluster.start().wait_for_plan()
        cluster.coordinator, cluster.standbys = standby.start(), [cluster.coordinator]
        standby.wait_for_log("standing by")
        tab = visit(cluster)
        expect(tab.headline).to_have_text("This coordinator is a standby")
        store.kill(0)
        expect(tab.headline).to_have_text("The coordinator cannot use its store")


def test_names_stay_text_under_a_policy_that_runs_nothing_else(tmp_path, visit):
    with Cluster(hostile_network(), tmp_path) as cluster:
        tab = visit(cluster.start(), expected=["Content Security Policy", "Trusted"])
        expect(tab.headline).to_have_text(HEALTHY)
        assert_names_are_text(tab)
        assert set(tab.card("Recent events").locator(".site").all_text_contents()) == set(NAMES)
        for name in ("__proto__", NAMES[0]):
            cluster.nodes[name].stop(signal.SIGTERM)
        expect(tab.headline).to_have_text("2 of 3 sites are absent")
        assert set(tab.page.locator(".verdict .site").all_text_contents()) == {"__proto__", NAMES[0]}
        assert tab.complaints == []

        policy = tab.response.headers["content-security-policy"]
        assert "default-src 'none'" in policy
        assert "frame-ancestors 'none'" in policy
        assert "unsafe" not in policy
        with pytest.raises(Exception, match="TrustedHTML"):
            tab.page.evaluate("document.body.innerHTML = '<b>x</b>'")
        with pytest.raises(Exception, match="Content Security Policy"):
            tab.page.add_style_tag(content="body { display: none }")
        tab.page.close()


def test_the_token_is_asked_for_once_and_is_in_no_log_or_address(cluster, visit):
    coordinator = cluster.coordinator
    coordinator.config.with_name("token").write_text(TOKEN)
    coordinator.append('token_file = "token"\n\n[log]\nlevel = "debug"\n')
    tab = visit(cluster.start(), expected=["status of 401"])
    expect(tab.headline).to_have_text("This coordinator needs its token")
    assert "east" not in tab.page.locator("main").text_content()
    assert [fetch(coordinator.http_port, path)[0] for path in ("/v1/overview", "/v1/network")] == [401, 401]

    def enter(token):
        expect(tab.page.get_by_label("Token")).to_be_focused()
        expect(tab.page.get_by_label("Token")).to_be_empty()
        tab.page.keyboard.type(token)
        tab.page.keyboard.press("Enter")

    for wrong in (TOKEN[:-1], "“curly quotes fit in no header”"):
        enter(wrong)
        expect(tab.page.get_by_role("alert")).to_contain_text("did not accept")
    enter(f" {TOKEN} ")
    expect(tab.headline).to_have_text(HEALTHY)
    tab.page.reload()
    expect(tab.headline).to_have_text(HEALTHY)

    coordinator.config.with_name("token").write_text(TOKEN.upper())
    coordinator.set()
    expect(tab.headline).to_have_text("This coordinator needs its token")
    expect(tab.card("Sites")).to_be_hidden()

    # A server that cannot parse a request is apt to log the line that it stumbled on.
    with socket.create_connection(("127.0.0.1", coordinator.http_port)) as client:
        client.sendall(f"GET / HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\0\r\n\r\n".encode())
        assert b" 400 " in client.recv(100)
    coordinator.stop(signal.SIGTERM)
    kept = tab.page.evaluate("JSON.stringify([localStorage, sessionStorage, document.cookie, location.href])")
    for record in (coordinator.log, kept, *tab.requests, *tab.complaints):
        assert TOKEN[:-1] not in record


def test_sealed_shows_membership_and_totals_and_says_why(tmp_path, visit):
    with Cluster(small_network(), tmp_path, privacy="sealed") as cluster:
        tab = visit(cluster.start())
        expect(tab.headline).to_have_text(HEALTHY)
        expect(tab.tile("Demand")).to_have_text("888 requests/s")
        expect(tab.card("Where work is served")).to_contain_text("relays but cannot open")
        assert tab.row("hub") == {"Site": "hub", "State": "Planned", "Linked to": "2 sites"}
        wait_for(lambda: tab.pixels("local"), "the map")
        assert tab.pixels("forwarded") == tab.pixels("cloud") == 0
        network = cluster.coordinator.get("/v1/network")
        assert network["flows"] == {}
        assert network["sites"] == [{"id": "hub"}, {"id": "east"}, {"id": "west"}]
        tab.page.close()


def test_the_page_and_its_scripts_work_under_a_path_prefix(cluster, browser):
    port = cluster.start().coordinator.http_port
    cluster.wait_for_plan()
    prefix, asked = f"http://127.0.0.1:{port}/fog/", []

    def strip_prefix(route):
        asked.append(route.request.url)
        route.fulfill(response=route.fetch(url=route.request.url.replace("/fog/", "/")))

    with browser.new_page() as page:
        page.route("**", strip_prefix)
        page.goto(prefix)
        expect(page.get_by_role("heading", level=1)).to_have_text(HEALTHY)
        page.unroute_all(behavior="ignoreErrors")
    assert f"{prefix}assets/dom.js" in asked
    assert [url for url in asked if not url.startswith(prefix)] == []


@pytest.mark.live
def test_browsers_that_stall_or_vanish_hold_up_no_plan(cluster):
    # So that a busy machine makes no node late. A coordinator that waited for a browser would wait for ever.
    cluster.coordinator.append("\n[timing]\ndrop_seconds = 100\nslow_seconds = 100\n")
    version = optimal_plan(cluster.start())["version"]
    address = ("127.0.0.1", cluster.coordinator.http_port)
    request = b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"
    with socket.socket() as deaf, socket.socket() as mute, socket.socket() as gone:
        # Far more pages than the kernel's buffers hold, so the coordinator is left with some to write.
        for client, asked in ((deaf, 2000 * request), (mute, request[:20]), (gone, 2000 * request)):
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            client.connect(address)
            client.sendall(asked)
        assert deaf.recv(12) == gone.recv(12) == b"HTTP/1.1 200"
        gone.close()
        cluster.nodes["hub"].set(arrival_rate=500.0)
        assert optimal_plan(cluster, after=version)["total_arrival_rate"] == pytest.approx(684.4)
    assert {event["kind"] for event in cluster.coordinator.get("/v1/status")["events"]} == {
        "joined",
        "planned",
    }
    assert "Traceback" not in cluster.coordinator.log


def test_the_page_shows_all_services_or_the_one_chosen(tmp_path, visit):
    with Cluster(load_scenario(write_classed(tmp_path / "town")), tmp_path / "cluster") as cluster:
        tab = visit(cluster.start(), expected=NO_ANSWER)
        expect(tab.tile("Demand")).to_have_text("410 requests/s")
        expect(tab.card("Where work is served")).to_contain_text("detect · control")
        tab.page.get_by_label("Service", exact=True).select_option("map")
        expect(tab.tile("Demand")).to_have_text("110 requests/s")
        assert number(tab.row("centre")["Demand"]) == 80
