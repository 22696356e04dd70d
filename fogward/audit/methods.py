"""From evidence to estimates. Nothing here knows the level of privacy, or favours a round number."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from msgspec import Struct

from fognode.site import MAX_RATE, MAX_TIME_MS, MAX_WORKERS
from fogward.audit.caps import SAME_LOAD, find_cap
from fogward.audit.equations import EXACT, NOISE, Equations, Fit
from fogward.audit.evidence import Evidence
from protocol.arrays import Flags
from protocol.rounds import Objective

LEAST_ROUNDS = 48  # are used of a long solve, or two for each link if that is more
SMALLEST = 1e-12
CLEARLY = 30.0  # times the misfit, for one fit to be worse than another


class Estimate(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """None is unknown. The fields named in `guessed` rest on an assumption that nothing could check."""

    arrival_rate: float | None = None
    service_rate: float | None = None
    workers: int | None = None
    max_load: float | None = None  # the least of all the node's limits
    cloud_rtt_ms: float | None = None
    rtt_ms: dict[str, float] = {}  # of the links into it, by source
    guessed: tuple[str, ...] = ()


def estimate(evidence: Evidence, objective: Objective) -> Estimate:
    fit, checked = _best_fit(evidence, objective.energy_weight > 0)
    found = {"service_rate": fit.service_rate, "cloud_rtt_ms": 1000 * fit.round_trip[-1]}
    guessed = [] if checked or not fit.found else ["service_rate"]
    for name, guess in _settled(evidence).items():
        if np.isnan(found[name]) and _within(guess, MAX_RATE):
            found[name] = guess
            guessed.append(name)
    links = zip(evidence.sources, (1000 * fit.round_trip).tolist(), strict=False)
    return Estimate(
        arrival_rate=_within(evidence.arrival_rate, MAX_RATE),
        service_rate=_within(found["service_rate"], MAX_RATE),
        workers=fit.workers if checked else None,
        max_load=_within(find_cap(evidence, fit, objective), MAX_RATE),
        cloud_rtt_ms=_within(found["cloud_rtt_ms"], MAX_TIME_MS),
        rtt_ms={source: ms for source, ms in links if source != evidence.node and ms <= MAX_TIME_MS},
        guessed=tuple(guessed),
    )


def _best_fit(evidence: Evidence, energy: bool) -> tuple[Fit, bool]:
    """The simplest queue that meets some set of equations, and whether no other number of workers does."""
    tried = []
    for costed, free in _suppositions(evidence):
        tried.append(equations := Equations(evidence, costed, free, energy))
        if (fit := equations.fit(1)).found:
            return fit, _is_worse(equations.fit(2), fit)
    for equations in tried[:2]:
        fit, alone = _pooled(equations)
        if fit.found:
            return fit, alone
    idle = evidence.candidate.sum(axis=1) == 0
    fit = Equations(evidence, idle, np.zeros_like(idle), energy).fit(1)
    return (fit if fit.misfit < EXACT else Fit(np.inf, 1, np.nan, fit.round_trip * np.nan)), False


def _suppositions(evidence: Evidence) -> Iterator[tuple[Flags, Flags]]:
    """Which rounds' delay figures to believe, and which rounds' loads to take as meeting no limit."""
    load, rounds = evidence.load, len(evidence.load)
    used = np.zeros(rounds, bool)
    wanted = max(LEAST_ROUNDS, 2 * len(evidence.sources))
    used[: wanted // 2] = used[np.linspace(0, rounds - 1, wanted // 2).astype(int)] = True
    busy = load[load > 0]
    # Only the greatest load can be at a cap, and only the least at a floor.
    inner = (load < (1 - SAME_LOAD) * busy.max(initial=0)) & (
        load > (1 + SAME_LOAD) * busy.min(initial=np.inf)
    )
    late = used & (np.arange(rounds) >= rounds // 2)
    yield used, used & inner
    yield used, np.zeros(rounds, bool)  # a search over sleep decisions bends the marginal costs
    yield late, late & inner  # links that the observer cannot see may have fallen idle
    yield used, used  # a very short solve has no round to spare


def _pooled(equations: Equations) -> tuple[Fit, bool]:
    """Double the workers while the misfit falls, and then bisect."""
    fit = cache(equations.fit)
    high = 2
    while high < MAX_WORKERS and fit(high).misfit < fit(high // 2).misfit > NOISE:
        high *= 2
    low = max(high // 4, 1)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if fit(middle + 1).misfit < fit(middle).misfit else (low, middle)
    best = fit(low)
    return best, best.found and all(_is_worse(fit(other), best) for other in (low - 1, low + 1) if other)


def _is_worse(other: Fit, best: Fit) -> bool:
    return other.misfit > CLEARLY * max(best.misfit, NOISE / CLEARLY)


def _settled(evidence: Evidence) -> dict[str, float]:
    """Two guesses from the last price, which is the marginal cost of wherever the node sends work.

    If that is its own server, with the load that was seen, p = μ / (μ − x)². If it is the cloud, p = c.
    """
    price, load = evidence.own_price[-1], evidence.candidate[-1].sum()
    if not (evidence.arrival_rate > 0 and price > 0 and load >= 0):
        return {}
    rate = load + (1 + np.sqrt(1 + 4 * price * load)) / (2 * price)
    return {"service_rate": float(rate), "cloud_rtt_ms": float(1000 * price)}


def _within(value: float, most: float) -> float | None:
    """Ciphertext read as a number is nearly always far too great or too small."""
    return float(value) if value == 0 or SMALLEST <= value <= most else None
