"""Small networks, and a judge of plans that works from the scenario alone."""

import numpy as np
import pytest
from hypothesis import strategies as st

from fognode.model.site import Site
from fogward.scenario.model import Links, Scenario

METHODS = {
    "coupled": {},
    "diagonal": {"metric": "diagonal"},
    "fixed": {"metric": "fixed"},
    "subgradient": {"algorithm": "subgradient"},
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def network(rows, links=()):
    """From rows of (λ, μ, cloud ms[, cap]) and two-way links of (site, site, ms)."""
    keys = ("arrival_rate", "service_rate", "cloud_rtt_ms", "max_load")
    sites = tuple(Site(id=f"s{k}", **dict(zip(keys, row, strict=False))) for k, row in enumerate(rows))
    table = np.array(links, dtype=float).reshape(-1, 3)
    return Scenario("test", sites, Links.both_ways(table[:, :2].astype(int), table[:, 2]))


@st.composite
def small_networks(draw):
    def or_zero(low, high):
        return st.integers(low - (high - low) // 8, high).map(lambda value: float(value * (value >= low)))

    site = st.tuples(or_zero(1, 900), or_zero(50, 800), or_zero(1, 900), st.none() | or_zero(1, 800))
    rows = draw(st.lists(site, min_size=2, max_size=9))
    pairs = [(a, b) for a in range(len(rows)) for b in range(a)]
    return network(rows, [(*pair, draw(or_zero(1, 40))) for pair in pairs if draw(st.booleans())])


def feasible_mean_ms(scenario, nodes):
    """The mean response time of a plan given by name, after asserting that it breaks no constraint."""
    sites, links = scenario.sites, scenario.links
    rtt_ms = {(site.id, site.id): 0.0 for site in sites}
    for source, target, ms in zip(links.source, links.target, links.rtt_ms, strict=True):
        rtt_ms[sites[source].id, sites[target].id] = ms
    load, total_ms = dict.fromkeys(nodes, 0.0), 0.0
    for site in sites:
        plan = nodes[site.id]
        assert min([plan.cloud, *plan.to.values()]) >= 0
        assert plan.cloud + sum(plan.to.values()) == pytest.approx(site.arrival_rate, rel=1e-9, abs=0)
        total_ms += plan.cloud * site.cloud_rtt_ms + site.arrival_rate * site.user_rtt_ms
        for server, rate in plan.to.items():
            load[server] += rate
            total_ms += rate * rtt_ms[site.id, server]
    for site in sites:
        if load[site.id] > 0:
            assert load[site.id] < site.service_rate
            assert site.max_load is None or load[site.id] <= site.max_load
            total_ms += 1000 * load[site.id] / (site.service_rate - load[site.id])
    return total_ms / (sum(site.arrival_rate for site in sites) or 1)
