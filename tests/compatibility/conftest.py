import shutil

import pytest

from tests.compatibility.release import RELEASES, SAMPLES, unpack_release


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    """The folder of each release's source, in turn."""
    folder = tmp_path_factory.mktemp("release")
    if not unpack_release(request.param, folder):
        pytest.skip(f"needs git, and a clone that has commit {request.param}")
    return folder


@pytest.fixture
def samples(tmp_path):
    """A copy, since daemons write beside their settings."""
    return shutil.copytree(SAMPLES / "format-1", tmp_path / "samples")
