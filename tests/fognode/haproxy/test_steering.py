"""Rules, caps and quotes, against real HAProxy."""

import asyncio
import signal
from urllib.parse import unquote

import pytest

from fognode.haproxy.names import LOAD_REPORT_HEADER
from fognode.haproxy.runtime.driver import HAProxy
from fognode.haproxy.runtime.process import ProxyAbsent, find_haproxy
from fognode.health.half_open import HalfOpen
from fognode.model.capacity import Curve
from fognode.model.measurements import Tier
from fognode.routing.runtime_config import Cap, Link
from protocol.errors import FogwardError
from tests.fognode.haproxy.bench import OPEN, forwarding, pair, reload, rules, until


async def test_rules_change_under_load_with_no_reload_and_no_loss(bench):
    centre, _ = await pair(bench)
    run, answers, done = centre.stats.run, [], asyncio.Event()

    async def user():
        while not done.is_set():
            answers.append(await centre.call())

    users = asyncio.gather(*(user() for _ in range(4)))
    for turn in range(40):
        wanted, server = (OPEN, "centre") if turn % 2 else (forwarding("docks"), "docks")
        await centre.follow(wanted)
        assert await centre.call() == server
    done.set()
    await users
    assert (set(answers), centre.stats.run) == ({"centre", "docks"}, run)


@pytest.mark.parametrize("how", ["reload", "kill"])
async def test_rules_are_applied_again_after_a_restart(bench, how):
    centre, _ = await pair(bench)
    run = centre.stats.run
    if how == "reload":
        await reload(centre.proxy)
    else:
        centre.proxy.signal(signal.SIGKILL)
        await centre.proxy.process.wait()
        await centre.launch()
    await until(lambda: centre.stats.run != run)
    await until(centre.all_up)
    assert await centre.call() == "docks"


async def test_without_its_node_the_proxy_goes_on_sharing_and_lifts_its_ejections(bench):
    centre, _ = await pair(bench)
    ejected = rules(cost=None, links={"docks": Link(1)}, ejected=frozenset({"docks"}))
    await centre.follow(ejected)
    assert await centre.call() == "cloud"
    centre.attending.cancel()
    await asyncio.wait([centre.attending])
    await HAProxy(centre.static, lease_seconds=0.01).enforce(ejected)

    async def forwarded():
        return await centre.call() == "docks"

    await until(forwarded)


async def test_nothing_is_forwarded_twice(bench):
    park = await bench.site("park")
    docks = await bench.site("docks", rules(cost=Curve(500, 0), links={"park": Link(1)}), [park])
    centre = await bench.site("centre", forwarding("docks"), [docks])
    assert await docks.call() == "park"
    assert await centre.call() == "docks"
    assert LOAD_REPORT_HEADER not in centre.headers


async def test_a_server_over_its_cap_sheds_its_own_work_and_then_refuses_what_can_be_retried(bench):
    docks = await bench.site("docks", rules(cap=Cap(0.001, 4500), cost=Curve(0, 0)))
    assert [await docks.call() for _ in range(7)] == ["docks"] * 5 + ["cloud"] * 2
    # These come as from a released proxy, which can try only an idempotent request again.
    assert [await docks.call(as_neighbour=True) for _ in range(7)] == ["docks"] * 5 + [503] * 2
    assert await docks.call(method="POST", as_neighbour=True) == "docks"
    centre = await bench.site("centre", forwarding("docks"), [docks])
    assert [await centre.call(method=method) for method in ("GET", "POST")] == ["cloud"] * 2


async def test_a_slow_start_sheds_work_and_refuses_none(bench):
    docks = await bench.site("docks", rules(cap=Cap(0.001, 2500, highest_level=0.99), cost=Curve(20, 0)))
    assert [await docks.call() for _ in range(5)] == ["docks"] * 3 + ["cloud"] * 2
    assert [await docks.call(as_neighbour=True) for _ in range(9)] == ["docks"] * 9


@pytest.mark.parametrize("shut", [rules(cost=None), rules(ejected=frozenset({Tier.LOCAL}))])
async def test_a_shut_or_ejected_server_is_left_alone_by_its_neighbours(bench, shut):
    centre, docks = await pair(bench)
    await docks.follow(shut)
    # The largest body that can be turned away: to be sent again, it must fit in one of HAProxy's buffers.
    assert await centre.call(method="POST", data=b"x" * 14_000) == "cloud"
    await centre.loses("docks")
    assert ("docks", "POST") not in bench.log and not centre.stats.faults


async def test_an_ejected_server_still_serves_when_nothing_else_is_up(bench):
    centre = await bench.site("centre", rules(ejected=frozenset({Tier.LOCAL})))
    assert await centre.call() == "cloud"
    await bench.cloud.stop()
    await centre.loses(Tier.CLOUD)
    assert await centre.call() == "centre"


@pytest.mark.parametrize(("to", "server"), [(Tier.LOCAL, "centre"), ("docks", "docks")])
async def test_a_trial_takes_one_request_and_is_always_reported(bench, to, server):
    centre, _ = await pair(bench)
    shunning = {"ejected": frozenset({Tier.LOCAL, "docks"}), "links": {"docks": Link(1)}}
    for number in (7, 8):
        await centre.follow(rules(**shunning, half_open=HalfOpen(number, to), sampled_here=0, sampled_away=0))
        assert [await centre.call() for _ in range(3)] == [server, "cloud", "cloud"]
    await until(lambda: len(centre.samples) == 2)
    assert [sample.destination for sample in centre.samples] == [to, to]


async def test_a_trial_for_neighbours_spares_the_users(bench):
    centre, docks = await pair(bench)
    await docks.follow(rules(ejected=frozenset({Tier.LOCAL}), half_open=HalfOpen(1, Tier.LOCAL, users=False)))
    assert await docks.call() == "cloud"
    assert [await centre.call(method="POST") for _ in range(2)] == ["docks", "cloud"]


@pytest.mark.parametrize(
    "name", ["a b;shutdown sessions", "%[env(HOME)] \"$HOME' #\\", "Dún Laoghaire", "cloud"]
)
async def test_any_name_stays_a_name(bench, name):
    other = await bench.site(name, directory='it\'s a "folder" #1')
    centre = await bench.site("centre", forwarding(name), [other])
    assert unquote(await centre.call()) == name
    assert other.service.headers is not None


async def test_the_rules_of_a_thousand_links_fit(bench):
    docks = await bench.site("docks")
    hops = {f"site {k}": Link(1) for k in range(1000)} | {"docks": Link(1)}
    centre = await bench.site("centre", rules(cost=None, links=hops), [docks])
    assert await centre.call() == "docks"


async def test_an_absent_proxy_is_an_error_that_says_what_to_do(bench):
    with pytest.raises(ProxyAbsent, match="start it with `fogward proxy"):
        await (await bench.wire("centre")).driver.read()


def test_a_missing_haproxy_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr("shutil.which", lambda *_, **__: None)
    with pytest.raises(FogwardError, match="apt-get install haproxy"):
        find_haproxy()
