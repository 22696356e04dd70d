"""The commands of docs/systemd.md, on a booted Debian."""

import pytest

from tests.deploy.tools import ROOT, commands_of, run, throwaway


@pytest.mark.timeout(1500)
def test_the_manuals_steps_give_a_site_that_survives_restarts_and_reloads():
    install, coordinator, site, sealed, two_units = commands_of("systemd.md")
    steps = [
        "trap 'journalctl --no-pager -n 60 -u \"fogward-*\"' EXIT",
        ". tests/deploy/booted_checks.sh",
        install,
        "systemd-run --unit app fogward demo serve",
        coordinator,
        site,
        "as_one_unit",
        "through_a_reboot",
        two_units,
        "as_two_units",
        "start_afresh",
        sealed,
        site,
        "sealed_with_two_more_sites",
    ]
    run(*throwaway("with-systemd"), "bash", "-exc", "\n".join(steps), cwd=ROOT)
