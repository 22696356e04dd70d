"""Measured traffic in Chromium and in `fogward status`, from a live network whose service fails."""

import re

from playwright.sync_api import expect

from tests.coordinator.dashboard.browser import number
from tests.daemons import fogward_command
from tests.proxied import proxied_network


def test_a_network_that_fails_its_users_does_not_look_healthy(haproxy, folder, visit):
    with proxied_network(folder) as cluster:
        (first, _), (second, other) = cluster.nodes.items()
        tab = visit(cluster, expected=["net::ERR_"])
        expect(tab.headline).to_have_text(re.compile("Both sites follow plan"))
        expect(tab.tile("Errors")).to_have_text("0%")
        expect(tab.tile("Measured mean")).to_have_text(re.compile(r"[\d.]+ ms"))
        expect(tab.card("Mean response and errors").locator("path.line")).to_have_attribute(
            "d", re.compile("M")
        )

        cluster.service.status = 500
        expect(tab.headline).to_have_text(re.compile("% of requests are failing"))
        expect(tab.page.locator(".verdict .mood")).to_have_class("mood is-bad")
        assert tab.page.locator(".verdict .site").first.text_content() == first
        assert number(tab.tile("Errors").text_content()) >= 5
        expect(tab.card("Mean response and errors").locator("rect.errors").first).to_be_attached()

        other.proxy.terminate()
        expect(tab.page.locator(".verdict")).to_contain_text(f"{second}: its proxy does not answer")
        said = fogward_command("status", f"127.0.0.1:{cluster.coordinator.http_port}").stdout
        assert re.match(r"Measured over 30 s: [\d.]+ requests/s, of which [1-9][\d.]*% fail", said)
        assert f"{second}: its proxy does not answer" in said
