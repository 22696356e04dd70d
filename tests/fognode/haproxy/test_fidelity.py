"""The simulator's rival balancers against real HAProxy: the same requests must go the same ways."""

import pytest

from fogward.experiments.loadtest.baselines import balancing_configuration, split_configuration
from fogward.experiments.simulation.paths import Path, Paths
from fogward.experiments.simulation.proxies import First, LeastConnections, Member
from tests.fognode.haproxy.bench import until

NAMES = ["centre", "docks", "park"]


def paths_from(site):
    return Paths(Path(site, site, 0.0), [Path(0, 1, 600.0), Path(0, 2, 1500.0)] if site == 0 else [])


def name_of(path):
    return "cloud" if path is None else NAMES[path.target]


async def baseline(bench, write):
    """A site with a baseline's configuration, whose neighbours are bare services."""
    centre, paths = await bench.wire("centre"), paths_from(0)
    addresses = {paths.local: centre.service.address}
    addresses |= {link: (await bench.service(name_of(link))).address for link in paths.links}
    centre.static.directory.mkdir()
    (centre.static.directory / "haproxy.cfg").write_text(write(centre.static, addresses))
    await centre.launch()

    async def listening():
        async with bench.session.get(f"http://{centre.static.peer_listen}/.fogward/health") as response:
            return response.ok

    await until(listening)
    return centre, paths


@pytest.mark.parametrize(("mode", "kind"), [("first", First), ("leastconn", LeastConnections)])
async def test_balancers(bench, mode, kind):
    members = []

    def write(static, addresses):
        members.extend(map(Member, addresses, (251, 97, 41), (6, 5, 3)))
        return balancing_configuration(static, mode, members, addresses)

    centre, paths = await baseline(bench, write)
    model, turns = kind(paths, members), []
    for _ in range(16):
        path = model.choose(0.0)
        turns.append((name_of(path), (await centre.hold())[0]))
        if path is not None:
            path.open += 1
    assert path is None
    expected, real = map(list, zip(*turns, strict=True))
    # To leastconn, idle servers are equal whatever their weights, and HAProxy's versions order them
    # differently. Each must get one of the first requests. After that the order is exact.
    tied = len(members) * (mode == "leastconn")
    assert sorted(real[:tied]) == sorted(expected[:tied]) and real[tied:] == expected[tied:]


async def test_split_follows_its_shares(bench):
    def write(static, addresses):
        return split_configuration(static, dict(zip(addresses, (0.5, 0.25), strict=False)), addresses)

    centre, _ = await baseline(bench, write)
    for _ in range(400):
        async with bench.session.get(f"http://{centre.static.listen}/") as response:
            assert response.ok
    served = [name for name, _ in bench.log]
    shares = [served.count(name) / 400 for name in (*NAMES, "cloud")]
    assert shares == pytest.approx([0.5, 0.25, 0, 0.25], abs=0.125)  # five standard errors
    assert "park" not in served
