"""The networks that a benchmark runs on: the scenario folders that it is given, or else generated ones."""

import argparse
from dataclasses import replace
from functools import partial

import fogward
from fogward.scenario.generate import generated_city, random_network

GENERATED = {
    "random-20": partial(random_network, 20, seed=1),
    "city-200": partial(generated_city, 200),
    "random-200": partial(random_network, 200, seed=1),
    "random-200-overload": partial(random_network, 200, seed=1, load=1.1),
    "random-200-dense": partial(random_network, 200, seed=1, load=0.8, degree=12, cloud_ms=350),
    "random-200-far-cloud": partial(random_network, 200, seed=1, load=0.85, cloud_ms=1800),
    "random-2000": partial(random_network, 2000, seed=1),
}


def generated(*names):
    return [replace(GENERATED[name](), name=name) for name in names]


def scenario_folder(path):
    """An argparse type, so that a wrong folder is named before anything is measured."""
    try:
        return fogward.load_scenario(path)
    except fogward.InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_scenarios_option(parser):
    parser.add_argument(
        "--scenarios",
        nargs="+",
        type=scenario_folder,
        metavar="FOLDER",
        help="measure these in place of the generated networks",
    )
