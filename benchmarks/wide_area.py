"""Seconds from a change in demand to the new plan in force, over a slow and lossy network.

    sudo python -m benchmarks.wide_area [--nodes 20] [--changes 20] [--delay-ms 20] [--jitter-ms 5] [--loss 1]

Each daemon has a network namespace of its own. Every packet between a node and the coordinator crosses
one wirefilter, which delays and drops it, in each direction. It all lives in throwaway namespaces, and
ends with this process. Needs Debian's iproute2, iputils-ping, vde-switch and vde-wirefilter.
"""

import argparse
import math
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.live import LiveNetwork
from benchmarks.sampling import print_table, spread
from fogward.scenario.generate import generated_city
from tests.daemons import fetch, wait_for

TOOLS = ("unshare", "ip", "ping", "vde_switch", "wirefilter")
HUB_ADDRESS = "198.18.0.1"  # of the range set aside for benchmarks
PATIENCE_SECONDS = 120
CONFINED = "WIDE_AREA_CONFINED"  # set once this process is the first in namespaces of its own


def ip(*commands, namespace=None):
    where = ["-n", namespace] if namespace else []
    subprocess.run(["ip", *where, "-batch", "-"], input="\n".join(commands), text=True, check=True)


def inside(namespace):
    return ["ip", "netns", "exec", namespace]


def lay_wire(folder, delay_ms, jitter_ms, loss):
    """This namespace, then the bridge `near`, the filter, and the bridge `far`."""
    subprocess.run(["mount", "-t", "tmpfs", "none", "/run"], check=True)
    ip("netns add wire", "link set lo up", "link add eth0 type veth peer hub netns wire")
    ip(f"address add {HUB_ADDRESS}/16 dev eth0", "link set eth0 up")
    for side in ("near", "far"):
        bridge = f"link add {side} up type bridge", f"tuntap add {side}-tap mode tap"
        ip(*bridge, f"link set {side}-tap up master {side}", namespace="wire")
    ip("link set hub up master near", namespace="wire")
    quiet = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    switch = ["vde_switch", "--hub", "--tap", "near-tap", "--sock", folder]
    running = [subprocess.Popen([*inside("wire"), *switch], **quiet)]
    wait_for((folder / "ctl").exists, "the switch")
    impaired = ["wirefilter", "-v", f"{folder}:tap://far-tap", "-d", f"{delay_ms}+{jitter_ms}", "-l", loss]
    return [*running, subprocess.Popen([*inside("wire"), *impaired], **quiet)]


def add_host(number):
    name = f"site{number}"
    ip(f"netns add {name}")
    ip(f"link add {name} up master far type veth peer eth0 netns {name}", namespace="wire")
    address = f"198.18.{1 + number // 250}.{1 + number % 250}/16"
    ip(f"address add {address} dev eth0", "link set eth0 up", namespace=name)
    return inside(name)


def ping(count):
    command = [*inside("site0"), "ping", "-q", "-c", str(count), "-i", "0.02", "-W", "1", HUB_ADDRESS]
    return "\n".join(subprocess.run(command, capture_output=True, text=True).stdout.splitlines()[-2:])


def measure(network, changes):
    if math.isinf(network.await_optimum(time.monotonic(), PATIENCE_SECONDS)[1]):
        sys.exit(f"FAILED: no first plan. The coordinator said:\n{network.coordinator.log[-3000:]}")
    draw, usual = random.Random(1), {name: site.arrival_rate for name, site in network.sites.items()}
    for _ in range(changes):
        time.sleep(draw.random())  # so that changes fall anywhere between two heartbeats
        name, since = draw.choice(list(usual)), time.monotonic()
        network.set_demand(name, round(usual[name] * draw.uniform(0.5, 1.5), 1))
        yield *network.await_optimum(since, PATIENCE_SECONDS), network.coordinator.get("/v1/plan")["rounds"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--nodes", type=int, default=20)
    parser.add_argument("--changes", type=int, default=20)
    parser.add_argument("--delay-ms", default="20")
    parser.add_argument("--jitter-ms", default="5")
    parser.add_argument("--loss", default="1", metavar="PERCENT")
    given = parser.parse_args()
    if os.geteuid() != 0 or not all(map(shutil.which, TOOLS)):
        parser.error(f"run this as root, with {', '.join(TOOLS)} installed")
    if os.getenv(CONFINED) is None or os.getpid() != 1:
        os.environ[CONFINED] = "1"
        confine = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child"]
        os.execvp("unshare", [*confine, sys.executable, "-m", __spec__.name, *sys.argv[1:]])
    with tempfile.TemporaryDirectory() as scratch:
        _running = lay_wire(Path(scratch, "switch"), given.delay_ms, given.jitter_ms, given.loss)
        with LiveNetwork(generated_city(given.nodes), Path(scratch), host=HUB_ADDRESS) as network:
            for number, node in enumerate(network.nodes.values()):
                node.prefix = add_host(number)
            wait_for(lambda: "rtt" in ping(1), "the wire to carry a packet")
            print(ping(500))
            planned, in_force, rounds = zip(*measure(network.start(), given.changes), strict=True)
            dropped = re.findall(
                r'kind="(?:lost|slow)"} (\d+)', fetch(network.coordinator.http_port, "/metrics")[1]
            )
    print(f"\n{given.nodes} nodes, {given.changes} changes; {sum(map(int, dropped))} nodes dropped\n")
    row = spread(planned, "s"), spread(in_force, "s"), spread(rounds)
    print_table(("Within 0.5% of the optimum", "In force at every node", "Rounds"), [row])


if __name__ == "__main__":
    main()
