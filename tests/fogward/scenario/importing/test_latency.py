"""Matrices of round trips and lists of pings: alone, joined to a list, and as links.csv."""

import json

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fogward
from fogward.scenario.importing.account import Account
from fogward.scenario.importing.latency import read_latency
from protocol.errors import InputError
from tests.fogward.scenario.workbooks import workbook

TRIANGLE = {(0, 1): 20, (1, 0): 20, (0, 2): 30, (2, 0): 30, (1, 2): 15, (2, 1): 15}
NAMED = ",a,b,c\na,0,20,30\nb,20,0,15\nc,30,15,0\n"
NODES = "id,arrival_rate,service_rate,cloud_rtt_ms\n" + "".join(f"{name},1,2,3\n" for name in "abc")
ABC, NUMBERED = list("abc"), list("123")
seeded = settings(
    max_examples=150,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def times(links):
    return dict(
        zip(
            zip(links.source.tolist(), links.target.tolist(), strict=True), links.rtt_ms.tolist(), strict=True
        )
    )


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "pings").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "pings"

    return save


@pytest.fixture
def read(saved):
    return lambda content, unit="ms": read_latency(saved(content), unit, set(), Account())


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (NAMED, ABC),
        ("Pings of 2026\n\n" + NAMED.replace(",a", "from/to,a", 1), ABC),
        (NAMED[1:], ABC),
        (",c,a,B\na,30,0,20\nb,15,20,0\nc,0,30,15", ABC),
        ("a,b,c\n0,20,30\n20,0,15\n30,15,0", ABC),
        ("# a,b,c\n0,20,30\n20,0,15\n30,15,0", ABC),
        ("a,0,20,30\nb,20,0,15\nc,30,15,0", ABC),
        (",a,b,c\n0,0,20,30\n1,20,0,15\n2,30,15,0", ABC),
        (",a,b,c\na,,,\nb,20,,\nc,30,15,", ABC),
        (",a,b,c\na,-,20,30\nb,0,-,15\nc,0,0,-", ABC),
        ("   a  b  c\na  0 20 30\nb 20  0 15\nc 30 15  0 ", ABC),
        (NAMED.replace(",", ";").replace("20", "20,0"), ABC),
        (workbook([[None, *ABC], ["a", 0, 20, 30], ["b", 20, 0, 15], ["c", 30, 15, 0]]), ABC),
        (",1,2,3\n1,0,20,30\n2,20,0,15\n3,30,15,0", NUMBERED),
        ("id,1,2,3\n1,,20,30\n2,20,,15\n3,30,15,", NUMBERED),
        ("1,2,3\n0,20,30\n20,0,15\n30,15,0", NUMBERED),
        ("0 20 30\n20 0 15\n30 15 0", None),
        ("Round trips\n0\t20\t30\t\n20\t0\t15\t\n30\t15\t0\t", None),
        ("0\n20 0\n30 15 0", None),
        ("source,target,rtt\na,b,20\na,c,30\nb,c,15", ABC),
        ("when,From,To,min,avg,max\n1,a,b,1,20,99\n1,a,c,1,30,99\n1,b,c,1,15,99", ABC),
        ("src,dst,ms\na,a,1\na,b,19\na,b,900\na,b,20\na,b,timeout\na,c,30\nb,c,15", ABC),
        ("a b 20\na c 30\nb c 15", ABC),
        ("one,other,took\na,b,20\na,c,30\nb,c,15", ABC),
        ("1,2,20\n1,3,30\n2,3,15", NUMBERED),
    ],
    ids=lambda value: repr(value[:16]) if isinstance(value, str) else "",
)
def test_every_layout_gives_the_same_links(read, content, names):
    trips = read(content)
    assert (trips.names, times(trips.links)) == (names, TRIANGLE)


@pytest.mark.parametrize(
    "content",
    [
        "RTT (s),a,b\na,0,0.02\nb,0.02,0",
        "Round trips in microseconds\n0 20000\n20000 0",
        ",a,b\na,0,20 ms\nb,0.02s,0",
        "source,target,latency_s\na,b,0.02",
        "source,target,rtt\na,b,20ms",
        "x,y,RTT (µs)\na,b,20000",
        json.dumps([{"from": "a", "to": "b", "rtt_ms": 20}]),
    ],
)
def test_a_unit_in_the_file_is_used(read, content):
    assert read(content, None).links.rtt_ms.tolist() == [20, 20]


@pytest.mark.parametrize(
    ("content", "unit", "message"),
    [
        (NAMED, None, "add --latency-unit ms or --latency-unit s"),
        ("Pinged every 5 seconds in US\n" + NAMED, None, "--latency-unit"),
        ("source,target,rtt\na,b,0.02", None, "--latency-unit"),
        ("source,target,rtt_ms\na,b,20", "s", "another unit than --latency-unit s"),
        (NAMED.replace("15,0", "fast,0"), "ms", 'line 4: column 3 is "fast"'),
        (NAMED.replace("15,0", "-15,0"), "ms", 'line 4: column 3 is "-15"'),
        (NAMED.replace("15,0", "15,0,4"), "ms", "line 4: there are 4 values for 3 hosts"),
        (NAMED.replace("\nc", "\nd"), "ms", 'line 4: "d" has no column'),
        (NAMED.replace("c", "b"), "ms", 'line 4: "b" is named twice'),
        ("0 1 2 3\n1 0 2 3", "ms", "line 2: the matrix ends after 2 rows"),
        ("0 1 2 3\n1 0 2\n1 2 0 3\n1 2 3 0", "ms", "line 2: there are 3 values for 4 hosts"),
        (",20,30\n20,,15\n30,15,", "ms", "write 0 along the diagonal"),
        (NAMED + "Total,50,35,45", "ms", 'line 5: "Total" sums up the others'),
        ("#DIV/0!,1.5,2\n1.5,0,2\n1,2,0", "ms", 'line 1: column 1 is "#DIV/0!"'),
        ("0 " * 2003, "ms", "at most 2,000 hosts"),
        ("source,target,rtt\na,b,slow", "ms", 'line 2: rtt is "slow"'),
        ("source,target,rtt\na,,5", "ms", "line 2: target is empty"),
        ("source,target,rtt\na,b,1e30", "ms", "check the unit"),
        ("0,0\n0,0", "ms", "no round trip between two different hosts"),
        ("", "ms", "holds no round trips"),
    ],
    ids=lambda value: repr(str(value)[:16]),
)
def test_what_is_unclear_or_wrong_is_named(read, content, unit, message):
    with pytest.raises(InputError, match="pings") as error:
        read(content, unit)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("from,to,rtt\na,b,1\nA,b,1", '"a" and "A" were read as two hosts'),
        (NAMED + "d,1,2,3", "only one side"),
    ],
)
def test_a_host_that_may_be_a_slip_is_named(run_import, saved, content, warning):
    assert warning in run_import(None, "--latency", saved(content), "--latency-unit", "ms").stderr


def test_a_direction_that_failed_has_no_link(read):
    expected = {(0, 1): 20, (1, 0): 25, (0, 2): 30}
    assert times(read(",a,b,c\na,0,20,30\nb,25,0,0\nc,NA,,0").links) == expected
    assert times(read("from,to,rtt\na,b,20\nb,a,25\na,c,30\nc,a,-1").links) == expected


@seeded
@given(
    st.integers(3, 7),
    st.integers(0, 1000),
    st.sampled_from(",;\t |"),
    st.sampled_from(["NA", "-", "0", "-1", "nan", ""]),
    st.booleans(),
    st.booleans(),
)
def test_any_matrix_gives_its_own_times(read, hosts, seed, separator, gap, top, left):
    random = np.random.default_rng(seed)
    ms = random.integers(1, 30_000, (hosts, hosts)) / 100 * (random.random((hosts, hosts)) > 0.2)
    ms[0, 1], ms[1, 0], gap = 5, 6, gap or ("*" if separator == " " else "")
    names = [f"h{k}" for k in range(hosts)]
    rows = [
        ["0" if i == j else f"{t:g}" if t else gap for j, t in enumerate(row)] for i, row in enumerate(ms)
    ]
    rows = [["host"] * left + names] * top + [
        [name] * left + row for name, row in zip(names, rows, strict=True)
    ]
    trips = read("\n".join(map(separator.join, rows)))
    assert trips.names == (names if top or left else None)
    assert times(trips.links) == {(i, j): t for (i, j), t in np.ndenumerate(ms) if t and i != j}


@seeded
@given(
    st.lists(
        st.lists(st.sampled_from([*'ab012"#-', "", "1,5", "to", "from", "9ms"]), max_size=4), max_size=5
    ),
    st.sampled_from(",; "),
)
def test_any_small_file_is_read_or_refused(read, folder, rows, separator):
    content = "\n".join(map(separator.join, rows))
    for attempt in (lambda: read(content).links, lambda: folder(nodes_csv=NODES, links_csv=content).links):
        try:
            links = attempt()
        except InputError:
            continue
        assert (links.source != links.target).all()
        assert (links.rtt_ms >= 0).all()


def test_a_matrix_is_joined_to_a_list_by_name(run_import, saved):
    sites = "id,lat,lon,capacity (req/s)\nC,53.3,-6.2,50\na,53.3,-6.2,\nd,,,70"
    done = run_import(sites, "--latency", saved(NAMED), "--latency-unit", "ms")
    assert [(s.id, s.lat, s.service_rate) for s in done.scenario.sites] == [
        ("C", 53.3, 50),
        ("a", 53.3, 400),
        ("d", None, 70),
    ]
    assert times(done.scenario.links) == {(0, 1): 30, (1, 0): 30}
    assert all(words in done.stderr for words in ('sites, such as "b"', 'for 1 site, such as "d"'))


def test_a_matrix_with_no_names_follows_the_rows_of_the_list(run_import, saved):
    options = ("--latency", saved("0 20 30\n20 0 15\n30 15 0"), "--latency-unit", "ms")
    done = run_import("id,operator\na,Red\nb,Blue\nc,Red", *options, "--operator", "red")
    assert (done.ids, times(done.scenario.links)) == (["a", "c"], {(0, 1): 30, (1, 0): 30})
    with pytest.raises(InputError, match="3 hosts with no names, and the list has 2 rows"):
        run_import("id,operator\na,Red\nb,Blue", *options)


def test_names_that_do_not_meet_are_refused(run_import, saved, tmp_path):
    with pytest.raises(InputError, match="--id-column"):
        run_import("id,name\n1,a\n2,b", "--latency", saved(NAMED), "--latency-unit", "ms")
    assert not (tmp_path / "out").exists()


def test_a_matrix_serves_as_links_csv(folder):
    scenario = folder(nodes_csv=NODES, links_csv="s,c,a\nc,0,0.03\na,0.04,0")
    assert (times(scenario.links), scenario.warnings) == ({(0, 2): 40, (2, 0): 30}, ())
    unnamed = folder(links_csv="0,20,30\n20,0,15\n30,15,0")
    assert times(unnamed.links) == TRIANGLE
    assert "in the order of the nodes" in unnamed.warnings[0]
    assert "under 1 ms" in folder(links_csv=",a,b\na,0,0.02\nb,0.02,0").warnings[0]
    with pytest.raises(InputError, match='names "z", which is not an id'):
        folder(links_csv=NAMED.replace("c", "z"))
    with pytest.raises(InputError, match="needs a header"):
        folder(links_csv="a,b,20\nb,c,15")


def test_a_published_matrix_runs_to_a_certified_plan(run_import, shared):
    path = shared / "data" / "topologies" / "seattle_rtt_seconds.tsv"
    scenario = run_import(None, "--latency", path, "--latency-unit", "s").scenario
    expected = {(i, j): 1000 * t for (i, j), t in np.ndenumerate(np.loadtxt(path)) if t and i != j}
    assert times(scenario.links) == pytest.approx(expected)
    assert fogward.solve(scenario).status == "optimal"


@pytest.mark.parametrize(
    "content",
    [
        "Round trips\n\n" + "".join(f",,{line}\n" for line in NAMED.splitlines()),
        ",0,20,30\n,20,0,15\n,30,15,0",
        ",,1,2,3\n,1,0,20,30\n,2,20,0,15\n,3,30,15,0",
        workbook([[], *([None, *line.split(",")] for line in NAMED.splitlines())]),
        NAMED + "\nMeasured in March\nby the night shift\n",
        NAMED.replace("a", '"New\nYork"'),
        "time,src,dst,rtt_ms\n1,a,b,20\n2,a,c,30\n3,b,c,15",
        "src,dst,min,avg_rtt_ms\na,b,1,20\na,c,1,30\nb,c,1,15",
        "from,to,latency,unit\na,b,20,ms\na,c,0.03,s\nb,c,15000,µs",
    ],
    ids=lambda value: repr(value[:25]) if isinstance(value, str) else "workbook",
)
def test_what_stands_round_the_times_does_not_change_them(read, content):
    trips = read(content)
    assert (trips.hosts, times(trips.links)) == (3, TRIANGLE)


def test_a_name_may_wrap_but_not_stay_open(read):
    assert read(NAMED.replace("a", '"New\nYork"')).names == ["New York", "b", "c"]
    with pytest.raises(InputError, match="line 3: a quote"):
        read(NAMED.replace("\nb", '\n"b'))


def test_a_first_host_that_never_answered_is_no_margin(read):
    assert times(read("a,b,c\n,5,7\n,0,8\n,8,0").links) == {(0, 1): 5, (0, 2): 7, (1, 2): 8, (2, 1): 8}


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("One-way delay" + NAMED, "says that its times are one way"),
        ("time,from,to,response\n1,a,b,4", '"time" was read as the round trip, and not "response"'),
    ],
)
def test_times_that_may_be_no_round_trips_are_named(saved, content, warning):
    read_latency(saved(content), "ms", set(), account := Account())
    assert warning in account.warnings[0]
