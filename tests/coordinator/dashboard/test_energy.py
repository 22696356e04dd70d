"""Energy and sleep in Chromium, from a live network."""

import re

from playwright.sync_api import expect

from tests.daemons import fogward_command
from tests.powered import powered_cluster


def test_the_page_shows_the_power_the_saving_and_who_sleeps(tmp_path, visit):
    with powered_cluster(tmp_path) as cluster:
        tab = visit(cluster.start(), expected=["net::ERR_"])
        expect(tab.tile("Power")).to_have_text("42 W")
        expect(tab.tile("Energy saved")).to_have_text(re.compile(r"^0\.\d+ Wh"))
        expect(tab.page.locator(".spark path.line")).to_have_attribute("d", re.compile("L"))
        assert [tab.row(name)["State"] for name in cluster.nodes] == ["Planned", "Asleep"]

        hub = cluster.coordinator
        hub.config.write_text(hub.config.read_text().replace("energy_weight = 50\n", ""))
        hub.set(target_mean_ms=80)
        expect(tab.tile("Target mean")).to_have_text("80 ms")
        assert "Target: a mean of 80 ms" in fogward_command("status", "--config", hub.config).stdout
