"""Race Fogward, told only addresses, against HAProxy, Envoy and Traefik, told everything and tuned.

All run at the same time, each on its own copy of the network, with the very same requests. Envoy and
Traefik are taken from PATH, or from ENVOY and TRAEFIK, and are left out if they are absent. Courses with
deadlines have a table of their own, without Traefik, which cannot refuse by a server's queue.
"""

import argparse
import asyncio
import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from benchmarks.race import contenders, deadline_table
from benchmarks.race.courses import KINDS, PERIOD_SECONDS, Course, course_of
from benchmarks.race.deadline_table import Shares
from benchmarks.race.deadline_tuning import tune_for_deadlines
from benchmarks.race.track import Finish, Track
from benchmarks.race.tuning import Tuned, tune
from fogward.experiments.demo.users import Reply
from fogward.experiments.loadtest.processes import child

Entry = Callable[[Track, Tuned], contenders.Commands]

ENTRIES: dict[str, list[Entry]] = {
    "Fogward": [contenders.fogward],
    "HAProxy": [contenders.haproxy],
    "Envoy": [contenders.envoy],
    "Traefik": [partial(contenders.traefik, cloud_weight=weight) for weight in (0.5, 2)],
}
HASHING: list[Entry] = [partial(contenders.haproxy_hash, bound=bound) for bound in (1.5, 3)]


async def race(course: Course, tuned: Tuned, entry: Entry, warm_up: float, seconds: float) -> list[Reply]:
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="race-")))
        workload = course.workload(warm_up, seconds)
        track = await Track.lay(course, folder, stack, workload.uplink)
        children = [
            await stack.enter_async_context(child(words[-1], words, folder / "log"))
            for words in entry(track, tuned)
        ]
        await track.wait_until_serving(children)
        return await track.run(workload)


def _run(course: Course, tuned: Tuned, warm_up: float, seconds: float, entry: Entry) -> Finish:
    return Finish.of(asyncio.run(race(course, tuned, entry, warm_up, seconds)))


def _run_with_deadlines(course: Course, tuned: Tuned, warm_up: float, seconds: float, entry: Entry) -> Shares:
    return Shares.of(asyncio.run(race(course, tuned, entry, warm_up, seconds)), course.deadlines)


def _cell(finish: Finish) -> str:
    first = f" ({finish.first_byte_ms:.0f})" if finish.first_byte_ms < 0.9 * finish.mean_ms else ""
    return f"{finish.mean_ms:.0f}{first} / {finish.p99_ms:.0f}" + (
        f" / {finish.errors:.1%}" if finish.errors else ""
    )


def _race_for_speed(
    courses: list[tuple[Course, float]], here: dict[str, list[Entry]], warm_up: float, seconds: float
) -> None:
    print("Each cell: mean ms / p99 ms, and the share of errors if there were any.")
    print("In brackets is the mean time to the first token of a streamed answer.")
    print("Late: the mean ms by which requests left late, at worst. It grows on a busy machine.\n")
    print(f"| Servers | Load | {' | '.join(here)} | Ratio | Late |\n{'| --- ' * (len(here) + 4)}|")
    ratios = []
    with ProcessPoolExecutor(sum(map(len, here.values())) + len(HASHING)) as pool:
        for course, load in courses:
            run = partial(_run, course, tune(course), warm_up, seconds)
            entries = here | (
                {"HAProxy": [*here["HAProxy"], *HASHING]}
                if course.kind == "chat" and "HAProxy" in here
                else {}
            )
            running = {name: [pool.submit(run, entry) for entry in each] for name, each in entries.items()}
            ours, *rivals = finishes = [min(future.result() for future in each) for each in running.values()]
            ratios.append(ours.mean_ms / min(rivals).mean_ms)
            cells, late_ms = " | ".join(map(_cell, finishes)), max(finish.late_ms for finish in finishes)
            print(f"| {course.kind} | {load} | {cells} | {ratios[-1]:.2f} | {late_ms:.1f} |", flush=True)
    print(f"\nFogward's mean over the best rival's: {min(ratios):.2f} to {max(ratios):.2f}, ", end="")
    print(f"with a geometric mean of {geometric_mean(ratios):.3f}.")


def _race_for_deadlines(
    courses: list[tuple[Course, float]], here: dict[str, list[Entry]], warm_up: float, seconds: float
) -> None:
    entries = {name: each[0] for name, each in here.items() if name != "Traefik"}
    print(deadline_table.heading(list(entries)))
    leads = []
    with ProcessPoolExecutor(len(entries)) as pool:
        for course, load in courses:
            run = partial(_run_with_deadlines, course, tune_for_deadlines(course), warm_up, seconds)
            shares = list(pool.map(run, entries.values()))
            leads.append(deadline_table.lead(shares))
            print(deadline_table.row(course.kind, load, shares), flush=True)
    print(f"\nFogward's share in time less the best rival's: {min(leads):+.1f} to {max(leads):+.1f} points.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.race", description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--loads", type=float, nargs="+", default=[0.65, 0.85])
    parser.add_argument(
        "--seed", type=int, default=1, help="of the first course; each of the others takes the next"
    )
    parser.add_argument("--warm-up", type=float, default=20)
    parser.add_argument("--seconds", type=float, default=PERIOD_SECONDS)
    parser.add_argument("--sealed", action="store_true", help="race a sealed Fogward against a standard one")
    given = parser.parse_args()
    here = {
        name: each
        for name, each in ENTRIES.items()
        if name in ("Fogward", "HAProxy") or shutil.which(os.environ.get(name.upper(), name.lower()))
    }
    if given.sealed:
        here = {"Sealed": [partial(contenders.fogward, is_sealed=True)], "Standard": ENTRIES["Fogward"]}
    pairs = [(kind, load) for kind in given.kinds for load in given.loads]
    courses = [(course_of(kind, load, seed), load) for seed, (kind, load) in enumerate(pairs, given.seed)]
    if for_speed := [(course, load) for course, load in courses if not course.deadlines]:
        _race_for_speed(for_speed, here, given.warm_up, given.seconds)
    if for_deadlines := [(course, load) for course, load in courses if course.deadlines]:
        print(end="\n" if for_speed else "")
        _race_for_deadlines(for_deadlines, here, given.warm_up, given.seconds)


if __name__ == "__main__":
    main()
