import contextlib

import pytest
from aiohttp import web

from fognode.config.meter import meter_fault
from fognode.energy.meters import meter_of


@pytest.fixture
async def stack():
    async with contextlib.AsyncExitStack() as stack:
        yield stack


@pytest.fixture
def serve(stack):
    """Starts a handler, and gives its address."""

    async def start(handler):
        runner = web.ServerRunner(web.Server(handler), shutdown_timeout=0.01)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        return f"127.0.0.1:{runner.addresses[0][1]}"

    return start


@pytest.fixture
def meter(stack, tmp_path):
    def make(setting):
        assert meter_fault(setting) is None
        made = meter_of(setting, tmp_path)
        stack.push_async_callback(made.aclose)
        return made

    return make
