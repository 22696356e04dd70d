"""Fogward installed as its users install it. The dependencies are borrowed, so nothing is downloaded."""

import json
import os
import shutil
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import numpy
import pytest

from tests.deploy.tools import ROOT, run, tool

PACKAGES = ("protocol", "fognode", "coordinator", "fogward")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check")


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """What a commit of the working tree would give to someone who clones it."""
    git, folder = tool("git", "git"), tmp_path_factory.mktemp("repository")
    shutil.copytree(ROOT, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    shutil.copy(ROOT / ".gitignore", folder)
    author = ("-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false")
    for step in (("init",), ("add", "."), (*author, "commit", "-m", "Snapshot"), ("clean", "-dfx")):
        run(git, *step, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", folder, repository)
    [built] = folder.glob("*.whl")
    return built


def test_the_wheel_holds_every_file_of_the_packages_and_no_other(repository, wheel):
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert packed == set(run("git", "ls-files", *PACKAGES, cwd=repository).splitlines())


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_run_works_outside_the_checkout(source, repository, wheel, tmp_path):
    home = tmp_path / "venv"
    venv.create(home)
    libraries = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    # A folder named in a .pth file does not have its own read, so an editable install stays out of sight.
    (libraries / "borrowed.pth").write_text(f"{Path(numpy.__file__).parents[1]}\n")
    outside = {"cwd": tmp_path, "env": {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}}
    wanted = wheel if source == "wheel" else f"git+{repository.as_uri()}"
    run(home / "bin/python", "-m", "pip", "install", *OFFLINE, "--ignore-installed", wanted, **outside)

    found = run(home / "bin/python", "-c", "import fogward; print(fogward.__file__)", **outside)
    assert Path(found.strip()).is_relative_to(libraries)
    run(home / "bin/fogward", "run", "--processes", "2", "--json", "result.json", **outside)
    result = json.loads((tmp_path / "result.json").read_text())
    assert (result["status"], result["processes"]) == ("optimal", 3)
    assert result["mean_response_ms"] < result["without_forwarding_ms"]
