"""Each case beside its baseline, taking turns. Prints medians, with the least and the greatest.

python -m benchmarks [CASE ...] [--repeats 5]
"""

import argparse
import os
import platform

from benchmarks import processes, rounds, solving

CASES = {
    case.__name__.replace("_", "-"): case
    for case in (
        rounds.rounds,
        rounds.unseen,
        rounds.warm,
        solving.central,
        solving.scaling,
        processes.two_hundred,
        processes.daemon,
        processes.coordinator,
        processes.scenarios,
    )
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; by default all")
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    if unknown := [name for name in given.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}\n")
    for name in given.cases or CASES:
        print(f"## {name}\n\n{CASES[name].__doc__}\n")
        CASES[name](given.repeats)


if __name__ == "__main__":
    main()
