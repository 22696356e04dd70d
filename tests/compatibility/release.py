"""The release that every later one must work with."""

import io
import subprocess
import tarfile
from pathlib import Path

RELEASE = "6bcef38"
SAMPLES = Path(__file__).with_name("samples") / "format-1"


def unpack_release(folder):
    """Put the release's source in `folder`. False if this copy of the project has no history."""
    command = ["git", "-C", Path(__file__).parents[2], "archive", RELEASE]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as source:
        source.extractall(folder, filter="data")
    return True
