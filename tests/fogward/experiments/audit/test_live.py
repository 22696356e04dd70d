"""The audit of a long transcript, and of the coupled metric."""

import numpy as np
import pytest

from fognode.solver.sealed.blur import Blur
from fognode.solver.sealed.channel import Channel
from fognode.solver.sealed.metrics import Coupled
from fogward.experiments.audit.methods import Estimate
from fogward.experiments.audit.sealed_view import SealedView
from fogward.planning.keyring import read_keyring
from fogward.scenario.generate import random_network
from protocol.boxes import TAG_BYTES
from tests.fogward.experiments.audit.lived import Lived
from tests.fogward.experiments.audit.recorded import Recorded
from tests.networks.private import KINDS, varied

pytestmark = pytest.mark.faults

SITES, SEED = 6, 2


def together(run):
    return run.score(run.audit.together(run.names[:1]))


def test_with_sealing_off_it_solves_for_every_capacity_cap_and_power_figure(tmp_path):
    score = together(Lived(SITES, SEED, tmp_path, discreet=False))
    assert (score["service_rate_solved"], score["max_load_recovered"], score["power_recovered"]) == (5, 5, 10)


def test_a_coordinator_that_owns_a_site_solves_for_no_more_than_that_site_does_alone(tmp_path):
    run = Lived(SITES, SEED, tmp_path, privacy="sealed")
    assert len(run.audit.history.solves) > 4 * SITES and len(run.audit.history.sums) > 12 * SITES
    for name in run.names[:3]:
        alone, pooled = (run.score(view([name])) for view in (run.audit.neighbour, run.audit.together))
        assert pooled["solved"] <= alone["solved"] and not pooled["wrong"]


def test_it_is_the_blur_that_hides_a_site_which_comes_and_goes(tmp_path):
    """With no links, subtracting two totals gives just that site's part."""
    apart = {"load": 0.1, "degree": 0, "privacy": "sealed", "tolerance": 1e-7}
    exact = Lived(SITES, SEED, tmp_path, discreet=False, **apart)
    score = exact.score(exact.audit.coordinator())
    assert score["service_rate_recovered"] >= 4 and score["power_recovered"] >= 10
    assert (score["arrival_rate_recovered"], score["wrong"]) == (SITES, 0)
    blurred = Lived(SITES, SEED, tmp_path, **apart)
    found = blurred.audit.coordinator()
    told = [
        found[site.id].service_rate / site.service_rate / Blur.of(blurred.network.keys[site.id]).demand
        for site in blurred.scenario.sites
    ]
    assert sum(ratio == pytest.approx(1, abs=0.002) for ratio in told) >= 4


@pytest.mark.parametrize("kind", ["city", "tight caps", "power", "no links"])
def test_the_coordinator_alone_finds_nothing_in_a_coupled_solve(kind, tmp_path):
    draw, options = KINDS[kind]
    run = Recorded(draw(30, 7), tmp_path, privacy="sealed", metric="coupled", **options)
    assert set(map(repr, run.audit.coordinator().values())) == {repr(Estimate())}


def test_it_reads_a_coupled_solve_whose_sealing_is_broken(tmp_path, monkeypatch):
    monkeypatch.setattr(Channel, "seal", lambda self, step, plain: bytes(TAG_BYTES) + plain)
    monkeypatch.setattr(Channel, "open", lambda self, step, box: box[TAG_BYTES:])
    monkeypatch.setattr(Channel, "mask", lambda self, step, size: 0)
    run = Recorded(KINDS["city"][0](30, 7), tmp_path, privacy="sealed", metric="coupled")
    assert run.score(run.audit.coordinator())["service_rate_recovered"] >= 15


def test_with_a_sites_keys_the_coupled_system_gives_away_what_its_neighbours_were_offered(tmp_path):
    """All the sources here are the observer's neighbours, so it has every row."""
    offered = {}
    with pytest.MonkeyPatch.context() as patch:
        update = Coupled.update

        def noted(self, flow, solution):
            offered.setdefault(float(self.prices.demand[0]), []).append(flow.sum())
            update(self, flow, solution)

        patch.setattr(Coupled, "update", noted)
        run = Recorded(
            varied(random_network(5, 1, degree=9), 1), tmp_path, privacy="sealed", metric="coupled"
        )
    observer, *others = run.names
    view = SealedView(run.audit.recording, {observer: read_keyring(run.keys)[observer]}, relays=True)
    demand = sum(site.arrival_rate for site in run.scenario.sites)
    assert len(offered) == 5
    with np.errstate(all="ignore"):
        seen = view.evidence(others)
    for evidence in seen:
        true = offered[evidence.arrival_rate][:4]
        assert evidence.offered[0, :4] == pytest.approx(true, abs=1e-4 * demand)
