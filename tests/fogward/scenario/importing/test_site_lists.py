import gzip
import json
import subprocess
import sys

import numpy as np
import pytest

import fogward
from fogward.scenario.importing import linking, listing
from fogward.scenario.importing.frames import Density
from protocol.errors import InputError

# Along a meridian, where 0.001° is 111.2 m.
STREET = (
    "id,lat,lon,operator,users\na,53.350,-6.26,Red,10\nb,53.353,-6.26,Blue,20\nc,53.357,-6.26,Red|Blue,\n"
)


def feature(name, lat, lon):
    return {
        "type": "Feature",
        "properties": {"Name": name},
        "geometry": {"type": "Point", "coordinates": [lon, lat]},
    }


def collection(*features):
    return json.dumps({"type": "FeatureCollection", "features": features}, indent=1)


def links(done):
    found = done.scenario.links
    return {
        done.ids[s] + done.ids[t]: rtt
        for s, t, rtt in zip(found.source, found.target, found.rtt_ms, strict=True)
    }


@pytest.mark.parametrize(
    "content",
    [
        "id,lat,lon\nx,53.5,-6.25",
        "LONGITUDE,LATITUDE,SITE_ID\n-6.25,53.5,x",
        "name,GPS_Lat (WGS84),GPS_Long (WGS84)\nx,53.5,-6.25",
        "Masts with lat and lon\n\nid;Breitengrad;Längengrad\nx;53,500;-6,250".encode("cp1252"),
        "X,Y,id,ID\n-6.25,53.5,x,y",
        "id\tlat\tlon\nx\t53°30'00\"N\t6° 15' W",
        'id,"lat, lon"\nx,"53.5, -6.25"',
        'id,Site Lon/Lat\nx,"-6.25,53.5"',
        "id;geo_point_2d\nx;53,5, -6,25",
        'id,location\nx,"(53.5, -6.25)"',
        "id,the_geom\nx,POINT (-6.25 53.5)",
        'id;geo_shape\nx;"{""coordinates"": [-6.25, 53.5], ""type"": ""Point""}"',
        gzip.compress(b"cell,lon,lat\nx,-6.25,53.5"),
        collection(feature("x", 53.5, -6.25)),
        gzip.compress(collection(feature("x", 53.5, -6.25)).encode("utf-8-sig")),
        "\n".join([json.dumps(feature("x", 53.5, -6.25))] * 2),
    ],
    ids=lambda content: "bytes" if isinstance(content, bytes) else content[:24],
)
def test_every_layout_gives_the_same_site(run_import, content):
    (site,) = run_import(content).scenario.sites
    assert (site.id, site.lat, site.lon) == ("x", 53.5, -6.25)


def test_flags_name_unusual_columns(run_import):
    content = "lat,p,q,r,s,t\n1,53.5,-6.25,x,7,docks"
    flags = "--lat-column p --lon-column q --id-column r --demand-column s --area-column t"
    (site,) = run_import(content, *flags.split()).scenario.sites
    assert (site.id, site.lat, site.lon, site.arrival_rate, site.area) == ("x", 53.5, -6.25, 7, "docks")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("p,q\n1,2", "", 'found no latitude and longitude; its columns are "p", "q"'),
        (STREET, "--id-column nom", 'no column "nom" for --id-column'),
        ("lat,lon\n", "", "lists no sites"),
        ("lat,lon\nn/a,\n0,0", "", "no row has readable coordinates"),
        ("lat,lon\n144.9,-37.8\n145,-37.9", "", "line 2: .* swapped.* --swap"),
        ("easting,northing\n715830,734697", "", "projected"),
        (collection(feature("x", 7048000, -696000)), "", "feature 1: .* projected"),
        ('{"type": "Topology"}', "", "not valid GeoJSON"),
        ('{"features": [' + "[" * 100_000, "", "not valid GeoJSON"),
        (STREET, "--operator green", 'no operator "green"; it has "Blue", "Red"'),
        (STREET, "--bbox -7,53,-6,54", "look swapped"),
        (STREET, "--demand-column operator", 'line 2: operator is "Red"; give requests per second'),
    ],
    ids=lambda text: text[:20],
)
def test_a_list_that_cannot_be_used_says_why(run_import, tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        run_import(content, *options.split())
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "options", ["--radius-m nan", "--near 53,-6", "--near 95,0 --count 1", "--bbox 1,2,3", "--time 08:00"]
)
def test_wrong_or_idle_options_are_refused(run_import, options):
    done = run_import(STREET, *options.split())
    assert done.status == 2
    assert options.split()[0] in done.stderr


def test_bad_rows_are_counted_by_cause(run_import):
    done = run_import(STREET + "d,,-6.26\ne,north,1\nf,0,0\ng,999,999\nh,120,30\n")
    assert done.ids == ["a", "b", "c"]
    assert done.report["dropped"] == {"missing": 2, "placeholder": 1, "impossible": 1, "swapped": 1}
    assert "(lines 5, 6)" in done.report["notes"]["dropped"][0]


def test_a_swap_that_stays_on_earth_is_noticed_and_undone(run_import):
    content = STREET.replace("lat,lon", "lon,lat")
    assert "add --swap" in run_import(content).stderr
    done = run_import(content, "--swap")
    assert (done.stderr, done.scenario.sites[0].lat) == ("", 53.35)


def test_outliers_are_named_and_dropped_only_on_request(run_import):
    content = STREET + "d,53.36,-6.27\ne,-6.26,53.35\n"
    done = run_import(content)
    assert len(done.ids) == 5
    assert "1 far outlier" in done.stderr
    assert "(line 6); 1 would fit with latitude and longitude swapped" in done.stderr
    assert run_import(content, "--drop-outliers").ids == list("abcd")


def test_merging_adds_demand_and_does_not_chain(run_import):
    content = STREET + "a2,53.350,-6.26,Blue,5\n"
    assert run_import(content, "--demand-column", "users").demand == [15, 20, 0]
    done = run_import(content, "--demand-column", "users", "--merge-within-m", 500)
    assert (done.ids, done.demand) == (["a", "c"], [35, 0])


@pytest.mark.parametrize(
    ("options", "ids"),
    [
        ("--operator blue", "bc"),
        ("--operator Red --operator Blue", "abc"),
        ("--bbox 53.352,-7,54,-6", "bc"),
        ("--bbox 53,170,53.351,-6", "a"),
        ("--near 53.358,-6.26 --count 2", "bc"),
        ("--count 1", "b"),
    ],
)
def test_filters(run_import, options, ids):
    assert run_import(STREET, *options.split()).ids == list(ids)


def test_link_rules(run_import):
    assert links(run_import(STREET)) == {"ab": 20, "ba": 20, "bc": 20, "cb": 20}
    assert links(run_import(STREET, "--links", "nearest")) == {"ab": 20, "ba": 20, "cb": 20}
    assert links(run_import(STREET, "--links", "none")) == {}
    by_distance = links(run_import(STREET, "--radius-m", 400, "--rtt-ms", 1, "--ms-per-km", 10))
    assert by_distance == pytest.approx({"ab": 4.336, "ba": 4.336}, abs=1e-3)
    assert len(links(run_import("id,lat,lon\na,-16.8,179.999\nb,-16.8,-179.999"))) == 2


def test_limits(run_import, monkeypatch):
    monkeypatch.setattr(linking, "MAX_LINKS", 1)
    with pytest.raises(InputError, match="smaller --radius-m"):
        run_import(STREET)
    monkeypatch.setattr(listing, "MAX_LIST_BYTES", 1 << 20)
    with pytest.raises(InputError, match="more than 1 MiB when unpacked"):
        run_import(gzip.compress(b"lat,lon\n" + b"1,1\n" * (1 << 20)))


def test_assumed_demand_is_seeded_and_has_the_stated_load(run_import):
    demand = run_import(STREET, "--load", 0.25).demand
    assert sum(demand) == pytest.approx(0.25 * 3 * 400)
    assert (
        demand
        == run_import(STREET, "--load", 0.25).demand
        != run_import(STREET, "--load", 0.25, "--seed", 2).demand
    )


def test_ids_are_kept_where_they_will_do(run_import):
    names = ["=1+1", "a", "a", "a-2", "", "two\nlines", "x" * 200]
    done = run_import(collection(*(feature(name, 50 + k / 100, 8) for k, name in enumerate(names))))
    assert done.ids == ["=1+1", "a", "a-3", "a-2", "site-5", "two lines", "x" * 118]


def test_the_command_explains_itself_and_does_not_overwrite(tmp_path):
    (tmp_path / "masts.csv").write_text(STREET)
    command = [sys.executable, "-m", "fogward", "import", tmp_path / "masts.csv", "-o", tmp_path / "out"]
    first, second = (subprocess.run(command, capture_output=True, text=True) for _ in range(2))
    assert first.returncode == 0
    assert all(words in first.stdout for words in ("3 rows", "Assumed", "log-normal", "fogward run"))
    assert second.returncode == 2
    assert "--force" in second.stderr


def test_draws_follow_the_kernel_density():
    density = Density(np.array([1.0, 2, 3, 30, 31]))
    rates = np.linspace(0, 120, 1201)
    below = np.cumsum(density.at(rates)) * 0.1
    draws = density.draw(50_000, np.random.default_rng(1))
    assert draws.min() >= 0
    for k in (50, 200, 400, 1200):
        assert (draws < rates[k]).mean() == pytest.approx(below[k], abs=0.01)


@pytest.mark.parametrize(
    ("name", "rows", "sites", "outliers"),
    [
        ("ireland_base_stations.csv", 5274, 3239, 0),
        ("site-optus-melbCBD.csv", 125, 125, 0),
        ("paris_antennes-relais.csv", 2014, 2014, 0),
        ("shanghai_base_stations_all.csv", 3042, 3042, 32),
        ("opencellid_cell_towers.csv.gz", 999, 715, 20),
    ],
)
def test_published_lists_import_with_no_flags_and_solve(run_import, shared, name, rows, sites, outliers):
    done = run_import(shared / "data" / "site-lists" / name)
    assert (done.report["rows"], len(done.ids), done.report["outliers"]) == (rows, sites, outliers)
    assert fogward.solve(done.scenario).status == "optimal"
