"""The simulator's proxies against real HAProxy: the same requests must go the same ways."""

import random

import pytest

from fognode.haproxy.names import OWN, backend_of
from fognode.haproxy.render.servers import slots_of
from fognode.routing.curves import Curve
from fognode.routing.runtime_config import Cap, Link
from fogward.experiments.loadtest.baselines import balancing_configuration, split_configuration
from fogward.experiments.simulation.engine import Path, Paths
from fogward.experiments.simulation.proxies import First, LeastConnections, Member, Priced
from tests.fognode.haproxy.bench import rules, until

NAMES = ["centre", "docks", "park"]


def paths_from(site):
    return Paths(Path(site, site, 0.0), [Path(0, 1, 600.0), Path(0, 2, 1500.0)] if site == 0 else [])


def name_of(path):
    return "cloud" if path is None else NAMES[path.target]


async def hear_by_health_check(centre, link, quote, model):
    """Checks come by the clock, so they are stopped, and both proxies are given the same first quote."""
    backend = backend_of(name_of(link)).removeprefix(OWN)
    for slot in slots_of(centre.wiring, name_of(link)):
        await centre.ask(f"disable health {backend}/{slot.name}")
    await until(lambda: not_checking(centre, backend))
    await centre.ask(f"experimental-mode on; set var proc.{backend}.others int(0)")
    model.hear(link, quote, 0.0)


async def not_checking(centre, backend):
    return ",* " not in await centre.ask(f"show stat {backend} 4 -1")


@pytest.mark.parametrize("seed", range(3))
async def test_priced_rules(bench, seed):
    """Prices are in hours, so that the time which passes in the test changes no choice."""
    draw = random.Random(seed)
    paths = [paths_from(site) for site in range(3)]
    hops = {
        name_of(link): Link(link.rtt, draw.randint(0, 1500) / 1000, draw.uniform(0, 500))
        for link in paths[0].links
    }
    everyone = [
        rules(
            line=Curve(draw.uniform(2e3, 9e3), draw.uniform(3e3, 9e3), draw.randint(0, 2000) / 1000),
            cap=Cap(1 / draw.uniform(2e3, 6e3), 8e4) if site != seed else None,
            cloud=6e4,
            hops={} if site else hops,
        )
        for site in range(3)
    ]
    neighbours = [await bench.site(NAMES[site], everyone[site]) for site in (1, 2)]
    centre = await bench.site("centre", everyone[0], neighbours)
    models = [Priced(*pair, NAMES) for pair in zip(paths, everyone, strict=True)]
    for link in paths[0].links:
        await hear_by_health_check(centre, link, models[link.target].quote(0.0), models[0])

    seen = set()
    for turn in range(70):
        if turn % 10 == 9:  # a neighbour's own users, whom the others learn of only from its quotes
            site = draw.choice((1, 2))
            path = models[site].choose(0.0)
            assert (await neighbours[site - 1].hold())[0] == name_of(path), turn
            if path is not None:
                assert models[site].admit(0.0)
                path.open += 1
        path, held = models[0].choose(0.0), draw.random() < 0.5
        seen.add(name_of(path))
        method = draw.choice(("GET", "POST"))
        assert ((await centre.hold(method))[0] if held else await centre.call(method=method)) == name_of(
            path
        ), turn
        if path is not None:
            server = models[path.target]
            assert server.admit(0.0)
            if path.target and not held:
                # HAProxy gives and hears a quote while the request that carries it is still counted.
                path.open, server.local.open = path.open + 1, server.local.open + 1
                models[0].hear(path, server.quote(0.0), 0.0)
                path.open, server.local.open = path.open - 1, server.local.open - 1
            for counted in {path, server.local}:
                counted.open += held
    assert seen == {*NAMES, "cloud"}


async def baseline(bench, write):
    """A site with a baseline's configuration, whose neighbours are bare services."""
    centre, paths = await bench.wire("centre"), paths_from(0)
    addresses = {paths.local: centre.service.address}
    addresses |= {link: (await bench.service(name_of(link))).address for link in paths.links}
    centre.wiring.directory.mkdir()
    (centre.wiring.directory / "haproxy.cfg").write_text(write(centre.wiring, addresses))
    await centre.launch()

    async def listening():
        async with bench.session.get(f"http://{centre.wiring.peer_listen}/.fogward/health") as response:
            return response.ok

    await until(listening)
    return centre, paths


@pytest.mark.parametrize(("mode", "kind"), [("first", First), ("leastconn", LeastConnections)])
async def test_balancers(bench, mode, kind):
    members = []

    def write(wiring, addresses):
        members.extend(map(Member, addresses, (251, 97, 41), (6, 5, 3)))
        return balancing_configuration(wiring, mode, members, addresses)

    centre, paths = await baseline(bench, write)
    model, turns = kind(paths, members), []
    for _ in range(16):
        path = model.choose(0.0)
        turns.append((name_of(path), (await centre.hold())[0]))
        if path is not None:
            path.open += 1
    assert path is None
    expected, real = map(list, zip(*turns, strict=True))
    tied = len(members) * (mode == "leastconn")  # idle servers, whose order depends on HAProxy's version
    assert sorted(real[:tied]) == sorted(expected[:tied]) and real[tied:] == expected[tied:]


async def test_split_follows_its_shares(bench):
    def write(wiring, addresses):
        return split_configuration(wiring, dict(zip(addresses, (0.5, 0.25), strict=False)), addresses)

    centre, _ = await baseline(bench, write)
    for _ in range(400):
        async with bench.session.get(f"http://{centre.wiring.listen}/") as response:
            assert response.ok
    served = [name for name, _ in bench.log]
    shares = [served.count(name) / 400 for name in (*NAMES, "cloud")]
    assert shares == pytest.approx([0.5, 0.25, 0, 0.25], abs=0.125)  # five standard errors
    assert "park" not in served
