"""Comparing what a release stored with what is read, or written, today."""

import json
import tomllib

import msgspec
import pytest
from click.testing import CliRunner

from fogward.cli import fogward as command_line


def leaves(document, path=()):
    if isinstance(document, dict):
        inside = document.items()
    elif isinstance(document, list | tuple):
        inside = enumerate(document)
    else:
        return {path: document}
    return {where: leaf for key, value in inside for where, leaf in leaves(value, (*path, key)).items()}


def assert_holds(found, stored):
    """Every value of `stored` is in `found`, which a later release may have added to."""
    found = leaves(msgspec.to_builtins(found))
    for where, value in leaves(stored).items():
        assert found[where] == (pytest.approx(value, rel=1e-6) if isinstance(value, float) else value), where


def settings(path):
    return {key: value for key, value in tomllib.loads(path.read_text()).items() if key != "format"}


def result_of(samples, monkeypatch, command):
    monkeypatch.chdir(samples)
    done = CliRunner().invoke(command_line, [*command.split(), "--json", "-"], catch_exceptions=False)
    return json.loads(done.stdout)
