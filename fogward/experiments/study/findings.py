"""Running every experiment of the study."""

from collections.abc import Callable
from dataclasses import dataclass

from fogward.experiments.study import energy
from fogward.experiments.study.areas import AreaFacts, area_facts
from fogward.experiments.study.city import RULES, City
from fogward.experiments.study.convergence import Descent, descents
from fogward.experiments.study.sweep import MODELS, Sweep, outcome
from fogward.experiments.tradeoff.result import Tradeoff

REFERENCE_LOAD = 0.5
LOADS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.75, 1.0, 1.5, 2.0)
DRAWN_ITERATIONS = 300
SWEPT_ITERATIONS = 50

# Called as each step starts, with its description, its number and the number of steps.
OnStep = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Findings:
    """The results of every experiment of a study.

    `loads` are all that were swept, the city's own among them. Single-load figures are at `load`.
    """

    city: City
    load: float
    loads: list[float]
    areas: list[AreaFacts]
    lone_nodes: list[energy.LoneNode]
    pair: energy.Pair
    sweep: Sweep
    descents: dict[float, list[Descent]]
    tradeoff: Tradeoff

    @property
    def worst_gap(self) -> float:
        return max(plan.gap for plan in self.sweep.values())


def investigate(city: City, load: float, on_step: OnStep) -> Findings:
    loads = sorted(
        {city.own_load, *(other for other in (*LOADS, load) if abs(other / city.own_load - 1) > 1e-6)}
    )
    load = min(loads, key=lambda other: abs(other - load))
    steps = len(loads) + 2
    on_step("one node, and two", 1, steps)
    lone_nodes, pair = energy.lone_nodes(city), energy.pair(city)
    sweep: Sweep = {}
    courses = {}
    for step, each in enumerate(loads, 2):
        on_step(f"the city at {percent(each)} load", step, steps)
        sweep |= {(model, rule, each): outcome(city, model, rule, each) for model in MODELS for rule in RULES}
        iterations = DRAWN_ITERATIONS if each == load else SWEPT_ITERATIONS
        courses[each] = descents(city.scenario("radius", each), each, iterations)
    on_step("response time against energy", steps, steps)
    tradeoff = energy.city_tradeoff(city, load)
    return Findings(city, load, loads, area_facts(city), lone_nodes, pair, sweep, courses, tradeoff)


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"
