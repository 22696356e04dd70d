"""Seconds until the dashboard and the report are usable in headless Chromium, for a large network.

    python -m benchmarks.dashboard [SCENARIO] [--sites 2000] [--repeats 5] [--screenshots DIR]

The dashboard is a real coordinator's, with every node connected; the nodes share one process. A page is
usable when its table has rows and the frame with its map is drawn. Each load is in a fresh profile, and
is timed from the start of the navigation.
"""

import argparse
import asyncio
import logging
import multiprocessing
import tempfile
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import zmq

import fogward
from fognode.config.configuration import read_configuration
from fognode.connection.shell import NodeShell
from fognode.connection.uplink import uplink_of
from fogward.planning.cluster.nodes import SOCKETS_PER_NODE
from fogward.planning.report import write_report
from fogward.scenario.generate import generated_city, random_network
from protocol.runtime.process import raise_file_limit
from tests.coordinator.dashboard.browser import DESK, PHONE, Tab, chromium
from tests.daemons import Cluster, wait_for

PATIENCE_SECONDS = 600
LOOKS = {"light": {}, "dark": {"color_scheme": "dark"}, "phone": PHONE}

# Nodes that share a process answer one after another, so they need more patience than hosts of their own.
PATIENT_TIMING = """
[timing]
heartbeat_seconds = 5
drop_seconds = 120
lease_seconds = 120
slow_seconds = 120
gather_seconds = 2
patience_seconds = 600
"""

_STOPWATCH = """
const drawn = () => new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
window.usable = new Promise((done) => {
  const look = () => document.querySelector("tbody button") && drawn().then(() => done(performance.now()));
  new MutationObserver(look).observe(document, { childList: true, subtree: true });
});
window.timed = async (selector, act) => {
  const start = performance.now();
  act(document.querySelector(selector));
  await drawn();
  return performance.now() - start;
};
"""
_STEPS = {
    "Usable": "usable",
    "Sort": "timed('th button', (it) => it.click())",
    "Zoom": "timed('.zoom button', (it) => it.click())",
    "Search": "timed('input', (it) => { it.value = '12'; it.dispatchEvent(new Event('input')) })",
}


def host_nodes(config_files):
    async def serve():
        context = zmq.Context()
        context.set(zmq.MAX_SOCKETS, SOCKETS_PER_NODE * len(config_files))
        for path in config_files:
            config = read_configuration(path)
            NodeShell(context, config.profiles, uplink_of(config))
        await asyncio.Future()

    logging.disable()
    raise_file_limit()
    asyncio.run(serve())


@contextmanager
def live_dashboard(scenario, folder):
    """The address of a coordinator whose plan for the whole scenario is in force."""
    with Cluster(scenario, folder) as cluster:
        coordinator = cluster.coordinator
        coordinator.append(PATIENT_TIMING)
        coordinator.start()
        wait_for(lambda: coordinator.get("/v1/overview"), "the coordinator")
        files = [node.config for node in cluster.nodes.values()]
        nodes = multiprocessing.get_context("spawn").Process(target=host_nodes, args=(files,))
        nodes.start()

        def settled():
            overview = coordinator.get("/v1/overview")
            return overview and not overview["unplanned"] and overview["plan"]["in_force"]

        try:
            wait_for(settled, "a plan in force at every node", PATIENCE_SECONDS)
            yield f"http://127.0.0.1:{coordinator.http_port}/"
        finally:
            nodes.kill()
            nodes.join()


def measure(browser, url):
    """Seconds for each of the steps."""
    with browser.new_page(**DESK) as page:
        page.add_init_script(_STOPWATCH)
        page.goto(url)
        return [page.evaluate(step) / 1000 for step in _STEPS.values()]


def photograph(browser, url, folder, name):
    for look, device in LOOKS.items():
        tab = Tab(browser, url, **device)
        wait_for(lambda tab=tab: tab.names.count() and tab.pixels("local"), "the map")
        tab.page.screenshot(path=folder / f"{name}-{look}.png", full_page=look == "phone")
        tab.page.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("scenario", nargs="?", type=Path, help="default: a city, and a network with no map")
    parser.add_argument("--sites", type=int, default=2000, help="of each generated network")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--screenshots", type=Path, metavar="DIR", help="save each page in each look")
    options = parser.parse_args()
    if options.scenario:
        scenarios = [fogward.load_scenario(options.scenario)]
    else:
        scenarios = [generated_city(options.sites), random_network(options.sites, seed=1)]

    print(f"{len(scenarios[0].sites):,} nodes, {options.repeats} repeats, seconds as median (slowest)\n")
    print(f"| Network | Page | {' | '.join(_STEPS)} |\n|{' --- |' * (2 + len(_STEPS))}")
    for scenario in scenarios:
        with tempfile.TemporaryDirectory() as scratch, live_dashboard(scenario, Path(scratch)) as address:
            report = Path(scratch, "report.html")
            write_report(report, scenario, fogward.solve(scenario))
            with chromium() as browser:
                for kind, url in {"dashboard": address, "report": report.as_uri()}.items():
                    steps = list(zip(*(measure(browser, url) for _ in range(options.repeats)), strict=True))
                    cells = (f"{median(seconds):.2f} ({max(seconds):.2f})" for seconds in steps)
                    print(f"| {scenario.name} | {kind} | {' | '.join(cells)} |", flush=True)
                    if options.screenshots:
                        photograph(browser, url, options.screenshots, f"{scenario.name}-{kind}")


if __name__ == "__main__":
    main()
