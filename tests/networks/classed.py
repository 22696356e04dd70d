"""A small network with services and classes, and a judge of its plans that works from the scenario alone."""

from collections import Counter

import numpy as np
import pytest

FILES = {
    "nodes.csv": "id,cloud_rtt_ms,cloud_price\ncentre,120,4\npark,120,4\nport,150,4\n",
    "links.csv": "source,target,rtt_ms,price\ncentre,park,8,0\ncentre,port,25,0.5\n",
    "servers.csv": (
        "id,service,service_rate,max_load,serve_price\n"
        "centre,detect,100,90,0.2\npark,detect,60,50,0.2\nport,detect,200,,1\npark,map,300,,\n"
    ),
    "demand.csv": (
        "id,service,class,arrival_rate,max_rtt_ms,neighbours,cloud,refusal_ms\n"
        "centre,detect,control,130,15,,false,\n"
        "centre,detect,bulk,150,,,,\n"
        "park,detect,private,20,,false,false,500\n"
        "centre,map,,80,,,,\n"
        "port,map,,30,,,,\n"
    ),
}


def write_classed(folder, **changed):
    """The scenario as a folder. A keyword, such as `demand`, replaces that file, and None leaves it out."""
    folder.mkdir(exist_ok=True)
    for name, text in FILES.items():
        if (text := changed.get(name.removesuffix(".csv"), text)) is not None:
            (folder / name).write_text(text)
    return folder


def judged(scenario, flows, cost_weight):
    """The objective and the price of a plan's `flows`, after asserting that it breaks no limit."""
    ids, links = [site.id for site in scenario.sites], scenario.links
    prices = np.zeros(len(links)) if links.price is None else links.price
    ways = {(name, name): (0.0, 0.0) for name in ids}
    ways |= {
        (ids[a], ids[b]): way
        for a, b, *way in zip(links.source, links.target, links.rtt_ms, prices, strict=True)
    }
    by_key = {(flow["id"], flow["service"], flow["class"]): flow for flow in flows}
    assert len(by_key) == len(flows)
    total_ms = spent = 0.0
    for service in scenario.services:
        load = Counter()
        for site, demands in zip(service.sites, service.demands, strict=True):
            for demand in demands:
                flow = by_key.pop((site.id, service.name, demand.name))
                rates = [flow["cloud"], flow["refused"], *flow["to"].values()]
                assert min(rates) >= 0 and sum(rates) == pytest.approx(demand.arrival_rate, rel=1e-9)
                assert flow["refused" if demand.cloud else "cloud"] == 0
                total_ms += flow["cloud"] * (demand.cloud_rtt_ms or site.cloud_rtt_ms)
                total_ms += flow["refused"] * demand.refusal_ms + demand.arrival_rate * site.user_rtt_ms
                spent += flow["cloud"] * site.cloud_price
                for server, rate in flow["to"].items():
                    rtt_ms, price = ways[site.id, server]
                    assert server == site.id or (
                        demand.neighbours and rtt_ms <= (demand.max_rtt_ms or rtt_ms)
                    )
                    load[server] += rate
                    total_ms, spent = total_ms + rate * rtt_ms, spent + rate * price
        for site in (site for site in service.sites if load[site.id]):
            assert load[site.id] < site.service_rate and load[site.id] <= (site.max_load or np.inf)
            total_ms += 1000 * load[site.id] / (site.service_rate - load[site.id])
            spent += load[site.id] * site.serve_price
    assert not by_key
    demand = sum(site.arrival_rate for site in scenario.sites)
    return (total_ms + cost_weight * spent) / demand, spent / demand
