"""Comparing estimates with the scenario. Nothing here feeds back into an estimate."""

import math
from collections.abc import Mapping, Sequence

from msgspec import Struct

from fognode.model.demand import class_nodes
from fognode.model.limits import Limits
from fogward.experiments.audit.methods import Estimate
from fogward.scenario.model import Scenario
from protocol.errors import InputError
from protocol.solver.rounds import Objective

TOLERANCE, NEAR = 0.01, 0.1
POWER = ("static_w", "dynamic_j")
# The chance of a hit for someone who knows a value to within a factor of ten, and picks log-uniformly.
GUESSING_CHANCE = math.log10((1 + TOLERANCE) / (1 - TOLERANCE))


class Score(Struct, frozen=True, kw_only=True):
    """How many values were found to within 1%, among the nodes that a view is about."""

    service_rate_recovered: int
    service_rate_solved: int  # those of them that are not marked as guesses
    service_rate_by_guessing: float
    arrival_rate_recovered: int
    cloud_rtt_recovered: int
    caps: int  # nodes with a limit under their service rate
    max_load_recovered: int
    links: int
    rtt_recovered: int
    power_figures: int  # idle draws and energies of a request that are not 0
    power_recovered: int
    near: int  # service rates, caps and power figures that are within 10%, those recovered among them
    solved: int  # those recovered that are not marked as guesses
    wrong: int  # estimates that are more than 1% off and were not marked as guesses


class Truth:
    """The true values of a scenario, against which estimates are scored."""

    def __init__(self, scenario: Scenario, names: Sequence[str], objective: Objective) -> None:
        self._sites = {site.id: site for site in scenario.sites}
        if strangers := [name for name in names if name not in self._sites]:
            raise InputError(
                f"--truth has no node {strangers[0]!r}, which is in the transcript; "
                "give the scenario that was run"
            )
        self._caps = dict(zip(self._sites, Limits(scenario.sites, objective).cap.tolist(), strict=True))
        self._rtt_ms: dict[str, dict[str, float]] = {name: {} for name in self._sites}
        links, sites = scenario.links, scenario.sites
        # A plan answers to time and weighted money as one sum, so that is what there is to find.
        weight = objective.cost_weight or 0.0
        tolls = links.rtt_ms + (0.0 if links.price is None else weight * links.price)
        each = zip(sites, scenario.each_service()[0].demands, strict=True)
        firsts = (class_nodes(site, demands)[0] for site, demands in each)
        self._cloud_ms = {node.id: node.cloud_rtt_ms + weight * node.cloud_price for node in firsts}
        for source, target, ms in zip(links.source, links.target, tolls.tolist(), strict=True):
            self._rtt_ms[sites[target].id][sites[source].id] = ms

    def score(self, estimates: Mapping[str, Estimate]) -> Score:
        hits = dict.fromkeys(
            ("service_rate", "arrival_rate", "cloud_rtt_ms", "max_load", "rtt_ms", *POWER), 0
        )
        wrong = caps = solved = powered = near = sure = 0
        for name, estimate in estimates.items():
            site, cap = self._sites[name], self._caps[name]
            capped = cap < (1 - 1e-6) * site.service_rate
            caps += capped
            power = [(key, getattr(estimate, key), site.pue * getattr(site, key)) for key in POWER]
            power = [each for each in power if each[2]]
            powered += len(power)
            pairs = [
                *power,
                ("service_rate", estimate.service_rate, site.service_rate),
                ("arrival_rate", estimate.arrival_rate, site.arrival_rate),
                ("cloud_rtt_ms", estimate.cloud_rtt_ms, self._cloud_ms[name]),
                ("max_load", estimate.max_load, cap),
                *(("rtt_ms", estimate.rtt_ms.get(source), ms) for source, ms in self._rtt_ms[name].items()),
            ]
            for field, found, true in pairs:
                if found is not None:
                    hit = abs(found - true) <= TOLERANCE * true + 1e-6 * (true == 0)
                    hits[field] += hit and (capped or field != "max_load")
                    solved += hit and field == "service_rate" and field not in estimate.guessed
                    if field in ("service_rate", *POWER) or (field == "max_load" and capped):
                        near += abs(found - true) <= NEAR * true
                        sure += hit and field not in estimate.guessed
                    wrong += not hit and field not in estimate.guessed
        return Score(
            service_rate_recovered=hits["service_rate"],
            service_rate_solved=solved,
            service_rate_by_guessing=GUESSING_CHANCE * len(estimates),
            arrival_rate_recovered=hits["arrival_rate"],
            cloud_rtt_recovered=hits["cloud_rtt_ms"],
            caps=caps,
            max_load_recovered=hits["max_load"],
            links=sum(len(self._rtt_ms[name]) for name in estimates),
            rtt_recovered=hits["rtt_ms"],
            power_figures=powered,
            power_recovered=sum(hits[key] for key in POWER),
            near=near,
            solved=sure,
            wrong=wrong,
        )
