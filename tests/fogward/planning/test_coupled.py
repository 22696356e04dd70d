"""Sealed solves with the coupled metric, beside standard ones."""

import pytest

import fogward
from fogward.scenario.generate import random_network
from tests.networks.classed import write_classed
from tests.networks.private import KINDS

SEALED = {"privacy": "sealed", "metric": "coupled"}


def both(scenario, **options):
    standard, sealed = fogward.solve(scenario, **options), fogward.solve(scenario, **options, **SEALED)
    assert (sealed.status, sealed.metric) == ("optimal", "coupled") and sealed.gap <= 0.001
    costs = [each.objective_ms or each.mean_response_ms for each in (sealed, standard)]
    assert costs[0] == pytest.approx(costs[1], rel=0.0011)
    return standard.rounds, sealed.rounds


@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"sleep", "floors"}))
def test_it_finds_the_standard_plan_in_few_more_rounds(kind):
    draw, options = KINDS[kind]
    standard, sealed = both(draw(30, 5), **options)
    assert sealed <= 1.6 * standard


@pytest.mark.faults
def test_dublin_takes_at_most_14_rounds(shared):
    assert fogward.solve(fogward.load_scenario(shared / "scenarios/dublin-200"), **SEALED).rounds <= 14


def test_it_plans_classes_idle_sites_and_barred_links(tmp_path):
    both(fogward.load_scenario(write_classed(tmp_path / "classed")), cost_weight=5)


def test_it_puts_servers_to_sleep():
    draw, options = KINDS["sleep"]
    standard, sealed = (fogward.solve(draw(8, 5), **options, **more) for more in ({}, SEALED))
    assert sealed.objective_ms == pytest.approx(standard.objective_ms, rel=0.005)


def test_it_is_never_the_default_and_is_refused_past_its_limit_with_the_reason():
    assert fogward.solve(random_network(4, 1), privacy="sealed").metric == "diagonal"
    with pytest.raises(fogward.InputError, match=r"at most 250 sites.*there are 251.*63 MB in every round"):
        fogward.solve(random_network(251, 1), **SEALED)
