import pytest

from tests.privacy.networks import KINDS
from tests.privacy.recorded import Recorded
from tests.routing.conftest import folder, haproxy  # noqa: F401


def _city(factory, privacy):
    return Recorded(KINDS["city"][0](30, 1), factory.mktemp(privacy), privacy=privacy)


@pytest.fixture(scope="session")
def standard(tmp_path_factory):
    return _city(tmp_path_factory, "standard")


@pytest.fixture(scope="session")
def sealed(tmp_path_factory):
    return _city(tmp_path_factory, "sealed")
