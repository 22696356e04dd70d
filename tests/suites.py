"""A pytest plugin that puts every test in exactly one suite, by giving it that suite's marker.

The Makefile has a target for each suite, and says how to add one.
"""

import pytest

DEFAULT = "quick"
SUITES = {
    DEFAULT: "everything that no other suite takes",
    "faults": "the state machines under simulated crashes, partitions and bad messages",
    "energy": "plans that put servers to sleep against brute force, and power learned from simulated meters",
    "live": "real daemons and proxies, end to end",
    "models": "real daemons in front of llama.cpp, with the openai client",
    "browser": "the dashboard and the report, in Chromium",
    "deploy": "the wheel, containers, manifests, units and alerts",
    "systemd": "the manual's steps on a booted Debian",
    "kubernetes": "the chart and the manifests on a real cluster",
}
BY_FIXTURE = {"browser": "browser", "etcd": "live", "haproxy": "live", "release": "live"}
BY_PATH = {
    "tests/deploy/test_booted.py": "systemd",
    "tests/deploy/test_cluster.py": "kubernetes",
    "tests/deploy/": "deploy",
    "tests/faults/": "faults",
    "tests/fognode/energy/test_controller.py": "live",
    "tests/fognode/estimation/test_power.py": "energy",
    "tests/fogward/planning/test_target.py": "energy",
    "tests/fogward/experiments/test_tradeoff.py": "energy",
    "tests/coordinator/solver/test_revision.py": "energy",
    "tests/coordinator/solver/test_sleep_search.py": "energy",
    "tests/models/": "models",
    "tests/system/": "live",
}


def suite_of(item):
    """The suite that a marker names, or else that of the test's path, or of a fixture it uses."""
    claims = [
        *(marker.name for marker in item.iter_markers() if marker.name in SUITES),
        *(suite for path, suite in BY_PATH.items() if item.nodeid.startswith(path)),
        *(suite for fixture, suite in BY_FIXTURE.items() if fixture in item.fixturenames),
    ]
    return claims[0] if claims else DEFAULT


def pytest_configure(config):
    for name, description in SUITES.items():
        config.addinivalue_line("markers", f"{name}: {description}")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(suite_of(item))
        marked = sorted({marker.name for marker in item.iter_markers()} & SUITES.keys())
        if len(marked) > 1:
            raise pytest.UsageError(f"{item.nodeid} is marked {' and '.join(marked)}; keep one of them")
