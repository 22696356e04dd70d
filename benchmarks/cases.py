"""The command line of a benchmark that has several cases."""

import argparse

from benchmarks.networks import add_scenarios_option


def read_arguments(module, description, cases):
    """`cases`, which are all of them if none was named, `scenarios` and `repeats`."""
    parser = argparse.ArgumentParser(prog=f"python -m {module}", description=description.partition("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(cases)}; by default all")
    add_scenarios_option(parser)
    parser.add_argument("--repeats", type=int, default=5)
    given = parser.parse_args()
    if unknown := [name for name in given.cases if name not in cases]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(cases)}")
    given.cases = given.cases or list(cases)
    return given
