"""What real node processes cost: to start, in each round, and at rest."""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

import numpy as np
import psutil

from benchmarks.echo import echo_round_ms
from benchmarks.sampling import COMPARISON, compared, in_fresh_process, interleaved, print_table, spread
from coordinator.solver.options import Options
from fogward.planning.cluster.launcher import Launcher
from fogward.planning.gathering import Gathering
from fogward.planning.network import Network
from fogward.planning.problem import Problem
from fogward.scenario.generate import generated_city
from fogward.scenario.writer import write_scenario
from protocol.codec import encode
from protocol.messages import Ask, Reply
from protocol.solver.rounds import Totals
from tests.daemons import Cluster

MB = 1e6
IDLE_SECONDS = 10
IMPORTS_A_TURN = 20  # they run one after another, so 200 take ten times as long


@dataclass
class Watched:
    """One solve on real processes, as seen from the launcher. Times are from the launch."""

    joined_at: float = 0.0
    rounds_at: list[float] = field(default_factory=list)
    coordinator_cpu_at: list[float] = field(default_factory=list)
    resident_mb: float = 0.0  # of a node process, after its last round
    private_mb: float = 0.0  # the same, less what it shares with other processes
    solve_seconds: float = 0.0
    traffic: dict[str, float] = field(default_factory=dict)

    @property
    def round_ms(self):
        return 1000 * median(np.diff(self.rounds_at))


def watched_run(scenario, processes=None):
    seen, options, family = Watched(), Options(), []

    def on_join(count):
        seen.joined_at = time.perf_counter() - started
        if count == len(scenario.sites):
            (spawner,) = (child for child in psutil.Process().children() if child.children())
            family.extend(sorted(spawner.children(), key=lambda child: (child.create_time(), child.pid)))

    def on_round(progress):
        seen.rounds_at.append(time.perf_counter() - started)
        seen.coordinator_cpu_at.append(sum(family[0].cpu_times()[:2]))
        if progress.gap <= options.target_gap:
            memory = [child.memory_full_info() for child in family[1:10]]
            seen.resident_mb = median(part.rss for part in memory) / MB
            seen.private_mb = median(part.uss for part in memory) / MB

    run = Gathering(Problem(scenario), on_round)
    started = time.perf_counter()
    launcher = Launcher(scenario, options, processes, on_join, run)
    launcher.run(None)
    outcome = run.outcome()
    assert outcome.status == "optimal"
    seen.solve_seconds, seen.traffic = outcome.solve_seconds, launcher.traffic
    return seen


def message_sizes(scenario):
    """The bytes of each node's question and answer in a round."""
    layout, head = Network(scenario).layout, {"session": 2**52, "epoch": 1, "solve": 1, "step": 1}
    return [
        (
            len(encode(Ask(**head, rows=bytes(32 * links), coupling=0.9))),
            len(encode(Reply(**head, flow=bytes(8 * links), figures=bytes(8 * len(Totals._fields))))),
        )
        for links in (layout.ends - layout.starts).tolist()
    ]


def seconds_of(*arguments):
    started = time.perf_counter()
    output = subprocess.run([sys.executable, *arguments], check=True, capture_output=True).stdout
    return time.perf_counter() - started, output


def scenarios(networks, repeats):
    """Rounds, start-up, solve time and memory on each network, on real processes."""

    def row(scenario):
        runs = [watched_run(scenario) for _ in range(repeats if len(scenario.sites) < 1000 else 1)]
        return (
            scenario.name,
            min(len(scenario.sites), 256),
            len(runs[0].rounds_at),
            spread(run.joined_at for run in runs),
            spread(run.solve_seconds for run in runs),
            f"{median(run.resident_mb for run in runs):.0f}",
            f"{median(run.private_mb for run in runs):.1f}",
        )

    header = ("Scenario", "Node processes", "Rounds", "Start-up, s", "Solve, s", "Resident MB", "Private MB")
    print_table(header, map(row, networks))


def two_hundred(networks, repeats):
    """A round and the start of a process for each node, beside their floors, and the whole command."""
    for scenario in networks:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "scenario")
            write_scenario(scenario, folder)
            print_table(COMPARISON, beside_floors(scenario, folder, repeats))


def beside_floors(scenario, folder, repeats):
    sizes, nodes = message_sizes(scenario), len(scenario.sites)

    def importing():
        each = [seconds_of("-c", "import fognode.connection.shell")[0] for _ in range(IMPORTS_A_TURN)]
        return sum(each) * nodes / IMPORTS_A_TURN

    def command():
        seconds, output = seconds_of("-m", "fogward", "run", folder, "--json", "-")
        assert json.loads(output)["status"] == "optimal"
        return seconds

    runs, echoes, imports, commands = interleaved(
        repeats,
        lambda: watched_run(scenario),
        lambda: in_fresh_process(echo_round_ms, sizes),
        importing,
        command,
    )
    rounds, starts = [run.round_ms for run in runs], [run.joined_at for run in runs]
    return [
        compared(f"A round of {scenario.name}", rounds, "A bare CurveZMQ echo", echoes, "ms"),
        compared(f"Starting {nodes} nodes", starts, "Python and the node's imports, for each", imports, "s"),
        ("`fogward run`, to the answer", spread(commands, "s"), "", "", ""),
    ]


def daemon(_repeats):
    """The memory and idle CPU time of node daemons that hold a plan and serve their HTTP routes."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Cluster(generated_city(8), Path(folder), node_http=True) as cluster,
    ):
        cluster.start().wait_for_plan(in_force=True)
        nodes = [psutil.Process(node.process.pid) for node in cluster.nodes.values()]
        before = [sum(node.cpu_times()[:2]) for node in nodes]
        time.sleep(IDLE_SECONDS)
        after = [sum(node.cpu_times()[:2]) for node in nodes]
        resident = [node.memory_info().rss / MB for node in nodes]
    busy = (100 * np.subtract(after, before) / IDLE_SECONDS).tolist()
    rows = [
        ("Resident memory", spread(resident, "MB")),
        ("CPU time when idle", spread(busy, "% of a core")),
    ]
    print_table(("A node daemon", "Measured"), rows)


def coordinator(networks, repeats):
    """What a network costs its coordinator, with the nodes sharing eight processes."""
    for scenario in networks:
        print_table((f"{scenario.name} over sockets", "Measured"), coordinator_costs(scenario, repeats))


def coordinator_costs(scenario, repeats):
    runs = [watched_run(scenario, processes=8) for _ in range(repeats)]
    nodes, rounds = len(scenario.sites), len(runs[0].rounds_at)
    asked, answered = np.mean(message_sizes(scenario), axis=0)

    def cpu_us(run):
        return 1e6 * (run.coordinator_cpu_at[-1] - run.coordinator_cpu_at[0]) / (rounds - 1) / nodes

    def all_bytes(run):
        return (run.traffic["sent_bytes"] + run.traffic["received_bytes"]) / rounds / nodes

    return [
        (f"Solve, {rounds} rounds", spread((run.solve_seconds for run in runs), "s")),
        ("Coordinator's CPU time, start to plan", spread((run.traffic["cpu_seconds"] for run in runs), "s")),
        ("Its CPU time for a node in a round", spread(map(cpu_us, runs), "µs")),
        ("A node's question and answer", f"{asked:.0f} + {answered:.0f} bytes"),
        ("All messages, for a node in a round", spread(map(all_bytes, runs), "bytes")),
    ]
