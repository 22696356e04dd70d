"""The methods that turn evidence into estimates. None knows the privacy level, or favours a round number."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations
from statistics import median
from typing import Any

import numpy as np
from msgspec import Struct, structs

from fognode.model.site import MAX_RATE, MAX_TIME_MS, MAX_WORKERS
from fogward.experiments.audit.caps import SAME_LOAD, energy_terms, find_cap
from fogward.experiments.audit.equations import EXACT, NOISE, SHARP, Equations, Fit
from fogward.experiments.audit.evidence import Evidence, unseen
from protocol.solver.arrays import Flags, Floats
from protocol.solver.rounds import Objective

LEAST_ROUNDS = 48  # are used of a long solve, or two for each link if that is more
POOLED_SUPPOSITIONS = 3  # are tried again with more workers than one
FEW_WORKERS = range(2, 17)
EARLY_ROUNDS, AGREEING = 4, 0.01
SMALLEST = 1e-12
CLEARLY = 30.0  # times the misfit, for one fit to be worse than another


class Estimate(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What an observer concludes of one node's private values.

    None is unknown. The fields named in `guessed` rest on an assumption that nothing could check.
    """

    arrival_rate: float | None = None
    service_rate: float | None = None
    workers: int | None = None
    max_load: float | None = None  # the least of all the node's limits
    cloud_rtt_ms: float | None = None
    rtt_ms: dict[str, float] = {}  # of the links into it, by source
    static_w: float | None = None  # these two with its pue
    dynamic_j: float | None = None
    guessed: tuple[str, ...] = ()


def estimate(evidence: Evidence, objective: Objective) -> Estimate:
    fit, checked = _best_fit(evidence, objective)
    found = {"service_rate": fit.service_rate, "cloud_rtt_ms": 1000 * fit.round_trip[-1]}
    guessed = [] if checked or not fit.found else ["service_rate", "max_load", "cloud_rtt_ms", "rtt_ms"]
    for name, guess in _guesses(evidence).items():
        if np.isnan(found[name]) and _within(guess, MAX_RATE):
            found[name] = guess
            guessed.append(name)
    power = _power(evidence, fit, objective)
    guessed += [] if checked else list(power)
    links = zip(evidence.sources, (1000 * fit.round_trip).tolist(), strict=False)
    return Estimate(
        arrival_rate=_within(evidence.arrival_rate, MAX_RATE),
        service_rate=_within(found["service_rate"], MAX_RATE),
        workers=fit.workers if checked else None,
        max_load=_within(find_cap(evidence, fit, objective), MAX_RATE),
        cloud_rtt_ms=_within(found["cloud_rtt_ms"], MAX_TIME_MS),
        rtt_ms={source: ms for source, ms in links if source != evidence.node and ms <= MAX_TIME_MS},
        static_w=_within(power.get("static_w", np.nan), MAX_RATE),
        dynamic_j=_within(power.get("dynamic_j", np.nan), MAX_RATE),
        guessed=tuple(dict.fromkeys(guessed)),
    )


def plausible(found: Mapping[str, float], guessed: Collection[str] = ()) -> Estimate:
    kept = {name: float(value) for name, value in found.items() if _within(value, MAX_RATE)}
    return structs.replace(Estimate(guessed=tuple(name for name in kept if name in guessed)), **kept)


def power_line(draws: Sequence[tuple[float, float]]) -> dict[str, float]:
    """The line of watts against load, by medians, as a draw may be from before its load. Or nothing."""
    at_load = defaultdict(list)
    for load, watts in draws:
        at_load[round(load, 3)].append(watts)
    points = [(load, median(each)) for load, each in at_load.items() if load > 0][:LEAST_ROUNDS]
    if not (slopes := [(w - v) / (x - y) for (x, w), (y, v) in combinations(points, 2)]):
        return {}
    slope = median(slopes)
    return {"dynamic_j": slope, "static_w": median(w - slope * x for x, w in points)}


def pooled_estimate(estimates: Sequence[Estimate]) -> Estimate:
    """One node's, from many in the order of time. Only its demand is taken to change.

    What was solved for beats a guess, and of several values the one that most others agree with wins.
    """
    if len(estimates) == 1:
        return estimates[0]
    found, guessed = dict[str, Any](), list[str]()
    for name in (
        "arrival_rate",
        "service_rate",
        "workers",
        "max_load",
        "cloud_rtt_ms",
        "static_w",
        "dynamic_j",
    ):
        having = [each for each in estimates if getattr(each, name) is not None]
        sure = [each for each in having if name not in each.guessed]
        if values := [getattr(each, name) for each in sure or having]:
            found[name] = values[-1] if name == "arrival_rate" else _most_agreed(values)
            guessed += [name] * (not sure)
    linked = [each for each in estimates if each.rtt_ms]
    ranked = sorted(linked, key=lambda each: "rtt_ms" not in each.guessed)
    guessed += ["rtt_ms"] * any("rtt_ms" in each.guessed for each in linked)
    rtt_ms = {source: ms for each in ranked for source, ms in each.rtt_ms.items()}
    return Estimate(**found, rtt_ms=rtt_ms, guessed=tuple(guessed))


def _most_agreed(values: list[float]) -> float:
    """The nearest to the median, on a tie."""
    each = np.array(values)
    agreeing = np.isclose(each[:, None], each, rtol=SHARP, atol=0).sum(axis=1)
    return values[int(np.lexsort((np.abs(each - np.median(each)), -agreeing))[0])]


def with_likes(estimates: Mapping[str, Estimate], hints: Mapping[str, float]) -> dict[str, Estimate]:
    """Guess at the nodes that no demand reaches, and whose answers therefore say nothing.

    Operators buy servers alike. If most of the solved nodes with the same price hint have one service rate,
    that is the guess.
    """
    solved = defaultdict(list)
    for name, found in estimates.items():
        if found.service_rate is not None and "service_rate" not in found.guessed:
            solved[hints.get(name)].append(found.service_rate)
    usual = {
        hint: median(rates)
        for hint, rates in solved.items()
        if np.isclose(rates, median(rates), rtol=SHARP, atol=0).sum() > max(len(rates) / 2, 1)
    }
    return {
        name: structs.replace(
            found, service_rate=usual[hints.get(name)], guessed=(*found.guessed, "service_rate")
        )
        if found.service_rate is None and hints.get(name) in usual
        else found
        for name, found in estimates.items()
    }


def _best_fit(evidence: Evidence, objective: Objective) -> tuple[Fit, bool]:
    """The simplest queue that meets some set of equations, and whether no other number of workers does."""
    tried = []
    for supposition in _suppositions(evidence):
        tried.append(equations := Equations(*supposition, objective))
        if (fit := equations.fit(1)).found:
            return fit, _is_worse(equations.fit(2), fit)
    for equations in tried[:POOLED_SUPPOSITIONS]:
        fit, alone = _pooled(equations)
        if fit.found:
            return fit, alone
    idle = evidence.candidate.sum(axis=1) == 0
    fit = Equations(evidence.without_fullest(), idle, np.zeros_like(idle), objective).fit(1)
    return (fit if fit.misfit < EXACT else Fit(np.inf, 1, np.nan, fit.round_trip * np.nan)), False


def _suppositions(evidence: Evidence) -> Iterator[tuple[Evidence, Flags, Flags]]:
    """Which marginal costs and delay figures to believe, and which loads to take as meeting no limit."""
    load, rounds = evidence.load, len(evidence.load)
    used, none = np.zeros(rounds, bool), np.zeros(rounds, bool)
    wanted = max(LEAST_ROUNDS, 2 * len(evidence.sources))
    used[: wanted // 2] = used[np.linspace(0, rounds - 1, wanted // 2).astype(int)] = True
    busy = load[load > 0]
    # Only the greatest load can be at a cap, and only the least at a floor.
    least, greatest = busy.min(initial=np.inf), busy.max(initial=0)
    inner = (load < (1 - SAME_LOAD) * greatest) & (load > (1 + SAME_LOAD) * least)
    late = used & (np.arange(rounds) >= rounds // 2)
    yield evidence, used, used & inner
    yield evidence.without_fullest(), used, none  # a search over sleep decisions bends the marginal costs
    yield replace(evidence, marginal=unseen(*evidence.marginal.shape)), used, none
    yield evidence, late, late & inner  # links that the observer cannot see may have fallen idle
    yield evidence, used, used  # a very short solve has no round to spare


def _pooled(equations: Equations) -> tuple[Fit, bool]:
    """Double the workers while the misfit falls, and bisect. It may have other dips, so then try the few."""
    fit = cache(equations.fit)
    high = 2
    while high < MAX_WORKERS and fit(high // 2).misfit > max(fit(high).misfit, NOISE):
        high *= 2
    low = max(high // 4, 1)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if fit(middle + 1).misfit < fit(middle).misfit else (low, middle)
    best = fit(low)
    if best.misfit > NOISE and np.isfinite(best.misfit):
        best = min(best, *map(fit, FEW_WORKERS), key=lambda each: each.misfit)
    others = (fit(workers) for workers in (best.workers - 1, best.workers + 1) if workers)
    return best, best.found and all(_is_worse(other, best) for other in others)


def _is_worse(other: Fit, best: Fit) -> bool:
    return other.misfit > CLEARLY * max(best.misfit, NOISE / CLEARLY)


def _settled(evidence: Evidence) -> dict[str, float]:
    """Two guesses from the last price, which is the marginal cost of wherever the node sends work.

    If that is its own server, with the load that was seen, p = μ / (μ − x)². If it is the cloud, p = c.
    """
    price, load = evidence.own_price[-1], evidence.candidate[-1].sum()
    if not (evidence.arrival_rate > 0 and price > 0 and load >= 0):
        return {}
    return {"service_rate": float(_rate_at(load, price)), "cloud_rtt_ms": float(1000 * price)}


def _guesses(evidence: Evidence) -> dict[str, float]:
    """The last price gives the sharper guess, unless the offers show that it rests on the wrong load."""
    settled, offered = _settled(evidence), _from_offers(evidence)
    rate = settled.get("service_rate", np.nan)
    return settled if np.isclose(offered.get("service_rate", rate), rate, rtol=0.1) else settled | offered


def _from_offers(evidence: Evidence) -> dict[str, float]:
    """The same guess from each early round, whose loads differ. It counts if two in a row agree."""
    if evidence.offered is None:
        return {}
    rates = _rate_at(*evidence.offered[:, :EARLY_ROUNDS])
    agreed = rates[1:][np.abs(np.diff(rates)) < AGREEING * rates[1:]]
    return {"service_rate": float(agreed[-1])} if len(agreed) else {}


def _rate_at(load: Floats, marginal: Floats) -> Floats:
    rate: Floats = load + (1 + np.sqrt(1 + 4 * marginal * load)) / (2 * marginal)
    return rate


def _power(evidence: Evidence, fit: Fit, objective: Objective) -> dict[str, float]:
    """Only with an energy weight is power in any figure, and with a cost weight it is mixed with money."""
    if not objective.energy_weight or objective.cost_weight:
        return {}
    joules = 1000 / objective.energy_weight
    per_request, fixed, _ = energy_terms(evidence, objective)
    if per_request > 0 and fixed > 0:
        return {"static_w": joules * fixed, "dynamic_j": joules * per_request}
    return {"dynamic_j": joules * fit.per_request} if fit.found and fit.per_request > 0 else {}


def _within(value: float, most: float) -> float | None:
    """Ciphertext read as a number is nearly always far too great or too small."""
    return float(value) if value == 0 or SMALLEST <= value <= most else None
