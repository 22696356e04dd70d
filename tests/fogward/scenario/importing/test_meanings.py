"""What a site list means where a guess would give something else."""

import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fogward.scenario.tables import documents
from fogward.scenario.tables.records import json_records
from fogward.scenario.tables.text import Source, examine
from protocol.errors import InputError
from tests.fogward.scenario.workbooks import workbook

POINT = {"type": "Point", "coordinates": [28.9, 41.1]}


@pytest.mark.parametrize(
    ("content", "place"),
    [
        ('id,latlng\nx,"[41.1, 28.9]"', (41.1, 28.9)),
        ('id,lnglat\nx,"(28.9, 41.1)"', (41.1, 28.9)),
        ('id,London lat/lon\nx,"41.1, 28.9"', (41.1, 28.9)),
        ('id,coordinates\nx,"[28.9, 41.1]"', (41.1, 28.9)),
        ('id,location\nx,"28.9 E, 41.1 N"', (41.1, 28.9)),
        (json.dumps([{"latLng": [41.1, 28.9]}]), (41.1, 28.9)),
        (json.dumps([{"coordinates": [29, 41]}]), (41, 29)),
        (json.dumps([{"geo_point_2d": [41.1, 28.9]}]), (41.1, 28.9)),
        ("lat,lon,SN\n41.1,28.9,S4711", (41.1, 28.9)),
        ("lat,lon,NS,WE\n41.1,28.9,Sultanahmet,Weekend", (41.1, 28.9)),
        ("lat,lat_ref,lon,lon_ref\n41.1,survey,28.9,WGS84", (41.1, 28.9)),
        ("lat,SN,lon,N/S\n41.1,S4711,28.9,Süd", (-41.1, 28.9)),
        ("lat_south,lon_west\n41.1,28.9", (-41.1, -28.9)),
        ("Sitelat,Sitelng,Active\n41.1,28.9,Y", (41.1, 28.9)),
        ("Sitelat,Sitelng,Zone,Active\n41,29,X,Y", (41, 29)),
        ("Location of masts\nSitelat,Sitelng,Kind\n41°6'N,28°54'E,Site", (41.1, 28.9)),
        (
            workbook({"Key": [["name", "meaning"]], "Masts": [["Sitelat", "Sitelng"], [41.1, 28.9]]}),
            (41.1, 28.9),
        ),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_the_header_and_the_values_outrank_a_guess(run_import, content, place):
    (site,) = run_import(content).scenario.sites
    assert (site.lat, site.lon) == pytest.approx(place)


def test_the_edge_of_a_box_is_no_hemisphere(run_import):
    content = "lat_south,lon_west,lat_north,lon_east\n41,28,42,29"
    (site,) = run_import(content, "--lat-column", "lat_south", "--lon-column", "lon_west").scenario.sites
    assert (site.lat, site.lon) == (41, 28)


def test_a_commented_out_row_is_no_site(run_import):
    assert run_import("id,lat,lon\na,41,29\n# b,42,29\n#c,43,29").ids == ["a"]


def test_a_property_outranks_the_features_own_key(run_import):
    content = json.dumps({"type": "Feature", "properties": {"type": "roof"}, "geometry": POINT})
    assert run_import(content, "--area-column", "type").scenario.sites[0].area == "roof"


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("lat,lon,demand (req/min)\n41.1,29,72000", ""),
        ("lat,lon,requests per hour\n41.1,29,4320000", ""),
        ("lat,lon,hits/min\n41.1,29,72000", "--demand-column hits/min"),
        ("lat;lon;demand\n41,1;29;1.200", ""),
    ],
)
def test_demand_is_converted(run_import, content, options):
    assert run_import(content, *options.split()).demand == [1200]


def test_a_list_keeps_its_own_values(run_import):
    content = "id,lat,lon,service_rate,cloud_rtt (s),max_load (%),workers\na,41,29,1,0.03,50,4\nb,42,29,,,,"
    done = run_import(content, "--service-rate", 99)
    found = [
        (s.service_rate, s.cloud_rtt_ms, s.max_load, s.workers, s.max_response_ms)
        for s in done.scenario.sites
    ]
    assert found == [(1, 30, 0.5, 4, None), (99, 100, None, 1, None)]
    assert sum(done.demand) == pytest.approx(0.5 * (1 + 99))


def test_rows_of_one_site_add_their_capacities(run_import):
    content = "lat,lon,service_rate,cloud_rtt_ms\n41,29,100,\n41,29,200,30"
    (site,) = run_import(content).scenario.sites
    assert (site.service_rate, site.cloud_rtt_ms) == (300, 30)
    done = run_import(content, "--service-rate", 50)
    assert done.scenario.sites[0].service_rate == 50
    assert "the list's own service_rate" in done.report["notes"]["dropped"][0]


def test_a_capacity_with_no_unit_is_asked_about(run_import):
    content = "lat,lon,capacity,workers\n41,29,64,9000"
    assert '"capacity" is not used' in run_import(content).stderr
    named = run_import(content.replace("9000", "2"), "--service-rate-column", "capacity")
    assert named.scenario.sites[0].service_rate == 64


def test_a_long_list_is_refused_before_its_end_is_read(run_import, monkeypatch):
    features = [json.dumps({"geometry": {"x": 8, "y": 50 + k / 1e4}}) for k in range(2000)]
    monkeypatch.setattr("fogward.scenario.importing.places.MAX_NODES", 100)
    with pytest.raises(InputError, match="feature 512: the list has more than 100 sites"):
        run_import("\n".join(features))
    monkeypatch.setattr("fogward.scenario.importing.listing.MAX_LIST_ROWS", 1000)
    with pytest.raises(InputError, match="more than 1,000 features"):
        run_import('{"features": [' + ",".join(features) + "]}")


values = st.recursive(
    st.one_of(st.integers(), st.floats(allow_nan=False), st.text('\\"{}[],é\n ', max_size=5), st.none()),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text('k"{\\', max_size=2), inner, max_size=3)
    ),
    max_leaves=6,
)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(), values), min_size=1, max_size=5),
    st.integers(1, 9),
    st.sampled_from([None, 1]),
)
def test_json_reads_the_same_wherever_its_blocks_end(rows, block, indent):
    content = json.dumps({"total": 12345.5, "data": [{"n": n, "v": v} for n, v in rows]}, indent=indent)
    text = examine(Source("x", lambda: io.BytesIO(content.encode())))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(documents, "_BLOCK", block)
        table = json_records(text, [], unit="record", expected=documents.Expected("", ""), max_rows=len(rows))
        assert [cell for batch in table.batches() for cell in batch.column(0)] == [str(n) for n, _ in rows]
        assert max(documents.object_counts(text, 2)) == len(rows)


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("bracketed-latlng", {"lat": 41.0082}),
        ("serial-column-flips-latitude", {"lat": 35.6812}),
        ("y-flag-taken-for-header", {"lat": 53.3498, "lon": -6.2603}),
        ("import-overwrites-capacity", {"service_rate": 2000, "cloud_rtt_ms": 30}),
    ],
)
def test_the_reported_lists(run_import, shared, case, expected):
    (site,) = run_import(shared / "cases" / "files" / case / "sites.csv").scenario.sites
    assert {name: getattr(site, name) for name in expected} == expected
