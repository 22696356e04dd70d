"""Each case beside its baseline, taking turns. Prints medians, with the least and the greatest.

python -m benchmarks [CASE ...] [--scenarios FOLDER ...] [--repeats 5]
"""

import os
import platform

from benchmarks import processes, rounds, services, solving
from benchmarks.cases import read_arguments
from benchmarks.networks import GENERATED, generated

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
    given = read_arguments("benchmarks", __doc__, CASES)
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}\n")
    for name in given.cases:
        case, usual = CASES[name]
        print(f"## {name}\n\n{case.__doc__}\n")
        if usual:
            case(given.scenarios or generated(*usual), given.repeats)
        else:
            case(given.repeats)


if __name__ == "__main__":
    main()
