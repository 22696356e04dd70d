"""gRPC and HTTP/2 through real HAProxy, between Google's own client and server."""

import asyncio
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from msgspec import structs

from fognode.health.probes import misfits
from fognode.model.capacity import Curve
from fognode.model.measurements import Outcome, Tier
from tests.certificates import certificates
from tests.fognode.haproxy.bench import forwarding, rules, until


class Server:
    def __init__(self, name):
        self.name, self.health = name.encode(), health.aio.HealthServicer()
        self.holding, self.left = asyncio.Event(), asyncio.Event()

    async def start(self, bench, checked=True):
        methods = {
            "Name": grpc.unary_unary_rpc_method_handler(self.give_name),
            "Fail": grpc.unary_unary_rpc_method_handler(self.fail),
            "Hold": grpc.unary_unary_rpc_method_handler(self.hold),
            "Echo": grpc.stream_stream_rpc_method_handler(self.echo),
        }
        server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("test.Site", methods)])
        if checked:
            health_pb2_grpc.add_HealthServicer_to_server(self.health, server)
        self.address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        await server.start()
        bench.stack.push_async_callback(server.stop, None)
        return self

    async def give_name(self, _, context):
        context.set_trailing_metadata([("last-word", "bye")])
        return self.name

    async def fail(self, request, context):
        code, _, late = request.decode().partition(" ")
        if late:
            await context.send_initial_metadata([("first-word", "hello")])
        await context.abort(grpc.StatusCode[code], "as asked")

    async def hold(self, _, context):
        self.holding.set()
        try:
            await asyncio.Event().wait()
        finally:
            self.left.set()

    async def echo(self, requests, _):
        async for request in requests:
            yield self.name + request


@pytest.fixture
async def network(bench):
    """Builds `centre`, with its neighbour `docks`. Only the cloud lacks gRPC's health service."""
    servers = {
        name: await Server(name).start(bench, name != "cloud") for name in ("centre", "docks", "cloud")
    }

    async def build(wanted, tls=(None, None), **table):
        shared = {"protocol": "grpc", "cloud": servers["cloud"].address}
        docks = await bench.site("docks", service=servers["docks"].address, tls=tls[0], **shared)
        centre = await bench.site(
            "centre", wanted, [docks], service=servers["centre"].address, tls=tls[1], **shared | table
        )
        centre.servers, options = servers, [("grpc.enable_http_proxy", 0), ("grpc.enable_retries", 0)]
        centre.channel = await bench.stack.enter_async_context(
            grpc.aio.insecure_channel(str(centre.static.listen), options)
        )
        return centre

    return build


def call(centre, method, request=b"", **options):
    return centre.channel.unary_unary(f"/test.Site/{method}")(request, **{"timeout": 60} | options)


WAYS = {"centre": rules(), "docks": forwarding("docks"), "cloud": rules(cost=None)}
everywhere = pytest.mark.parametrize("where", WAYS)


@everywhere
async def test_unary_and_streaming_calls_with_their_trailers_and_deadlines(network, where):
    centre = await network(WAYS[where], timeout_ms=1000)
    unary = call(centre, "Name", b"x" * 100_000)
    assert (await unary, (await unary.trailing_metadata())["last-word"]) == (where.encode(), "bye")

    stream = centre.channel.stream_stream("/test.Site/Echo")()
    await stream.write(b" one")
    assert await stream.read() == f"{where} one".encode()
    # The call's own deadline ends it, though it is past timeout_ms. The stream is silent for as long.
    with pytest.raises(grpc.aio.AioRpcError) as failure:
        await call(centre, "Hold", timeout=2)
    assert failure.value.code() in (grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED)
    await until(centre.servers[where].left.is_set)
    await stream.write(b" two")
    assert await stream.read() == f"{where} two".encode()
    await stream.done_writing()
    assert await stream.code() == grpc.StatusCode.OK


@everywhere
async def test_calls_are_counted_by_their_own_status(network, where):
    centre = await network(rules(**structs.asdict(WAYS[where]) | {"sampled_here": 0, "sampled_away": 0}))
    await call(centre, "Name")
    for request in (b"INTERNAL", b"NOT_FOUND"):
        with pytest.raises(grpc.aio.AioRpcError):
            await call(centre, "Fail", request)
    label = "local" if where == "centre" else where
    assert await centre.counts() == {(label, 2): 1, (label, 4): 1, (label, 5): 1}


async def test_each_call_on_one_connection_is_placed_by_itself_and_an_idle_stream_is_not_work(network):
    centre = await network(rules(cost=Curve(0.01, 5000)))
    stream = centre.channel.stream_stream("/test.Site/Echo")()
    await stream.write(b"")
    assert (await stream.read(), await call(centre, "Name")) == (b"centre", b"centre")
    silent = centre.channel.stream_stream("/test.Site/Echo")()
    await until(lambda: centre.stats.present == 2)
    assert await call(centre, "Name") == b"centre"
    held = call(centre, "Hold")
    await until(centre.servers["centre"].holding.is_set)
    assert await call(centre, "Name") == b"cloud"
    held.cancel()
    stream.cancel()
    silent.cancel()


@everywhere
async def test_a_failed_call_is_a_failure_though_its_http_status_is_200(network, where):
    centre = await network(WAYS[where])

    async def outcome(request):
        failing = asyncio.gather(call(centre, "Fail", request), return_exceptions=True)
        sample = await centre.sample_of(failing)
        assert failing.result()[0].details() == "as asked"
        return sample.outcome

    assert await outcome(b"UNAVAILABLE") is Outcome.FAILED
    assert await outcome(b"INVALID_ARGUMENT") is Outcome.REJECTED
    assert (await centre.sample_of(call(centre, "Name"))).outcome is Outcome.SERVED

    async def seen_in_a_trailer():
        return await outcome(b"INTERNAL after its headers") is Outcome.FAILED

    await until(seen_in_a_trailer)  # on a busy machine, one trailer may come too long after its headers


async def test_the_health_service_is_obeyed_and_a_refusal_is_a_grpc_status(network):
    centre = await network(rules(), cloud=None)
    await centre.servers["centre"].health.set("", health_pb2.HealthCheckResponse.NOT_SERVING)
    await centre.loses(Tier.LOCAL)
    assert centre.stats.faults[Tier.LOCAL] == "it answers NOT_SERVING"
    with pytest.raises(grpc.aio.AioRpcError, match=r"(?s)UNAVAILABLE.*no server can take this request now"):
        await call(centre, "Name")


async def test_over_tls_from_the_user_and_across_a_link(bench, network):
    site, *peers = certificates(bench.folder, "authority", "localhost", "docks", "centre", key="ec")
    centre = await network(forwarding("docks"), tls=peers, certificate=site.certificate)
    credentials = grpc.ssl_channel_credentials(await asyncio.to_thread(Path(site.ca).read_bytes))
    address = f"localhost:{centre.static.listen.port}"
    async with grpc.aio.secure_channel(
        address, credentials, [("grpc.enable_http_proxy", 0)]
    ) as centre.channel:
        assert await call(centre, "Name") == b"docks"


async def test_a_grpc_service_that_was_not_declared_is_named(bench, monkeypatch):
    monkeypatch.setattr("fognode.health.probes.GLANCE_SECONDS", 60)
    server = await Server("centre").start(bench)
    [warning] = await misfits((await bench.wire("centre", service=server.address)).static)
    assert "proxy.service" in warning and "proxy.protocol" in warning
    assert not await misfits(
        (await bench.wire("centre", service=server.address, cloud=None, protocol="grpc")).static
    )
