"""What cooperation does in each area, as the load grows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fognode.model.queueing import Queues
from fogward.api import solve
from fogward.experiments.study.city import City
from fogward.planning.result import Result
from fogward.scenario.importing.areas import AREAS
from fogward.scenario.model import Scenario
from protocol.solver.arrays import Floats, ratio, sum_by

MODELS = ("mean", "paper")
MODEL_NAMES = {"mean": "least mean response time", "paper": "the paper's objective"}
EVERYWHERE = tuple(range(len(AREAS)))
URBAN, RURAL = EVERYWHERE[:3], EVERYWHERE[3:]
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Outcome:
    """One plan, summed by area. `delay` is rate × response time, of the frames that arrive there."""

    gap: float
    sites: Floats
    arriving: Floats
    processed: Floats
    delay: Floats

    def arriving_per_node(self, areas: Sequence[int] = EVERYWHERE) -> float:
        return _quotient(self.arriving, self.sites, areas)

    def processed_per_node(self, areas: Sequence[int] = EVERYWHERE) -> float:
        return _quotient(self.processed, self.sites, areas)

    def response_ms(self, areas: Sequence[int] = EVERYWHERE) -> float:
        return _quotient(self.delay, self.arriving, areas)


# By model, link rule and load.
Sweep = dict[tuple[str, str, float], Outcome]


def outcome(city: City, model: str, rule: str, load: float) -> Outcome:
    scenario = city.scenario(rule, load)
    result = solve(scenario, model=model, tolerance=_TOLERANCE)
    arriving = np.array([site.arrival_rate for site in scenario.sites])
    processed = np.array([result.nodes[site.id].load for site in scenario.sites])
    columns = (np.ones(len(arriving)), arriving, processed, _delay_by_source(scenario, result, processed))
    return Outcome(result.gap, *(sum_by(city.ring, column, len(AREAS)) for column in columns))


def _delay_by_source(scenario: Scenario, result: Result, load: Floats) -> Floats:
    sites, links = scenario.sites, scenario.links
    queues = Queues(
        np.array([site.service_rate for site in sites]), np.array([site.workers for site in sites])
    )
    served_ms = 1000 * ratio(queues.backlog(load), load)
    plans = [result.nodes[site.id] for site in sites]
    ends = zip(links.source.tolist(), links.target.tolist(), strict=True)
    forwarded = np.array([plans[source].to.get(sites[target].id, 0.0) for source, target in ends])
    at_home = [
        site.arrival_rate * site.user_rtt_ms + plan.cloud * site.cloud_rtt_ms + plan.to.get(site.id, 0.0) * ms
        for site, plan, ms in zip(sites, plans, served_ms, strict=True)
    ]
    away = sum_by(links.source, forwarded * (links.rtt_ms + served_ms[links.target]), len(sites))
    return away + np.array(at_home, np.float64)


def _quotient(numerator: Floats, denominator: Floats, areas: Sequence[int]) -> float:
    whole = denominator[list(areas)].sum()
    return float(numerator[list(areas)].sum() / whole) if whole else 0.0
