"""Run many storms, or replay one: python -m tests.faults --help."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from tests.faults.storm import Storm


def privacy_of(seed):
    return "sealed" if seed % 2 else "standard"


def failure(seed):
    try:
        Storm(seed, privacy_of(seed)).blow()
    except Exception as error:
        return f"seed {seed} ({privacy_of(seed)}): {error!r}"
    return None


def main():
    parser = argparse.ArgumentParser(
        description="Seeded faults against the real state machines. Odd seeds are sealed."
    )
    parser.add_argument("--seeds", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--replay", type=int, metavar="SEED", help="run one seed, and print what happened")
    arguments = parser.parse_args()
    if arguments.replay is not None:
        storm = Storm(arguments.replay, privacy_of(arguments.replay))
        try:
            storm.blow()
        finally:
            print("\n".join(storm.network.story))
        return 0
    seeds, failed = range(arguments.first, arguments.first + arguments.seeds), 0
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for done, outcome in enumerate(pool.map(failure, seeds, chunksize=10), 1):
            failed += outcome is not None
            if outcome or done % 500 == 0:
                print(outcome or f"{done} seeds run", flush=True)
    print(f"{failed} of {len(seeds)} seeds failed" + ("; replay one with --replay SEED" if failed else ""))
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
