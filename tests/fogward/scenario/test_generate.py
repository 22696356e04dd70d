import msgspec
import numpy as np
import pytest

from fognode.model.site import Site
from fogward.scenario.generate import generated_city, random_network


def total(scenario, name):
    return sum(getattr(site, name) for site in scenario.sites)


@pytest.mark.parametrize("generate", [generated_city, random_network])
@pytest.mark.parametrize("size", [1, 2, 5, 400])
def test_networks_are_valid_and_fixed_by_their_seed(generate, size):
    scenario = generate(size, 3)
    assert msgspec.convert(msgspec.to_builtins(scenario.sites), tuple[Site, ...]) == generate(size, 3).sites
    assert scenario.sites != generate(size, 4).sites
    assert len({site.id for site in scenario.sites}) == size
    pairs = set(zip(scenario.links.source, scenario.links.target, strict=True))
    assert len(pairs) == len(scenario.links)
    assert all(source != target and (target, source) in pairs for source, target in pairs)


def test_load_and_degree_are_as_asked():
    scenario = random_network(500, 1, load=1.1, degree=12)
    assert total(scenario, "arrival_rate") / total(scenario, "service_rate") == pytest.approx(1.1)
    assert 12 <= len(scenario.links) / 2 / 500 <= 15
    assert len(random_network(50, 1, degree=0).links) == 0


def test_time_scale_changes_only_the_unit_of_time():
    usual, slow = random_network(20, 1), random_network(20, 1, time_scale=50)
    np.testing.assert_allclose(slow.links.rtt_ms, 50 * usual.links.rtt_ms)
    assert total(slow, "cloud_rtt_ms") == pytest.approx(50 * total(usual, "cloud_rtt_ms"))
    assert total(slow, "arrival_rate") == pytest.approx(total(usual, "arrival_rate") / 50)


def test_the_city_has_overloaded_sites_but_room_for_all():
    city = generated_city()
    assert sum(site.arrival_rate > site.service_rate for site in city.sites) >= 4
    assert total(city, "arrival_rate") < total(city, "max_load")
