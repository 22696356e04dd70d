"""Meters that are asked over HTTP, and their passwords."""

import asyncio
import base64
import traceback

import pytest
from aiohttp import web
from hypothesis import given
from hypothesis import strategies as st

from fognode.config.meter import meter_fault, meter_url
from fognode.energy.meters import MeterError
from tests.daemons import free_port

SECRET = "hunter2"


async def fault_of(meter):
    with pytest.raises(MeterError) as caught:
        await meter.read()
    assert SECRET not in "".join(traceback.format_exception(caught.value)) + f"{meter} {meter!r}"
    assert str(caught.value).startswith(str(meter))
    return str(caught.value)


def with_secrets(address):
    return f"http://admin:{SECRET}@{address}/cm?cmnd=Status%208&user=admin&password={SECRET}"


async def test_a_meter_keeps_one_connection_and_uses_no_proxy(serve, meter, monkeypatch):
    asked = []

    async def plug(request):
        asked.append((request.transport, request.raw_path))
        return web.json_response({"apower": len(asked)})

    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "")
    own = meter(f"http://{await serve(plug)}/rpc/Switch.GetStatus?id=0")
    assert [(await own.read()).watts for _ in range(3)] == [1, 2, 3]
    assert [path for _, path in set(asked)] == ["/rpc/Switch.GetStatus?id=0"]


async def test_a_basic_login_is_sent_once_it_is_asked_for(serve, meter):
    offered, right = [], "Basic " + base64.b64encode("admin:p@ß/#".encode()).decode()

    async def exporter(request):
        offered.append(request.headers.get("Authorization"))
        return web.Response(text='a_watts{b="c d"} 5\na_watts 1', status=200 if offered[-1] == right else 401)

    own = meter(f"http://admin:p%40ß%2F%23@{await serve(exporter)}/metrics#a_watts{{b='c d'}}")
    assert [(await own.read()).watts for _ in range(2)] == [5, 5]
    assert offered == [None, right, right]


async def test_a_plug_that_asks_for_digest_is_never_sent_the_password(serve, meter):
    offered, challenge = [], 'Digest qop="auth", realm="shelly", nonce="60dc59c6", algorithm=SHA-256'

    async def plug(request):
        offered.append(request.headers.get("Authorization", "none").split()[0])
        return web.Response(status=401, headers={"WWW-Authenticate": challenge})

    assert "missing or wrong" in await fault_of(meter(with_secrets(await serve(plug))))
    assert offered == ["none", "Digest"]


@pytest.mark.parametrize(
    ("answer", "fault"),
    [
        ({"status": 401}, "missing or wrong"),
        ({"status": 401, "headers": {"WWW-Authenticate": "Digest nonce=1"}}, "no whole HTTP answer"),
        ({"status": 404}, "/meter/0"),
        ({"status": 500, "text": SECRET}, "answers 500"),
        ({"status": 302, "headers": {"Location": f"/?{SECRET}"}}, "redirect is not followed"),
        ({"text": SECRET}, "not answer in JSON"),
        ({"text": '{"apower": NaN}'}, "not a finite number"),
        ({"text": '{"apower": 1' + "0" * 5000 + "}"}, "not a finite number"),
        ({"text": " " * 100_000}, "over 64 kB"),
        ({"text": SECRET, "headers": {"Content-Encoding": "gzip"}}, "no whole HTTP answer"),
    ],
)
async def test_a_bad_answer_is_explained_without_the_password(serve, meter, answer, fault):
    async def plug(_request):
        return web.Response(**answer)

    assert fault in await fault_of(meter(with_secrets(await serve(plug))))


async def test_a_meter_that_is_off_or_is_not_https_says_so(serve, meter):
    async def plug(_request):
        return web.Response()

    assert "Connection refused" in await fault_of(meter(with_secrets(f"127.0.0.1:{free_port()}")))
    assert "try http://" in await fault_of(meter(with_secrets(await serve(plug)).replace("http", "https")))


async def test_a_meter_that_stalls_is_given_up_on_and_read_again(serve, meter, monkeypatch):
    mended = asyncio.Event()

    async def plug(_request):
        await mended.wait()
        return web.json_response({"apower": 7})

    own = meter(with_secrets(await serve(plug)))
    with monkeypatch.context() as patch:
        patch.setattr("fognode.energy.meters.meter.READ_SECONDS", 0.05)
        assert "no reading within" in await fault_of(own)
    mended.set()
    assert (await own.read()).watts == 7


@pytest.mark.parametrize(
    ("setting", "fault"),
    [
        ((), "names no program"),
        (("a", f"{SECRET}\0"), "names no program"),
        (f"ipmitool -P {SECRET}", "a command as a list"),
        (f"http://admin:{SECRET}/x@plug/status", "%2F"),
        (f"http://admin:12/{SECRET}@plug/status", "%2F"),
        (f"http://[{SECRET}/status", "not a valid URL"),
        ("http://host/metrics#", "no metric"),
        ("http://host/metrics#a_watts{zone=package}", "no metric"),
        (f"http://plug/cm?cmnd=Status%208&password=a#{SECRET}", "%23"),
        ("http://plug/status\n", "line break"),
        ("http://plug/rpc/Switch.Toggle?id=0", "would switch"),
        ("http://plug/relay/0?turn=off", "would switch"),
        ("http://plug/cm?cmnd=Power%20Off", "would switch"),
    ],
)
def test_a_bad_setting_is_explained_without_quoting_it(setting, fault):
    assert fault in meter_fault(setting) and SECRET not in meter_fault(setting)


@given(st.text("#/?@:&=[]%1a ", max_size=4), st.text("#/?@:&=[]%1a ", max_size=4))
def test_no_password_reaches_a_name_however_badly_it_is_escaped(before, after):
    password = before + SECRET + after
    for url in (
        f"http://admin:{password}@plug/status",
        f"http://plug/cm?cmnd=Status%208&password={password}",
    ):
        assert SECRET not in (meter_fault(url) or repr(meter_url(url)))
