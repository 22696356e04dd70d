"""What a scenario's files mean where a careless reading would give something else."""

import pytest

from fognode.model.site import Site
from fogward.scenario.model import Scenario
from fogward.scenario.reader import load_scenario
from fogward.scenario.writer import write_scenario
from protocol.errors import InputError

HEADER = "id,arrival_rate,service_rate,cloud_rtt_ms"
NODES = f"{HEADER}\na,600,400,100\nb,10,400,100\n"


def with_column(name, header, cell):
    cells = {"id": "a", "arrival_rate": "1", "service_rate": "400", "cloud_rtt_ms": "3"}
    cells.pop(name, None)
    return f"{','.join(cells)},{header}\n{','.join(cells.values())},{cell}\n"


@pytest.mark.parametrize(
    ("name", "header", "cell", "value"),
    [
        ("arrival_rate", "arrival rate (req/min)", "6000", 100),
        ("arrival_rate", "Arrival rate [requests per hour]", "7200", 2),
        ("arrival_rate", "arrival_rate_per_min", "90", 1.5),
        ("arrival_rate", "arrivalRateRpm", "90", 1.5),
        ("arrival_rate", "arrival_rate (1/s)", "90", 90),
        ("arrival_rate", "arrival_rate", "90 req/min", 1.5),
        ("service_rate", "service_rate (k req/s)", "1.5", 1500),
        ("cloud_rtt_ms", "cloud_rtt (s)", "0.17", 170),
        ("cloud_rtt_ms", "cloud_rtt_us", "1500", 1.5),
        ("cloud_rtt_ms", "Cloud RTT in µs", "1500", 1.5),
        ("cloud_rtt_ms", "cloud_rtt_ms (ms)", "20 ms", 20),
        ("cloud_rtt_ms", "cloud_rtt (s)", "20 ms", 20),
        ("max_response_ms", "max_response_s", "2", 2000),
        ("static_w", "static (kW)", "0.25", 250),
        ("dynamic_j", "dynamic (mJ/request)", "50", 0.05),
        ("cloud_price", "cloud_price (per 1000)", "0.002", 2),
        ("cloud_price", "cloud_price ($)", "2", 2),
        ("lon", "Longitude (°E)", "-6.25", -6.25),
        ("max_load", "max_load (%)", "80", 320),
        ("max_load", "Max load %", "80%", 320),
        ("max_load", "max_load_pct", "", None),
        ("max_load", "max_load", "80 %", 320),
        ("max_load", "max_load (req/min)", "6000", 100),
    ],
)
def test_a_unit_is_converted(folder, name, header, cell, value):
    scenario = folder(nodes_csv=with_column(name, header, cell))
    assert (getattr(scenario.sites[0], name), scenario.warnings) == (value, ())


@pytest.mark.parametrize(
    ("name", "header", "cell", "message"),
    [
        ("arrival_rate", "arrival_rate (%)", "80", 'is in "%", which cannot be converted'),
        ("arrival_rate", "arrival_rate (req/shift)", "80", 'is in "req/shift"'),
        ("max_load", "max_load (Mbps)", "80", 'is in "Mbps"'),
        ("pue", "pue (%)", "20", 'is in "%"'),
        ("cloud_rtt_ms", "cloud_rtt (min)", "20", 'is in "min"'),
        ("cloud_rtt_ms", "cloud_rtt_ms (s)", "1", "names two units"),
        ("max_load", "max_load (%)", "0.8", "may be a fraction"),
        ("max_load", "max_load (%)", "380", "from 0 to 100"),
        ("arrival_rate", "arival rate (req/min)", "1", "divide its values by 60"),
        ("cloud_rtt_ms", "clod_rtt_s", "1", "multiply its values by 1000"),
        ("arrival_rate", "arrival_rate (req/min)", "many", "in the header's unit"),
    ],
)
def test_a_unit_that_cannot_be_used_is_named(folder, name, header, cell, message):
    with pytest.raises(InputError, match=r"nodes\.csv line") as error:
        folder(nodes_csv=with_column(name, header, cell))
    assert message in str(error.value)


def test_advice_on_an_ignored_column_minds_its_unit(folder):
    (warning,) = folder(nodes_csv=with_column("max_load", "max_laod (req/h)", "1")).warnings
    assert "divide its values by 3600" in warning


def test_units_reach_every_table(folder):
    scenario = folder(
        nodes_csv="id,cloud_rtt_s\na,0.1\nb,0.1",
        links_csv="source,target,rtt (s)\na,b,0.02",
        servers_csv="id,service,service_rate (req/min),max_load (%)\na,web,6000,50\n# b,web,1,1",
        demand_csv="id,service,arrival_rate (req/h),max_rtt_s\nb,web,3600,0.2",
    )
    (web,) = scenario.services
    assert [(site.service_rate, site.max_load) for site in web.sites] == [(100, 50), (0, None)]
    assert (web.demands[1][0].arrival_rate, web.demands[1][0].max_rtt_ms) == (1, 200)
    assert scenario.links.rtt_ms.tolist() == [20, 20]


@pytest.mark.parametrize(
    ("rows", "rates"),
    [
        ('a,"1,200","2,000",100', (1200, 2000)),
        ('a,"1,234","2,345",100', (1234, 2345)),
        ('a,5,"1,200",100', (5, 1200)),
        ('a,"1,234","2,345","0,5"', (1.234, 2.345)),
        ('a,1.200,2.000,"0,5"', (1200, 2000)),
        ("a,1.200,2.000,100", (1.2, 2)),
    ],
)
def test_a_separator_is_read_as_the_file_settles_it(folder, rows, rates):
    (site,) = folder(nodes_csv=f"{HEADER}\n{rows}").sites
    assert (site.arrival_rate, site.service_rate) == rates


@pytest.mark.parametrize(
    "text",
    [
        f'{HEADER}\na,"1,200","2,000","100,000"',
        f'{HEADER}\na,"1,200",5,100\nb,1300,5,100',
        f"{HEADER}\na,1_200,2_000,100".replace(",", "\t").replace("0\t2_", "0\t2,").replace("1_", "1,"),
    ],
)
def test_a_separator_that_the_file_does_not_settle_is_named(folder, text):
    with pytest.raises(InputError, match=r"line 2: .* may be 1\.2 or 1200"):
        folder(nodes_csv=text)


@pytest.mark.parametrize(
    ("leads", "ids", "warned"),
    [
        (["a", "# b"], ["a"], False),
        (["a", "  ## b"], ["a"], False),
        (["a", "#b"], ["a"], True),
        (["1", "#2"], ["1"], True),
        (["a", "#2"], ["a", "#2"], True),
        (["#1", "#2", "# #3"], ["#1", "#2"], False),
        (["a", "'# b"], ["a", "# b"], False),
    ],
)
def test_a_row_behind_a_hash_is_a_comment_unless_it_is_a_name(folder, leads, ids, warned):
    scenario = folder(nodes_csv=HEADER + "".join(f"\n{lead},1,2,3" for lead in leads))
    assert ([site.id for site in scenario.sites], bool(scenario.warnings)) == (ids, warned)


def test_links_know_a_name_from_a_comment(folder):
    nodes = f"{HEADER}\n#1,1,2,3\n#2,1,2,3"
    links = folder(nodes_csv=nodes, links_csv="source,target,rtt_ms\n#1,#2,5\n##1,#2,6\n# #2,#1,7").links
    assert links.rtt_ms.tolist() == [5, 5]


def test_ids_with_a_hash_are_written_to_read_back(tmp_path):
    sites = tuple(
        Site(id=name, arrival_rate=1, service_rate=2, cloud_rtt_ms=3) for name in ("a", "# b", "#c")
    )
    write_scenario(Scenario("x", sites), tmp_path)
    assert load_scenario(tmp_path).sites == sites


def test_an_id_that_the_release_wrote_with_a_hash_is_kept(folder):
    scenario = folder(nodes_csv=NODES + "#north,1,2,3", scenario_toml="format = 1")
    assert scenario.sites[-1].id == "#north"


def test_a_commented_out_header_loses_to_the_real_one(folder):
    assert len(folder(nodes_csv=f"# {HEADER},max_load\n{NODES}").sites) == 2


@pytest.mark.parametrize(
    "name",
    ["links.xls", "links.ods", "links.csv.txt", "Links (1).csv", "edges.tsv", "latency.csv", "servers.tsv"],
)
def test_a_file_that_looks_meant_and_is_not_read_gets_a_warning(folder, tmp_path, name):
    (tmp_path / name).write_text("x")
    (warning,) = folder(nodes_csv=NODES).warnings
    assert f"{name} is ignored" in warning


def test_other_files_get_none(folder, tmp_path):
    for name in ("README.md", "optimum.json", "~$links.xlsx", "links.csv.bak", "nodes.png", "masts.csv"):
        (tmp_path / name).write_text("x")
    assert folder(nodes_csv=NODES).warnings == ()


@pytest.mark.parametrize(
    ("case", "sites", "rtt_ms"),
    [
        ("commented-out-row", [(100, 400, None)], []),
        ("percent-header", [(300, 400, 320)], []),
        ("rename-advice-wrong-unit", [(100, 400, None)], []),
        ("us-excel-thousands", [(1200, 2000, None)], []),
        ("links-file-ignored", [(600, 400, None), (10, 400, None)], [20, 20]),
        ("latency-matrix", [(600, 400, None), (10, 400, None)], [20, 20]),
    ],
)
def test_the_reported_folders(shared, case, sites, rtt_ms):
    scenario = load_scenario(shared / "cases" / "files" / case)
    assert [(site.arrival_rate, site.service_rate, site.max_load) for site in scenario.sites] == sites
    assert scenario.links.rtt_ms.tolist() == rtt_ms
