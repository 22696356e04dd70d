import json
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from fogward.cli import fogward
from fogward.scenario.reader import load_scenario


@pytest.fixture
def run_import(tmp_path):
    """Import a file, or some content, through the command line. Bad input raises InputError."""

    def run(sites, *options):
        if isinstance(sites, str | bytes):
            (tmp_path / "sites").write_bytes(sites.encode() if isinstance(sites, str) else sites)
            sites = tmp_path / "sites"
        arguments = [
            "import",
            *filter(None, [sites]),
            "-o",
            tmp_path / "out",
            "--force",
            "--json",
            "-",
            *options,
        ]
        done = CliRunner().invoke(fogward, list(map(str, arguments)), catch_exceptions=False)
        if done.exit_code:
            return SimpleNamespace(status=done.exit_code, stderr=done.stderr)
        scenario = load_scenario(tmp_path / "out")
        return SimpleNamespace(
            status=0,
            report=json.loads(done.stdout),
            stderr=done.stderr,
            scenario=scenario,
            ids=[site.id for site in scenario.sites],
            demand=[site.arrival_rate for site in scenario.sites],
        )

    return run
