"""Runs kubernetes_checks.py on a throwaway cluster."""

import sys

import pytest

from tests.deploy.tools import ROOT, run, throwaway


@pytest.mark.timeout(2400)
def test_the_chart_and_the_manifests():
    checks = [sys.executable, "-m", "pytest", "--durations=0", ROOT / "tests/deploy/kubernetes_checks.py"]
    print(run(*throwaway("with-kubernetes"), *checks, cwd=ROOT))
