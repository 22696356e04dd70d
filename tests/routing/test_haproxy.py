"""The generated configuration and the driver, against real HAProxy."""

import asyncio
import dataclasses
import signal
import ssl
import subprocess
from urllib.parse import unquote

import pytest

from fognode.proxy.driver import ProxyError
from fognode.proxy.haproxy import HAProxy, find_haproxy
from fognode.proxy.probes import Prober
from fognode.proxy.program import QUOTE_HEADER, label
from fognode.proxy.rules import Hop, Line
from fognode.proxy.settings import TlsTable
from fogward.loadtest.distance import at_a_distance
from fogward.loadtest.processes import free_address
from protocol.errors import FogwardError
from tests.routing.bench import OPEN, forwarding, reload, rules, until


async def pair(bench, **table):
    docks = await bench.site("docks")
    return await bench.site("centre", forwarding("docks"), [docks], **table), docks


async def is_down(site, server):
    return (await site.states())[server].startswith("DOWN")


async def test_rules_change_under_load_with_no_reload_and_no_loss(bench):
    centre, _ = await pair(bench)
    assert await centre.call() == "docks"
    run, answers, done = (await centre.driver.enforce(OPEN)).run, [], asyncio.Event()

    async def user():
        while not done.is_set():
            answers.append(await centre.call())

    users = asyncio.gather(*(user() for _ in range(4)))
    for turn in range(40):
        wanted, server = (OPEN, "centre") if turn % 2 else (forwarding("docks"), "docks")
        assert (await centre.driver.enforce(wanted)).run == run
        assert await centre.call() == server
    done.set()
    await users
    assert set(answers) == {"centre", "docks"}


@pytest.mark.parametrize("how", ["reload", "kill"])
async def test_rules_are_applied_again_after_a_restart(bench, how):
    centre, _ = await pair(bench)
    run = (await centre.driver.enforce(forwarding("docks"))).run
    if how == "reload":
        await reload(centre.proxy)
    else:
        centre.proxy.signal(signal.SIGKILL)
        await centre.proxy.process.wait()
        await centre.launch()

    async def restarted():
        return str(run) not in await centre.ask("get var proc.started") and await centre.call() == "centre"

    await until(restarted)
    assert (await centre.driver.enforce(forwarding("docks"))).run != run
    assert await centre.call() == "docks"


async def test_without_its_node_the_proxy_serves_on_and_lets_its_neighbours_go(bench):
    centre, _ = await pair(bench)
    await HAProxy(centre.wiring, lease_seconds=0.01).enforce(forwarding("docks"))

    async def alone():
        return await centre.call() == "cloud"

    await until(alone)


async def test_nothing_is_forwarded_twice(bench):
    park = await bench.site("park")
    docks = await bench.site("docks", rules(line=Line(500, 0, 0), hops={"park": Hop(1, 1)}), [park])
    centre = await bench.site("centre", forwarding("docks"), [docks])
    assert await docks.call() == "park"
    assert await centre.call() == "docks"
    assert QUOTE_HEADER not in centre.headers
    assert docks.service.headers.getall("X-Forwarded-For") == ["127.0.0.1"]


@pytest.mark.parametrize("fault", ["killed", "frozen", "service stopped"])
async def test_a_lost_neighbour_costs_no_idempotent_request_and_replays_no_post(bench, fault):
    centre, docks = await pair(bench, health_timeout_ms=1000)
    assert await centre.call() == "docks"
    held = {method: await centre.hold(method) for method in ("GET", "PUT", "POST")}
    assert {server for server, _ in held.values()} == {"docks"}
    bench.cloud.release.set()
    if fault == "service stopped":
        await docks.service.runner.cleanup()
    else:
        docks.proxy.signal(signal.SIGKILL if fault == "killed" else signal.SIGSTOP)
    later = [centre.call(method="PUT", data=b"x" * 4000) for _ in range(5)]
    assert await asyncio.gather(held["GET"][1], held["PUT"][1], *later) == ["cloud"] * 7
    docks.proxy.signal(signal.SIGKILL)
    outcome = (await asyncio.gather(held["POST"][1], return_exceptions=True))[0]
    assert outcome != "cloud"
    assert [server for server, method in bench.log if method == "POST"] == ["docks"]


async def test_a_post_that_was_never_sent_goes_to_the_cloud(bench):
    centre = await bench.site("centre", forwarding("docks"), {"docks": str(free_address())}, healthy=False)
    await centre.ask(f"disable health {label('docks')}/direct; set server {label('docks')}/direct health up")
    assert await centre.call(method="POST", data=b"once") == "cloud"
    assert bench.log == [("cloud", "POST")]


async def test_a_put_too_large_to_repeat_stays_off_the_links(bench):
    centre, _ = await pair(bench)
    assert await centre.call(method="PUT", data=b"x" * 100_000) == "cloud"
    assert await centre.call(method="POST", data=b"x" * 100_000) == "docks"


async def test_the_cloud_and_the_service_stand_in_for_each_other(bench):
    centre = await bench.site("centre")
    await centre.service.stop()
    assert [await centre.call(method=method) for method in ("POST", "GET")] == ["cloud", "cloud"]
    await centre.service.start()
    await centre.follow(rules(cap=0))
    await until(centre.all_up)
    await bench.cloud.stop()
    await until(lambda: is_down(centre, "cloud/cloud"))
    assert await centre.call() == "centre"


async def test_a_server_over_its_cap_sheds_its_own_work_and_then_refuses_what_can_be_retried(bench):
    docks = await bench.site("docks", rules(cap=0.001, burst=4500, line=Line(0, 0, 0)))
    assert [await docks.call() for _ in range(7)] == ["docks"] * 5 + ["cloud"] * 2
    assert [await docks.call(as_neighbour=True) for _ in range(7)] == ["docks"] * 5 + [503] * 2
    assert await docks.call(method="POST", as_neighbour=True) == "docks"
    centre = await bench.site("centre", forwarding("docks"), [docks])
    assert await centre.call() == "cloud"


async def test_a_shut_server_is_taken_out_by_its_neighbours(bench):
    centre, docks = await pair(bench)
    await docks.follow(rules(cap=0))
    await until(lambda: is_down(centre, f"{label('docks')}/direct"))
    assert await centre.call(method="POST") == "cloud"


async def test_a_server_that_is_being_measured_gets_a_request_now_and_then(bench):
    centre = await bench.site("centre", rules(line=Line(5000, 0, 0), revisit=True))
    assert [await centre.call() for _ in range(3)] == ["centre", "cloud", "cloud"]


async def test_counters_tell_users_from_neighbours_and_busy_from_idle(bench):
    docks = await bench.site("docks", rules(workers=2))
    clock = asyncio.get_running_loop().time
    before = clock()
    held = [(await docks.hold())[1] for _ in range(3)]
    full = clock()
    await docks.call(as_neighbour=True)
    least = clock() - full
    docks.service.release.set()
    await asyncio.gather(*held)
    most = clock() - before
    counters = await docks.driver.enforce(OPEN)
    assert (counters.arrivals, counters.served) == (3, 4)
    assert 2 * least <= counters.busy_seconds <= 2 * most


@pytest.mark.parametrize(
    "name", ["a b;shutdown sessions", "%[env(HOME)] \"$HOME' #\\", "Dún Laoghaire", "cloud"]
)
async def test_any_name_stays_a_name(bench, name):
    other = await bench.site(name, directory='it\'s a "folder" #1')
    centre = await bench.site("centre", forwarding(name), [other])
    assert unquote(await centre.call()) == name
    assert other.service.headers is not None


async def test_a_thousand_links_fit(bench):
    docks = await bench.site("docks")
    hops = {f"site {k}": Hop(1, 1) for k in range(1000)} | {"docks": Hop(1, 1)}
    centre = await bench.site("centre", rules(cap=0, hops=hops), [docks])
    assert await centre.call() == "docks"


async def test_a_name_that_resolves_late_is_followed(bench):
    docks = await bench.site("docks")
    port = docks.wiring.peer_listen.port
    centre = await bench.wire("centre", {"docks": f"localhost:{port}"})
    centre.driver.prepare(OPEN)
    file = centre.wiring.directory / "haproxy.cfg"
    file.write_text(file.read_text().replace("init-addr libc,", "init-addr "))
    await centre.launch()
    await until(lambda: is_down(centre, f"{label('docks')}/direct"))

    async def forwarded():
        await centre.driver.enforce(forwarding("docks"))
        return await centre.call() == "docks"

    await until(forwarded)


async def test_a_stale_configuration_is_reported_and_still_steered(bench, caplog):
    centre, _ = await pair(bench)
    assert not caplog.text
    await HAProxy(dataclasses.replace(centre.wiring, neighbours={})).enforce(OPEN)
    assert "reload it" in caplog.text
    assert await centre.call() == "centre"


async def test_an_absent_proxy_is_an_error_that_says_what_to_do(bench):
    with pytest.raises(ProxyError, match="start it with `fogward proxy"):
        await (await bench.wire("centre")).driver.enforce(OPEN)


def test_a_missing_haproxy_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr("shutil.which", lambda *_, **__: None)
    with pytest.raises(FogwardError, match="apt-get install haproxy"):
        find_haproxy()


async def test_probes_time_the_round_trip(bench):
    docks = await bench.site("docks")
    far = await bench.stack.enter_async_context(at_a_distance(docks.wiring.peer_listen, 0.2))
    prober = Prober((await bench.wire("centre", {"docks": str(far), "gone": str(free_address())})).wiring)
    assert 200 <= min([await prober.neighbour("docks") for _ in range(3)]) < 390
    assert await prober.neighbour("gone") is None
    assert await prober.cloud() > 0


def certificates(folder, authority, *names):
    """[proxy.tls] tables, signed by a new authority."""

    def new(name, *signing):
        key, certificate = folder / f"{name}.key", folder / f"{name}.pem"
        command = ["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", f"/CN={name}"]
        subprocess.run(
            [*command, "-keyout", key, "-out", certificate, *signing], check=True, capture_output=True
        )
        return key, certificate

    ca_key, ca = new(authority)
    for name in names:
        key, certificate = new(name, "-CA", ca, "-CAkey", ca_key, "-addext", "basicConstraints=CA:FALSE")
        certificate.write_text(certificate.read_text() + key.read_text())
        yield TlsTable(str(certificate), str(ca))


async def test_mutual_tls_admits_the_network_and_no_one_else(bench):
    ours = list(certificates(bench.folder, "ours", "docks", "centre"))
    (theirs,) = certificates(bench.folder, "theirs", "stranger")
    docks = await bench.site("docks", tls=ours[0])
    centre = await bench.site("centre", forwarding("docks"), [docks], tls=ours[1])
    assert [await centre.call(method=method) for method in ("GET", "POST")] == ["docks", "docks"]
    assert await Prober(centre.wiring).neighbour("docks") > 0
    for tls in (TlsTable(theirs.certificate, ours[0].ca), TlsTable(ours[1].certificate, theirs.ca), None):
        stranger = await bench.site("stranger", forwarding("docks"), [docks], tls=tls, healthy=False)
        assert await stranger.call() == "cloud"
        assert await Prober(stranger.wiring).neighbour("docks") is None


@pytest.mark.parametrize(("name", "server"), [("localhost", "cloud"), ("elsewhere", "centre")])
async def test_an_https_cloud_must_prove_its_name(bench, name, server):
    (files,) = certificates(bench.folder, "authority", name)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(files.certificate)
    cloud = f"https://localhost:{(await bench.service('cloud', tls)).address.port}"
    centre = await bench.site("centre", rules(cap=0), cloud=cloud, cloud_ca=files.ca, healthy=False)

    async def checked():
        await centre.driver.enforce(rules(cap=0))
        return await centre.call() == server

    await until(checked)
    assert bench.log == [(server, "GET")] * len(bench.log)
