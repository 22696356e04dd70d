"""Reading servers.csv and demand.csv."""

import pytest

from fogward import InputError, load_scenario
from tests.networks.classed import FILES, write_classed

DEMAND, SERVERS = FILES["demand.csv"], FILES["servers.csv"]


def test_a_server_takes_what_it_leaves_out_from_its_site(tmp_path):
    nodes = "id,cloud_rtt_ms,workers,max_load\ncentre,120,4,7\npark,120,,\nport,150,,33\n"
    detect, maps = load_scenario(write_classed(tmp_path, nodes=nodes)).services
    assert [(site.workers, site.max_load) for site in detect.sites] == [(4, 90), (1, 50), (1, 33)]
    assert [(site.service_rate, site.arrival_rate) for site in maps.sites] == [(0, 80), (300, 0), (0, 30)]


def test_a_stray_demand_file_does_not_stop_a_scenario_that_states_its_rates(tmp_path):
    nodes = "id,arrival_rate,service_rate,cloud_rtt_ms\ncentre,1,2,120\npark,1,2,120\nport,1,2,150\n"
    scenario = load_scenario(write_classed(tmp_path, nodes=nodes, servers=None, demand="my own notes"))
    assert [site.service_rate for site in scenario.sites] == [2, 2, 2]
    assert "demand.csv is ignored" in scenario.warnings[0]


def test_empty_limits_allow_everything(tmp_path):
    control, bulk = load_scenario(write_classed(tmp_path)).services[0].demands[0]
    assert (control.longest_link_ms, control.cloud, control.refusal_ms) == (15, False, 10_000)
    assert (bulk.longest_link_ms, bulk.cloud) == (float("inf"), True)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"demand": DEMAND + "moon,map,,1\n"}, 'demand.csv line 7: id is "moon"; that is not an id'),
        (
            {"demand": DEMAND + "port,map,default,1\n"},
            'demand.csv line 7: class is "default"; line 6 already',
        ),
        ({"servers": SERVERS + "park,map,1\n"}, 'servers.csv line 6: service is "map"; line 5 already'),
        ({"servers": SERVERS + "port,map,1,,-2\n"}, 'servers.csv line 6: serve_price is "-2"'),
        ({"servers": SERVERS + "port,,1\n"}, "servers.csv line 6: service is empty"),
        ({"links": FILES["links.csv"] + "park,port,3,-1\n"}, 'links.csv line 4: price is "-1"'),
        (
            {"links": FILES["links.csv"] + "park,centre,8,2\n"},
            "links.csv line 4: price is 2, which conflicts",
        ),
        ({"demand": DEMAND + "port,map,x,1,,maybe\n"}, 'demand.csv line 7: neighbours is "maybe"'),
        ({"demand": None}, "servers.csv is ignored, as there is no demand.csv"),
        ({"servers": None}, "demand.csv is ignored, as there is no servers.csv"),
        ({"demand": "id,service,arrival_rate\n"}, "demand.csv has no rows"),
        (
            {"demand": DEMAND + "".join(f"port,s{k},,1\n" for k in range(63))},
            "line 69: service .* at most 64",
        ),
        (
            {"demand": DEMAND + "".join(f"port,map,c{k},1\n" for k in range(16))},
            "line 22: class .* at most 16",
        ),
    ],
)
def test_a_wrong_file_is_refused_by_its_line_and_column(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        load_scenario(write_classed(tmp_path, **files))


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        ("port,Detect,,1", 'runs the service "Detect"; did you mean "detect"?'),
        ("port,map,near,1,20", "may still go to the cloud"),
    ],
)
def test_a_doubtful_row_gets_a_warning(tmp_path, row, warning):
    assert not load_scenario(write_classed(tmp_path)).warnings
    (said,) = load_scenario(write_classed(tmp_path, demand=DEMAND + row)).warnings
    assert warning in said


def test_a_misspelt_server_gets_a_warning(tmp_path):
    (said,) = load_scenario(write_classed(tmp_path, servers=SERVERS + "port,Map,5")).warnings
    assert said == 'no site has demand for the service "Map"; did you mean "map"?'
