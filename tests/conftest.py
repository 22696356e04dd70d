import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from fognode.haproxy.runtime.process import find_haproxy
from protocol.errors import FogwardError
from tests.fognode.haproxy.bench import Bench

pytest_plugins = ["tests.suites"]

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference scenarios and public data beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("needs the reference data in ../shared")
    return SHARED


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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI provides everything that a test may need, so there a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def etcd():
    """Asked for by every test that starts an etcd."""
    if not (shutil.which("etcd") and shutil.which("openssl")):
        pytest.skip("needs etcd and openssl: apt-get install etcd-server openssl")
