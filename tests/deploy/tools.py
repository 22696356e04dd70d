"""Finding and running the outside programs that check the deployment files."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.conftest import SHARED

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"


def tool(name, package):
    return shutil.which(name) or pytest.skip(f"needs {name}: apt-get install {package}")


def run(*command, **options):
    """All that the command printed. It must succeed."""
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)
    assert done.returncode == 0, f"{command} ended with {done.returncode}:\n{done.stdout[-6000:]}"
    return done.stdout


def commands_of(page):
    """The shell examples of a page of the manual, in order."""
    return re.findall(r"(?s)```sh\n(.*?)```", (ROOT / "docs" / page).read_text())


def throwaway(name):
    """The words that run a command on a system made for it."""
    program = SHARED / "tools" / name
    if not program.exists() or os.geteuid() != 0:
        pytest.skip(f"needs root, and ../shared/tools/{name}")
    return ["bash", program]
