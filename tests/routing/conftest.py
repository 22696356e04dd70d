import contextlib
import tempfile
from pathlib import Path

import pytest

from fognode.proxy.haproxy import find_haproxy
from protocol.errors import FogwardError
from tests.routing.bench import Bench


@pytest.fixture(scope="session")
def haproxy():
    try:
        return find_haproxy()
    except FogwardError as error:
        pytest.skip(str(error))


@pytest.fixture
def folder():
    """Unlike tmp_path, short enough to hold a socket."""
    with tempfile.TemporaryDirectory(prefix="fogward-") as name:
        yield Path(name)


@pytest.fixture
async def bench(haproxy, folder):
    async with contextlib.AsyncExitStack() as stack:
        yield await Bench.open(stack, folder)
