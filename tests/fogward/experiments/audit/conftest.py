import pytest

from tests.fogward.experiments.audit.recorded import Recorded
from tests.networks.private import KINDS


def _city(factory, privacy):
    return Recorded(KINDS["city"][0](30, 1), factory.mktemp(privacy), privacy=privacy)


@pytest.fixture(scope="session")
def standard(tmp_path_factory):
    return _city(tmp_path_factory, "standard")


@pytest.fixture(scope="session")
def sealed(tmp_path_factory):
    return _city(tmp_path_factory, "sealed")
