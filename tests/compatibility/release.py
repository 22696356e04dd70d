"""The releases that every later one must work with."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

# Both call themselves 0.1.0, so they go by their commits.
RELEASES = ("6bcef38", "1d9cfba")
SAMPLES = Path(__file__).with_name("samples")


def unpack_release(commit, folder):
    """Put the release's source in `folder`. False if this copy of the project has no history."""
    command = ["git", "-C", Path(__file__).parents[2], "archive", commit]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as source:
        source.extractall(folder, filter="data")
    return True


def environment(release):
    """The release's folder comes first on the path, and the working folder is left off it."""
    return os.environ | {"PYTHONPATH": str(release), "PYTHONSAFEPATH": "1"}
