"""Runs compose_checks.py wherever there is a Docker engine to be had."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.conftest import SHARED
from tests.deploy.tools import ROOT, run

WITH_DOCKER = SHARED / "tools" / "with-docker"


def engine():
    """The words to put before a command so that it has an engine: a throwaway one, or the host's own."""
    if WITH_DOCKER.exists() and os.geteuid() == 0 and all(map(shutil.which, ("dockerd", "debootstrap"))):
        return ["bash", WITH_DOCKER]
    if shutil.which("docker") and subprocess.run(["docker", "info"], capture_output=True).returncode == 0:
        return []
    pytest.skip("needs a running Docker engine, or root, ../shared and the packages that .ci/run installs")


@pytest.mark.timeout(1500)
def test_docker_compose_up():
    checks = ROOT / "tests/deploy/compose_checks.py"
    print(run(*engine(), sys.executable, "-m", "pytest", "-x", "--durations=0", checks, cwd=ROOT))
