"""A city of unequal model servers, and days of requests that have a real trace's bursts and sizes."""

from itertools import combinations

import numpy as np

from benchmarks.week.fleet import Requests, World
from fognode.model.site import Site
from fogward.scenario.model import Links, Scenario
from fogward.scenario.traces.reader import read_trace

HOUR, DAY = 3600, 86_400
AREA_SITES = 10  # each linked to all the others, and to one site in the next area
SERVICE_SECONDS, WAKE_SECONDS, STEP_SECONDS, WARM_UP = 4.0, 120.0, 15.0, 6 * HOUR
NIGHT, WEEKEND = 0.1, 0.6  # shares of a weekday's peak
PROMPT_SPEED = 50  # times as many tokens are read as written in a second
CLOUD_ENERGY = 1.5  # times that of a request on a typical full server


def read_bursts(path):
    """The times and the work of the requests in one of Azure's LLM inference traces."""
    read, written = (read_trace([path], {"size": header}) for header in ("ContextTokens", "GeneratedTokens"))
    work = read.size / PROMPT_SPEED + written.size
    return read.time, work / work.mean()


def drawn_world(bursts, seed, load, days, areas=5):
    """`load` is the mean demand at a weekday's peak, as a share of all capacity."""
    random, count = np.random.default_rng(seed), areas * AREA_SITES
    slots = random.choice([2, 4, 4, 8, 16], count)
    capacity = slots / (SERVICE_SECONDS * random.uniform(0.7, 1.5, count))
    idle_w, busy_w = random.uniform(60, 200, count), slots * random.uniform(12, 36, count)
    pull = random.lognormal(0, 0.4, count)
    peak, area = load * capacity.sum() * pull / pull.sum(), np.arange(count) // AREA_SITES
    sites = tuple(
        Site(
            id=f"site-{i}",
            arrival_rate=peak[i],
            service_rate=capacity[i],
            workers=int(slots[i]),
            cloud_rtt_ms=2000 * SERVICE_SECONDS,
            cloud_j=CLOUD_ENERGY * float(np.median((idle_w + busy_w) / capacity)),
            static_w=idle_w[i],
            dynamic_j=busy_w[i] / capacity[i],
            sleep_w=0.05 * idle_w[i],
            can_sleep=True,
            area=str(area[i]),
        )
        for i in range(count)
    )
    pairs = {pair for pair in combinations(range(count), 2) if area[pair[0]] == area[pair[1]]}
    pairs |= {tuple(sorted((i, (i + AREA_SITES) % count))) for i in range(count) if areas > 1}
    links = Links.both_ways(np.array(sorted(pairs)), random.uniform(5, 40, len(pairs)))
    end = WARM_UP + days * DAY
    requests = _requests(bursts, peak, random.uniform(12, 17, areas)[area], end, random)
    scenario = Scenario(f"week-{seed}", sites, links)
    return World(scenario, requests, SERVICE_SECONDS, WAKE_SECONDS, STEP_SECONDS, WARM_UP, end)


def _requests(bursts, peak, peak_hour, end, random):
    """Each site replays the trace from a new point every time round, thinned to its demand at that hour."""
    (times, work), parts = bursts, []
    span, days = times[-1], np.arange(end // DAY + 2)
    level = random.uniform(0.85, 1.1, len(days)) * np.where(days % 7 < 5, 1.0, WEEKEND)
    for site, rate in enumerate(peak):
        copies = int(np.ceil(level.max() * rate * span / len(times)))
        for start in np.arange(0, end, span).repeat(copies):
            at = start + (times + random.uniform(0, span)) % span
            tide = np.maximum(np.cos(2 * np.pi * (at / HOUR - peak_hour[site]) / 24) + 0.5, 0) / 1.5
            share = NIGHT + (level[(at // DAY).astype(int)] - NIGHT) * tide
            kept = random.random(len(at)) < share * rate * span / len(times) / copies
            parts.append((at[kept], np.full(kept.sum(), site), work[kept]))
    time, site, size = map(np.concatenate, zip(*parts, strict=True))
    order = time.argsort()
    return Requests(time[order], site[order], size[order])
