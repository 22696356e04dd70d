import shutil
import sys
from pathlib import Path

import pytest

from tests.deploy.tools import DEPLOY, run, tool

UNITS = [f"fogward-{name}.service" for name in ("coordinator", "site", "node", "proxy")]


@pytest.fixture
def analyze():
    return tool("systemd-analyze", "systemd")


@pytest.fixture
def units(tmp_path):
    """The units, pointed at this installation, since systemd checks that their program exists."""
    folder = shutil.copytree(DEPLOY / "systemd", tmp_path / "units")
    for unit in folder.glob("*.service"):
        unit.write_text(unit.read_text().replace("/opt/fogward/bin", str(Path(sys.executable).parent)))
    return folder


def test_systemd_finds_no_fault_in_the_units(analyze, units):
    # A misspelt setting is only warned of, with status 0.
    assert "fogward" not in run(analyze, "verify", *(units / name for name in UNITS))


@pytest.mark.parametrize("name", UNITS)
def test_systemd_rates_the_exposure_at_2_of_10_or_less(analyze, units, name):
    run(analyze, "security", "--offline=true", "--threshold=20", units / name)
