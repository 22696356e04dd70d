"""The report, opened from disk. It has the dashboard's components, so they are tested here."""

import json
import subprocess
import sys

import numpy as np
import pytest
from msgspec import structs
from playwright.sync_api import expect

import fogward
from fognode.model.site import Site
from fogward.planning.report import write_report
from fogward.scenario.generate import generated_city, random_network
from fogward.scenario.model import Links, Scenario
from fogward.scenario.writer import write_scenario
from tests.coordinator.dashboard.browser import PHONE, number
from tests.coordinator.dashboard.hostile import AREA, assert_names_are_text, hostile_network
from tests.daemons import wait_for
from tests.networks.classed import write_classed
from tests.networks.small import small_network


def changed(scenario, values):
    """The scenario with `values(position)` set on each site."""
    sites = tuple(structs.replace(site, **values(k)) for k, site in enumerate(scenario.sites))
    return Scenario(scenario.name, sites, scenario.links)


def run_command(*arguments):
    command = [sys.executable, "-m", "fogward", "run", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, timeout=120)


@pytest.fixture
def report(tmp_path, visit):
    def solve_and_open(scenario, device=None, **options):
        result = fogward.solve(scenario, **options)
        write_report(tmp_path / "plan.html", scenario, result, **options)
        return visit(tmp_path / "plan.html", offline=True, **(device or {})), result

    return solve_and_open


def test_a_sealed_run_gives_a_whole_report(tmp_path, visit):
    write_scenario(small_network(), tmp_path / "small")
    done = run_command(tmp_path / "small", "--privacy=sealed", "--report", tmp_path / "plan.html", "--json=-")
    assert done.returncode == 0, done.stderr
    result, tab = json.loads(done.stdout), visit(tmp_path / "plan.html", offline=True)
    before, after = result["without_forwarding_ms"], result["mean_response_ms"]
    expect(tab.headline).to_have_text(
        f"Forwarding cuts the mean response from {before:.3g} ms to {after:.3g} ms"
    )
    assert tab.row("hub")["Busy"] == f"{result['nodes']['hub']['load'] / 411.3:.0%}"
    expect(tab.card("Convergence")).to_contain_text("The coordinator was sealed")
    wait_for(lambda: tab.pixels("forwarded"), "flows on the map")
    assert tab.requests == [tab.url]


def test_a_report_that_cannot_be_written_is_refused_before_the_run(tmp_path):
    done = run_command("--report", tmp_path / "missing" / "plan.html")
    assert (done.returncode, done.stdout) == (2, "")
    assert "missing" in done.stderr
    assert "Traceback" not in done.stderr


def test_energy_and_sleep_are_shown(report):
    power = {"static_w": 60.0, "dynamic_j": 0.05, "cloud_j": 0.4, "can_sleep": True, "sleep_w": 2.0}
    scenario = changed(generated_city(8), lambda _: power | {"arrival_rate": 20.0})
    tab, result = report(scenario, energy_weight=20)
    asleep = sorted(name for name, node in result.nodes.items() if node.asleep)
    assert asleep
    assert number(tab.tile("Power").text_content()) == pytest.approx(result.total_w, rel=0.005)
    assert number(tab.tile("Energy").text_content()) == pytest.approx(result.joules_per_request, rel=0.005)
    gap = tab.tile("Certified gap").text_content()
    expect(tab.card("Convergence")).to_contain_text(f"The gap was {gap} after")
    tab.search.fill("asleep")
    assert sorted(tab.names.all_text_contents()) == asleep
    assert tab.row(asleep[0])["Watts"] == "asleep, 2"
    tab.page.get_by_role("button", name="Power").click()
    expect(tab.card("Map")).to_contain_text("Sized by power")


def test_a_run_that_stopped_short_says_so(report):
    tab, result = report(small_network(), max_rounds=2)
    expect(tab.page.locator(".verdict")).to_contain_text("stopped at its round limit")
    gap = tab.tile("Certified gap").text_content()
    assert number(gap) == pytest.approx(100 * result.gap, rel=0.05)
    expect(tab.card("Convergence")).to_contain_text(f"The gap was {gap} after 2 rounds")


def test_a_certificate_with_servers_held_says_so(tmp_path, visit):
    result = fogward.solve(scenario := small_network(), target_mean_ms=1000)
    result.target = structs.replace(result.target, held=2)
    write_report(tmp_path / "plan.html", scenario, result, target_mean_ms=1000)
    verdict = visit(tmp_path / "plan.html", offline=True).page.locator(".verdict")
    expect(verdict).to_contain_text("of the best with 2 servers held awake or asleep")


def test_names_stay_text(report):
    tab, _ = report(hostile_network())
    assert_names_are_text(tab)
    assert tab.page.title() == f"{AREA}: a Fogward plan"


def test_everything_works_by_keyboard(report):
    scenario = generated_city(40)
    tab, _ = report(scenario)
    page, keys = tab.page, tab.page.keyboard

    def tab_to(target):
        for _ in range(40):
            keys.press("Tab")
            if target.evaluate("element => element === document.activeElement"):
                return
        pytest.fail(f"Tab never reaches {target}")

    tab_to(page.get_by_label("Switch between light and dark"))
    keys.press("Enter")
    expect(page.locator("html")).to_have_css("color-scheme", "dark")

    tab_to(page.locator("canvas"))
    whole = wait_for(lambda: tab.pixels("local"), "the map")
    keys.press("+")
    wait_for(lambda: tab.pixels("local") != whole, "the map to zoom")
    keys.press("0")
    wait_for(lambda: tab.pixels("local") == whole, "the whole map")

    by_demand = [site.id for site in sorted(scenario.sites, key=lambda site: -site.arrival_rate)]
    expect(tab.names).to_have_text(by_demand[:15])
    tab_to(page.get_by_role("button", name="Next page"))
    keys.press("Enter")
    expect(tab.names).to_have_text(by_demand[15:30])

    tab_to(tab.search)
    keys.type("EAST")
    eastern = [name for name in by_demand if name.startswith("east")]
    expect(tab.names).to_have_text(eastern)
    tab_to(page.locator("th").get_by_role("button", name="Demand"))
    keys.press("Enter")
    expect(tab.names).to_have_text(eastern[::-1])

    first = tab.names.first.get_by_role("button")
    tab_to(first)
    keys.press("Enter")
    expect(tab.detail).to_be_focused()
    expect(tab.detail.get_by_role("heading", level=2)).to_have_text(eastern[-1])
    keys.press("Escape")
    expect(tab.detail).to_be_hidden()
    expect(first).to_be_focused()


def test_a_tap_on_a_phone_opens_a_site_and_nothing_overflows(report):
    scenario = changed(small_network(), lambda k: {"id": f"{k}" + "W" * 127, "static_w": 10.0})
    tab, _ = report(scenario, device=PHONE)
    name = scenario.sites[1].id
    tab.page.touchscreen.tap(*tab.sites_on_map()[name])
    expect(tab.detail.get_by_role("heading", level=2)).to_have_text(name)
    assert tab.page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
    assert tab.page.locator(".scroll").evaluate("it => it.scrollWidth - it.clientWidth") == 0


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_the_places_and_the_bands_can_be_told_apart_with_no_colour_vision(report, scheme):
    tab, _ = report(small_network(), device={"color_scheme": scheme})
    lightness = """name => {
      document.body.style.color = `lab(from var(--${name}) l 0 0)`;
      return parseFloat(getComputedStyle(document.body).color.slice(4));
    }"""
    for names in (["local", "forwarded", "cloud"], [f"band{k}" for k in range(5)]):
        assert np.diff(sorted(tab.page.evaluate(lightness, name) for name in names)).min() > 10


def _star(count):
    pairs = np.array([(0, leaf) for leaf in range(1, count)])
    return Scenario("star", random_network(count, 1).sites, Links.both_ways(pairs, np.full(count - 1, 5.0)))


ODD_NETWORKS = {
    "one site": Scenario("one", (Site(id="a", arrival_rate=5, service_rate=9, cloud_rtt_ms=50),)),
    "no demand": changed(small_network(), lambda _: {"arrival_rate": 0.0, "static_w": 5.0}),
    "no servers": changed(small_network(), lambda _: {"service_rate": 0.0, "max_load": None}),
    "no links": Scenario("apart", random_network(9, 1).sites),
    "a star": _star(14),
    "one mast": changed(generated_city(6), lambda _: {"lat": 1.0, "lon": 1.0}),
    "some positions": changed(generated_city(9), lambda k: {} if k % 3 else {"lat": None, "lon": None}),
    "across the date line": changed(
        small_network(), lambda k: {"lat": 0.0, "lon": (179.9, -179.9, 180.0)[k]}
    ),
}


@pytest.mark.parametrize("kind", ODD_NETWORKS)
def test_every_site_of_an_odd_network_can_be_found_on_the_map(report, kind):
    scenario = ODD_NETWORKS[kind]
    tab, _ = report(scenario)
    assert tab.sites_on_map().keys() == {site.id for site in scenario.sites}
    for broken in ("NaN", "undefined", "null", "∞"):
        assert broken not in tab.page.locator("main").inner_html()


def test_a_script_that_is_added_to_a_report_does_not_run(tmp_path, visit):
    path = tmp_path / "plan.html"
    write_report(path, small_network(), fogward.solve(small_network()))
    added = [
        "<script>window.ran = true</script>",
        '<script src="data:text/javascript,window.ran = true"></script>',
        '<script type="module" src="data:text/javascript,window.ran = true"></script>',
    ]
    path.write_text(path.read_text().replace("</body>", f"{''.join(added)}</body>"))
    tab = visit(path, expected=["Content Security Policy"], offline=True)
    expect(tab.names).to_have_count(3)
    wait_for(lambda: tab.page.evaluate("true") and len(tab.complaints) == len(added), "each to be refused")
    assert tab.page.evaluate("window.ran") is None


def test_a_report_shows_all_services_or_the_one_chosen(report, tmp_path):
    tab, result = report(fogward.load_scenario(write_classed(tmp_path / "classed")), cost_weight=5)
    assert number(tab.row("centre")["Demand"]) == 360
    assert number(tab.row("park")["Refused"]) == pytest.approx(result.nodes["park"].refused, abs=0.06)
    expect(tab.card("Where work is served")).to_contain_text("detect · control")
    tab.page.get_by_label("Service", exact=True).select_option("map")
    assert number(tab.row("centre")["Demand"]) == 80
    assert number(tab.row("port")["Cloud"]) == 30
    expect(tab.card("Where work is served")).not_to_contain_text("Refused")
