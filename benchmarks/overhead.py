"""Processor time for a request, in a site's proxy and node together, beside a plain HAProxy. Needs wrk.

The service answers at once, and each site learns it as it serves. Only distances are stated, since on
loopback all would be equally near. One site's cloud is far, so it keeps its requests. Another's is nearer
than its own server, so it prices every destination for every request. A third's requests have a session.
The fourth is like the second, but its requests are prompts, which take the whole rule. The last is like the
first, but they have a deadline.
"""

import argparse
import asyncio
import contextlib
import json
import re
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import psutil

from benchmarks.race import contenders
from benchmarks.race.courses import SITES, course_of
from benchmarks.race.track import Lane, Track
from benchmarks.sampling import COMPARISON, compared, interleaved, print_table
from fognode.config.addresses import Address
from fognode.haproxy.render.language import section
from fognode.haproxy.runtime.process import find_haproxy
from fogward.experiments.demo.service import HEALTH_PATH
from fogward.experiments.loadtest.processes import Child, child, free_address

TURN_SECONDS = 4
LINK_MS = 20.0
PROMPT = json.dumps({"model": "small", "messages": [{"role": "user", "content": "word " * 800}]})
# Each row's time to the cloud, and the script that makes wrk's request.
ROWS = {
    "Kept on site": (150.0, ""),
    "Every destination priced": (0.001, ""),
    "In a session": (150.0, 'wrk.headers["Mcp-Session-Id"] = "one"'),
    "A prompt of 4 kB": (
        0.001,
        f'wrk.method, wrk.path, wrk.body = "POST", "/v1/chat/completions", [[{PROMPT} ]]',
    ),
    "Kept on site, with a deadline": (150.0, 'wrk.headers["Fogward-Deadline-Ms"] = "10000"'),
}


def plain_haproxy(file: Path, listen: Address, *rules: str) -> list[str]:
    timeouts = (f"timeout {what} 30s" for what in ("connect", "client", "server"))
    file.write_text(
        section("global", ["nbthread 1", "maxconn 2000"])
        + section("defaults", ["mode http", "http-reuse always", *timeouts])
        + section("listen plain", [f"bind {listen}", *rules])
    )
    return [find_haproxy(), "-db", "-f", str(file)]


def microseconds_a_request(address: Address, script: Path, *measured: Child) -> float:
    parents = [psutil.Process(each.process.pid) for each in measured]
    family = [member for parent in parents for member in (parent, *parent.children(recursive=True))]
    before = sum(sum(member.cpu_times()[:2]) for member in family)
    url = f"http://{address}{HEALTH_PATH}"  # as at start-up, so that the service has only one kind of request
    said = subprocess.check_output(["wrk", "-t1", "-c16", f"-d{TURN_SECONDS}s", "-s", script, url], text=True)
    used = sum(sum(member.cpu_times()[:2]) for member in family) - before
    if "Non-2xx" in said or "Socket errors" in said:
        raise SystemExit(f"requests failed:\n{said}")
    return 1e6 * used / int(re.findall(r"(\d+) requests in", said)[0])


async def measure(repeats: int) -> None:
    service, plain, peers = free_address(), free_address(), [free_address() for _ in range(SITES)]
    lanes = [
        Lane(
            free_address(), peer, service, service, {k: each for k, each in enumerate(peers) if each != peer}
        )
        for peer in peers
    ]
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="overhead-")))
        track = Track(course_of("pool", 0.5, 1), folder, [], lanes)
        commands = [
            plain_haproxy(
                folder / "service.cfg",
                service,
                "option http-buffer-request",
                "http-request return status 200",
            ),
            plain_haproxy(folder / "plain.cfg", plain, "option forwardfor", f"server service {service}"),
            *contenders.fogward(track, rtt_ms=LINK_MS, cloud_rtt_ms=[ms for ms, _ in ROWS.values()]),
        ]
        children = [
            await stack.enter_async_context(child(words[-1], words, folder / "log")) for words in commands
        ]
        await track.wait_until_serving(children)
        _, baseline, _, *daemons = children
        rows = []
        (ordinary := folder / "ordinary.lua").touch()
        for lane in lanes:  # a neighbour that has served nothing yet takes the whole rule to price
            microseconds_a_request(lane.listen, ordinary)
        for site, (title, (_, text)) in enumerate(ROWS.items()):
            (script := folder / f"{site}.lua").write_text(text)
            ours = partial(
                microseconds_a_request, lanes[site].listen, script, *daemons[2 * site : 2 * site + 2]
            )
            ours()  # while it learns the server from nothing
            turns = interleaved(repeats, ours, partial(microseconds_a_request, plain, script, baseline))
            rows.append(compared(title, turns[0], "HAProxy with one server", turns[1], "µs"))
    print_table(COMPARISON, rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.overhead", description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    if not shutil.which("wrk"):
        parser.error("wrk is not on PATH; install it, as with `apt install wrk`")
    asyncio.run(measure(given.repeats))


if __name__ == "__main__":
    main()
