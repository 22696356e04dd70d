"""The simulator's proxies against real HAProxy: the same requests must go the same ways."""

import random

import pytest

from fognode.proxy.rules import Hop, Line
from fogward.loadtest.baselines import balancing_configuration, split_configuration
from fogward.simulation.engine import Path, Paths
from fogward.simulation.proxies import First, LeastConnections, Member, Priced
from tests.routing.bench import rules, until

NAMES = ["centre", "docks", "park"]


def paths_from(site):
    return Paths(Path(site, site, 0.0), [Path(0, 1, 600.0), Path(0, 2, 1500.0)] if site == 0 else [])


def name_of(path):
    return "cloud" if path is None else NAMES[path.target]


@pytest.mark.parametrize("seed", range(3))
async def test_priced_rules(bench, seed):
    """Prices are in hours, so that the time which passes in the test changes no choice."""
    draw = random.Random(seed)
    paths = [paths_from(site) for site in range(3)]
    hops = {name_of(link): Hop(link.rtt, draw.randint(1, 2) / 1000) for link in paths[0].links}
    everyone = [
        rules(
            line=Line(draw.uniform(2e3, 9e3), draw.uniform(4e3, 15e3), draw.uniform(0, 1e3)),
            crowd=draw.uniform(0, 5e3),
            workers=draw.randint(1, 3),
            cap=1 / draw.uniform(4e3, 12e3),
            burst=1e5,
            cloud=1e5,
            memory=1e6,
            hops={} if site else hops,
        )
        for site in range(3)
    ]
    neighbours = [await bench.site(NAMES[site], everyone[site]) for site in (1, 2)]
    centre = await bench.site("centre", everyone[0], neighbours)
    models = [Priced(*pair, NAMES) for pair in zip(paths, everyone, strict=True)]

    seen = set()
    for turn in range(60):
        path = models[0].choose(0.0)
        seen.add(name_of(path))
        # A held request would keep a link from ever being quoted.
        held = draw.random() < 0.6 and turn > 15
        assert ((await centre.hold())[0] if held else await centre.call()) == name_of(path), turn
        if path is not None:
            assert models[path.target].admit(0.0)
            path.open += held
            if path.target and not held:
                models[0].hear(path, models[path.target].quote(0.0), 0.0)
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
    model = kind(paths, members)
    for turn in range(16):
        path = model.choose(0.0)
        assert (await centre.hold())[0] == name_of(path), turn
        if path is not None:
            path.open += 1
    assert path is None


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
