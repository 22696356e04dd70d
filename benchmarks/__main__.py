"""Each case beside its baseline, taking turns. Prints medians, with the least and the greatest.

python -m benchmarks [CASE ...] [--scenarios FOLDER ...] [--repeats 5]
"""

import argparse
import os
import platform

from benchmarks import processes, rounds, services, solving
from benchmarks.networks import GENERATED, add_scenarios_option, generated

# Each case, and the networks that it runs on when it is given none. A case with none listed makes its own.
CASES = {
    "rounds": (rounds.rounds, GENERATED),
    "unseen": (rounds.unseen, ()),
    "warm": (rounds.warm, ["city-200"]),
    "central": (solving.central, ["random-2000"]),
    "scaling": (solving.scaling, ()),
    "classes": (services.classes, ()),
    "ten-services": (services.ten_services, ()),
    "two-hundred": (processes.two_hundred, ["city-200"]),
    "daemon": (processes.daemon, ()),
    "coordinator": (processes.coordinator, ["random-2000"]),
    "scenarios": (processes.scenarios, GENERATED),
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; by default all")
    add_scenarios_option(parser)
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    if unknown := [name for name in given.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}\n")
    for name in given.cases or CASES:
        case, usual = CASES[name]
        print(f"## {name}\n\n{case.__doc__}\n")
        if usual:
            case(given.scenarios or generated(*usual), given.repeats)
        else:
            case(given.repeats)


if __name__ == "__main__":
    main()
