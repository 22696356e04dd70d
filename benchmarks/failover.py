"""Real daemons through everyday faults: a lost leader, a rolling restart, and a distant node.

    python -m benchmarks.failover [takeover] [rolling] [distant] [--repeats 5]

`takeover` needs etcd and HAProxy. All settings are the defaults, and every distance is one way.
"""

import argparse
import asyncio
import math
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

import tomli_w
from msgspec import structs

from benchmarks.sampling import print_table, spread
from fognode.config.proxy import Address
from fogward import Scenario
from fogward.experiments.demo.service import HEALTH_PATH, DemoService
from fogward.experiments.demo.users import send_all, shifting_calls
from fogward.experiments.loadtest.distance import at_a_distance
from fogward.scenario.generate import generated_city
from tests.daemons import Cluster, fetch, free_port, wait_for
from tests.etcd import Etcd, add_standby

LOOPBACK = "127.0.0.1"
SLOWER = 10  # than the generated city, so that two cores can carry its requests


async def takeover(folder, stack, repeats):
    """Seconds until the standby has a plan for every site, while users go on calling all six."""
    city = generated_city(6)
    rates = [
        {key: getattr(site, key) / SLOWER for key in ("arrival_rate", "service_rate")} for site in city.sites
    ]
    sites = tuple(
        structs.replace(site, max_load=None, **own) for site, own in zip(city.sites, rates, strict=True)
    )
    cluster = stack.enter_context(Cluster(Scenario("slow", sites, city.links), folder))
    standby = add_standby(cluster, stack.enter_context(Etcd(folder / "etcd", tls=True)).start())
    urls = await _add_proxies(cluster, sites, stack)
    plan = await asyncio.to_thread(cluster.start().wait_for_plan, in_force=True)
    replies = []
    for url, site in zip(urls, sites, strict=True):
        calls = shifting_calls([url], site.arrival_rate, 0, 1, math.inf, random.Random(url))
        stack.callback(asyncio.create_task(send_all(calls, replies.append, 30)).cancel)

    def fail_over(how):
        nonlocal plan, standby
        wait_for(lambda: (view := standby.get("/v1/status")) and view["role"] == "standby" and view["leader"])
        time.sleep(1 + random.random())  # so that it falls anywhere between two renewals
        old, since = cluster.coordinator, time.monotonic()
        old.process.send_signal(how)
        cluster.coordinator, cluster.standbys, standby = standby, [old], old
        before, plan = plan, cluster.wait_for_plan()
        seconds = time.monotonic() - since
        assert plan["version"] > before["version"]
        if how == signal.SIGSTOP:
            old.process.send_signal(signal.SIGCONT)
        else:
            old.process.wait()
            old.start()
        return seconds

    standby.start()
    rows = []
    for how in (signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM):
        replies.clear()
        seconds = [await asyncio.to_thread(fail_over, how) for _ in range(repeats)]
        failed = sum(reply.served_by is None for reply in replies)
        rows.append((how.name, spread(seconds, "s"), f"{failed} of {len(replies):,}"))
    print_table(("The leader gets", "A whole plan from the standby", "Requests that failed"), rows)


async def _add_proxies(cluster, sites, stack):
    async def serve(name, rate, delay):
        service = DemoService(name, rate, lambda _: 1.0, 1, delay)
        return str(await stack.enter_async_context(service.serving(Address(LOOPBACK, 0))))

    peers, urls = {site.id: free_port() for site in sites}, []
    for site in sites:
        node, port = cluster.nodes[site.id], free_port()
        addressed = re.sub(
            r'node = "(.*?)",',
            lambda m: f'{m[0]} address = "{LOOPBACK}:{peers[m[1]]}",',
            node.config.read_text(),
        )
        table = {
            "listen": f"{LOOPBACK}:{port}",
            "peer_listen": f"{LOOPBACK}:{peers[site.id]}",
            "service": await serve(site.id, site.service_rate, 0),
            "cloud": await serve("cloud", None, site.cloud_rtt_ms / 1000),
            "health_path": HEALTH_PATH,
        }
        node.config.write_text(addressed + tomli_w.dumps({"proxy": table}))
        stack.callback(_start_proxy(node.config).terminate)
        await asyncio.to_thread(wait_for, lambda port=port: fetch(port, "/")[0] == 200, "the proxy")
        urls.append(f"http://{LOOPBACK}:{port}/")
    return urls


def _start_proxy(config):
    command = [sys.executable, "-m", "fogward", "proxy", "--config", config]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


async def _move_away(cluster, names, seconds, stack):
    far = await stack.enter_async_context(at_a_distance(Address(LOOPBACK, cluster.port), 2 * seconds))
    for name in names:
        cluster.nodes[name].set(coordinator=str(far))


async def rolling(folder, stack, repeats):
    """Plans published while 14 nodes, 120 ms from the coordinator, are restarted one every 0.8 s."""
    cluster = stack.enter_context(Cluster(generated_city(14), folder))
    await _move_away(cluster, cluster.nodes, 0.12, stack)
    cluster.start()

    def restart_all(how):
        wait_for(lambda: cluster.wait_for_plan(in_force=True)["status"] == "optimal")
        first, began = cluster.wait_for_plan()["version"], time.monotonic()
        for turn, node in enumerate(cluster.nodes.values(), 1):
            node.stop(how)
            node.start()
            time.sleep(max(began + 0.8 * turn - time.monotonic(), 0))
        return cluster.coordinator.get("/v1/plan")["version"] - first

    rows = [
        (how.name, spread([await asyncio.to_thread(restart_all, how) for _ in range(repeats)]))
        for how in (signal.SIGTERM, signal.SIGKILL)
    ]
    print_table(("Each node gets", "Plans on the way"), rows)


async def distant(folder, stack, repeats):
    """What one node of 14, 600 ms from the coordinator, does to the plans that follow a change elsewhere."""
    city = generated_city(14)
    cluster = stack.enter_context(Cluster(city, folder))
    await _move_away(cluster, [city.sites[0].id], 0.6, stack)
    plan = await asyncio.to_thread(cluster.start().wait_for_plan)

    def change(site):
        wait_for(lambda: not cluster.coordinator.get("/v1/status")["solving"])
        before, since = cluster.wait_for_plan(), time.monotonic()
        cluster.nodes[site.id].set(arrival_rate=1.3 * site.arrival_rate)
        first = cluster.wait_for_plan(after=before["version"])
        return time.monotonic() - since, 100 * first["gap"]

    seconds, gaps = zip(
        *[await asyncio.to_thread(change, site) for site in city.sites[1 : repeats + 1]], strict=True
    )
    events = cluster.coordinator.get("/v1/status")["events"]
    left_out = sum(event["kind"] in ("slow", "lost") for event in events)
    row = plan["node_count"], spread(seconds, "s"), spread(gaps, "%"), left_out
    print_table(("Nodes planned", "A new plan after", "Its certified gap", "Times left out"), [row])


CASES = {case.__name__: case for case in (takeover, rolling, distant)}


async def run(case, repeats):
    with tempfile.TemporaryDirectory() as scratch:
        async with AsyncExitStack() as stack:
            await case(Path(scratch), stack, repeats)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; by default all")
    parser.add_argument("--repeats", type=int, default=5, choices=range(1, 14), metavar="1..13")
    given = parser.parse_args()
    if unknown := [name for name in given.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    for name in given.cases or CASES:
        print(f"## {name}\n\n{CASES[name].__doc__}\n")
        asyncio.run(run(CASES[name], given.repeats))


if __name__ == "__main__":
    main()
