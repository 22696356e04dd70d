"""Every test is in one suite, and CI runs every suite that fits its time."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.suites import SUITES

EXAMPLES = """
import pytest

@pytest.fixture
def haproxy(): ...
@pytest.fixture
def bench(haproxy): ...

def test_plain(): ...
def test_proxied(bench): ...
@pytest.mark.browser
def test_marked(bench): ...
"""


def collect(folder, repository, *options):
    command = [sys.executable, "-m", "pytest", "-p", "tests.suites", "--collect-only", "-q", *options]
    environment = os.environ | {"PYTHONPATH": str(repository), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("suite", "taken"), [("quick", ["test_plain"]), ("live", ["test_proxied"]), ("browser", ["test_marked"])]
)
def test_a_suite_takes_tests_by_marker_or_fixture_and_quick_takes_the_rest(
    tmp_path, pytestconfig, suite, taken
):
    (tmp_path / "test_examples.py").write_text(EXAMPLES)
    assert re.findall(r"::(\w+)", collect(tmp_path, pytestconfig.rootpath, "-m", suite).stdout) == taken


def test_a_test_in_two_suites_is_refused(tmp_path, pytestconfig):
    (tmp_path / "test_examples.py").write_text(f"{EXAMPLES}\npytestmark = pytest.mark.live")
    assert "test_marked is marked browser and live" in collect(tmp_path, pytestconfig.rootpath).stderr


def test_ci_runs_every_suite_once_but_for_the_cluster(pytestconfig):
    root = pytestconfig.rootpath
    make = shutil.which("make") or pytest.skip("needs make")
    calls = re.findall(r"(?m)^make (.+)$", (root / ".ci/run").read_text())
    commands = subprocess.check_output([make, "--dry-run", *" ".join(calls).split()], cwd=root, text=True)
    assert sorted(re.findall(r"(?m)^\.venv/bin/pytest .* -m (\w+)$", commands)) == sorted(
        SUITES.keys() - {"kubernetes"}
    )
