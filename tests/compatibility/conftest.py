import shutil

import pytest

from tests.compatibility.release import RELEASE, SAMPLES, unpack_release


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The folder of the release's source."""
    folder = tmp_path_factory.mktemp("release")
    if not unpack_release(folder):
        pytest.skip(f"needs git, and a clone that has commit {RELEASE}")
    return folder


@pytest.fixture
def samples(tmp_path):
    """A copy, since daemons write beside their settings."""
    return shutil.copytree(SAMPLES, tmp_path / "samples")
