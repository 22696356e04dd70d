"""Giving a scenario a deadline."""

import math

import pytest

from fognode.model.demand import Demand
from fognode.model.site import Site
from fogward.scenario.model import Scenario, Service
from fogward.scenario.services import with_deadline
from protocol.errors import InputError

SITES = (Site(id="a", arrival_rate=30, service_rate=100, cloud_rtt_ms=80),)


def test_a_scenario_with_no_services_gains_the_default_one():
    (service,) = with_deadline(Scenario("one", SITES), 200).services
    assert (service.name, service.sites) == ("default", SITES)
    assert service.demands == ((Demand(arrival_rate=30, deadline_ms=200),),)


def test_a_class_keeps_its_own_deadline():
    demands = Demand(name="control", arrival_rate=10, deadline_ms=500), Demand(arrival_rate=20)
    scenario = Scenario("one", SITES, services=(Service("detect", SITES, (demands,)),))
    (service,) = with_deadline(scenario, 200).services
    assert [own.deadline_ms for own in service.demands[0]] == [500, 200]


@pytest.mark.parametrize("ms", [0, -5, 0.5, 1e9, math.nan, math.inf])
def test_a_bad_deadline_is_refused(ms):
    with pytest.raises(InputError, match="from 1 up to a day"):
        with_deadline(Scenario("one", SITES), ms)
