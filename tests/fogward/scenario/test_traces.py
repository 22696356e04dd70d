import gzip
import json
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fogward.scenario.traces import reader
from fogward.scenario.traces.reader import read_trace
from protocol.errors import InputError
from tests.fogward.scenario.workbooks import workbook

seeded = settings(
    max_examples=100,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
COMMON = '192.0.2.7 - - [{}] "GET /a,b?q=\\"x\\" HTTP/1.1" 200 512'


@pytest.fixture
def read(tmp_path):
    def read(*contents, **named):
        paths = [tmp_path / f"log{k}" for k in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(paths, named)

    return read


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def names(trace, role):
    return [trace.labels[role].names[code] for code in trace.labels[role].codes]


@pytest.mark.parametrize(
    "content",
    [
        "time\n10\n11.5",
        "11.5\n10",
        "Load test\n\nsite;Time (ms)\na;0\n# b;700\nb;1500",
        "ts\n1772439300\n1772439301.5",
        "timestamp\n1772439300000\n1772439301500",
        "timestamp\n1772439300000000000\n1772439301500000000",
        "TIMESTAMP,tokens\n2023-11-16 18:17:03.0000000,4\n2023-11-16 18:17:04.5000000,3",
        "time\n2026-03-29T00:59:59Z\n2026-03-29T02:00:00.5+01:00",
        "time\n20260302235959\n20260303000000.5",
        "time\n23:59:59\n00:00:00.5",
        "date,time\n2026-03-02,23:59:59\n2026-03-03,00:00:00.5",
        "time\n12/03/2026 23:59:59\n13/03/2026 00:00:00.5",
        "time\n3/12/2026 11:59:59 PM\n3/13/2026 12:00:00.5 AM",
        "time\n01/02/2026 08:00:00\n01/02/2026 08:00:01.5",
        "time;n\n01.02.2026 23:59:59;1\n02.02.2026 00:00:00,5;1",
        'time\n"Mon, 02 Mar 2026 08:15:00 GMT"\n"Mar 2, 2026 8:15:01.5 AM"',
        lines({"ts": 1772439300}, {"ts": 1772439301.5}),
        json.dumps([{"t": 0}, {"t": 1.5}], indent=1),
        COMMON.format("02/Mar/2026:08:15:00 +0000") + "\n" + COMMON.format("02/Mar/2026:03:15:01.5 -0500"),
        "time\n2026-03-29 01:59:59 CET\n2026-03-29 03:00:00.5 CEST",
        "time\n2026-03-02 00:00:00 PST\n2026-03-02T08:00:01.5Z",
        "time\n2026-03-02 08:00:00 IST\n2026-03-02 08:00:01.5 IST",
        "time\n2026-03-02 08:00:00 +0000 UTC\n2026-03-02 09:00:01.5 +0100 CET",
        "time\nMon Mar 02 2026 08:00:00 GMT+0000 (GMT)\nMon Mar 02 2026 09:00:01.5 GMT+0100 (Central Europe)",
        "time\nWed Dec 31 23:59:59 UTC 2025\nThu Jan  1 00:00:00.5 2026",
        'time\n"Mar 2, 2026 @ 08:00:00.000"\n"Mar 2, 2026 @ 08:00:01.500"',
        "time\n31/12/25 23:59:59\n01/01/26 00:00:00.5",
        "time\n00:00:00.5\n23:59:59",
        "timestamp\n1772439300\n1772439301500",
        "epoch_ms\n1772439300000\n1772439301500",
        "Timestamp (UTC)\n2026-03-02 08:00:00\n2026-03-02 08:00:01.5",
        "datetime,time\n2026-03-02 08:00:00,0.12\n2026-03-02 08:00:01.5,0.03",
        "date,time\n2026-03-02 08:00:00,0.12\n2026-03-02 08:00:01.5,0.03",
        gzip.compress(b"time\n10\n11.5"),
        workbook([["Time"], [datetime(2026, 3, 2)], [datetime(2026, 3, 2, 0, 0, 1, 500_000)]]),
    ],
    ids=lambda value: repr(value[:30]) if isinstance(value, str) else "bytes",
)
def test_every_way_to_write_times_gives_the_same_gap(read, content):
    assert read(content).time.tolist() == pytest.approx([0, 1.5], abs=1e-5)


@seeded
@given(
    st.lists(st.integers(0, 10**8), min_size=2, max_size=8, unique=True),
    st.sampled_from(
        [
            "%Y-%m-%dT%H:%M:%S.%f%z",
            "%d/%b/%Y:%H:%M:%S.%f %z",
            "%Y/%m/%d %I:%M:%S.%f %p",
            "%d.%m.%y %H:%M:%S.%f",
        ]
    ),
    st.booleans(),
)
def test_any_requests_come_back_in_order(read, offsets_ms, form, as_json):
    start = datetime(2025, 12, 31, 12, tzinfo=UTC)
    rows = [((start + timedelta(milliseconds=ms)).strftime(form), f"s{ms % 3}", ms) for ms in offsets_ms]
    text = "time,site,size\n" + "".join("{},{},{}\n".format(*row) for row in rows)
    trace = read(
        lines(*(dict(zip(("time", "site", "size"), row, strict=True)) for row in rows)) if as_json else text
    )
    ordered = sorted(offsets_ms)
    assert trace.time.tolist() == pytest.approx([(ms - ordered[0]) / 1000 for ms in ordered], abs=1e-5)
    assert (trace.size.tolist(), names(trace, "site")) == (ordered, [f"s{ms % 3}" for ms in ordered])


@seeded
@given(
    st.lists(st.text('0129:-/.,TZ e{}"[]', max_size=20), max_size=4),
    st.sampled_from(["time", "time,count", "{}", ""]),
)
def test_any_small_file_is_read_or_refused(read, rows, header):
    try:
        time = read("\n".join([header, *rows])).time
    except InputError as error:
        assert "log0" in str(error)
    else:
        assert 0 == time[0] < time[-1] < float("inf")


def test_a_forwarded_request_counts_once_in_the_sites_own_logs(read):
    def entry(second, site, side):
        return {"time": f"2026-03-02T08:15:0{second}.25Z", "site": site, "side": side, "service": "web"}

    trace = read(
        lines(entry(0, "a", "user"), entry(2, "a", "user")),
        lines(entry(0, "b", "peer"), entry(1, "b", "user")),
    )
    assert (trace.time.tolist(), names(trace, "site"), names(trace, "service")) == (
        [0, 1, 2],
        list("aba"),
        ["web"] * 3,
    )


def test_other_lines_of_a_log_are_skipped_aloud(read):
    trace = read(
        "starting\n" + lines({"time": 1772439300}, {"time": 1772439301}, {"time": 1772439302}) + '{"ti'
    )
    assert len(trace.time) == 3
    assert "line 1: this is no request, and was skipped, and so were 1 more" in trace.warnings[0]


def test_an_access_log_may_hold_any_bytes_and_has_a_coarse_clock(read):
    log = "".join(COMMON.format(f"02/Mar/2026:08:15:0{k // 2} +0000") + ' "-" "\xff\0"\n' for k in range(4))
    trace = read(log.encode("latin-1"))
    assert (len(trace.time), trace.tick, trace.size) == (4, 1, None)
    assert read(log.encode("latin-1"), size="response_bytes").size.tolist() == [512] * 4


def test_a_row_may_count_several_requests(read):
    trace = read("time_s,requests\n0,2\n10,0\n20,1\n30,1")
    assert (trace.time.tolist(), trace.tick) == ([0, 0, 20, 30], 10)


@pytest.mark.parametrize("counts", [(2, 0, 3), (1, 0, 1)])
def test_a_row_that_counts_nothing_still_shows_how_long_a_row_lasts(read, counts):
    assert read("time_s,request_count\n0,{}\n60,{}\n120,{}".format(*counts)).tick == 60


@pytest.mark.parametrize(
    "line",
    [
        '203.0.113.9, 192.0.2.7 - - [02/Mar/2026:08:15:0{} +0100] "GET / HTTP/1.1" 200 512 "-" "a (b; c)"',
        'example.org:443 2001:db8::1 - "" [02/Mar/2026:08:15:0{} +0100] "GET / HTTP/1.1" 200 512',
        '192.0.2.7 - - [2026-03-02T08:15:0{}+01:00] "GET / HTTP/1.1" 200 512',
        '[02/Mar/2026 08:15:0{}] "GET / HTTP/1.1" 200 512',
        "lb haproxy[9]: 192.0.2.7:33 [02/Mar/2026:08:15:0{}.655] in web/one 10/0/30/69/109 200 512 - - ----",
    ],
)
def test_access_logs_as_servers_write_them(read, line):
    trace = read("\n".join(map(line.format, (0, 3, 1))), size="response_bytes")
    assert (trace.time.tolist(), trace.size.tolist()) == ([0, 1, 3], [512] * 3)


@pytest.mark.parametrize(
    ("contents", "warning"),
    [
        (["time\n2026-03-02T09:00:00Z", "time\n2026-03-02T09:00:01"], "log1 line 2: this time has no zone"),
        (
            ["time\n08:00:00\n22:00:00\n08:00:01"],
            "line 4: this time has no date, and was taken to be on the next",
        ),
        (["day,seconds\n1,10\n1,20\n2,10"], 'the times are those of "seconds", without "day"'),
        (["time_s,requests_per_second\n0,200\n60,100"], '"requests_per_second" is not used'),
        (["time_s\n0\n1", ""], "log1 is empty"),
    ],
)
def test_a_doubtful_reading_is_told(read, contents, warning):
    (told,) = read(*contents).warnings
    assert warning in told


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("when,where\n1,a", "the column time is missing"),
        ("when,where\n1,a", "--trace-column time=HEADER"),
        (
            "time\n2026-03-02 08:00 UTC\n2026-03-02 08:00 IST",
            'line 3: the offset of the zone "IST" is not known',
        ),
        ("time\n1.77244E+12\n1.77245E+12", "a spreadsheet has cut its digits off"),
        ("time\n26-03-02 23:59\n26-03-03 00:00", 'line 3: the date "26-03-03" may have its year first'),
        ("time_s,site\n1,a\n#DIV/0!,b\n2,a", 'line 3: time_s is "#DIV/0!"'),
        ("time\n1\nsoon", 'line 3: time is "soon"'),
        ("time\n2026-03-02T08:00:00\n2026-02-30T08:00:00", "line 3: time is"),
        ("time\n01/02/2026 08:00\n02/02/2026 08:00", 'line 3: the date "02/02/2026" may have its day or'),
        ("time,size\n1,5\n2,", "line 3: size is empty"),
        ("time,count\n1,5\n2,1e9", "line 3: there are more than 20,000,000 requests"),
        ("time\n46095.34375\n46095.34377", "head the column time_s or time_days"),
        ("time\n1\n1", "no two requests at different times"),
        (lines({"time": 1}) + "x\ny\n", "line 2: this is no request, nor are most lines"),
        (lines({"time": 1}, {"at": 2}), "line 2: time is empty"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_trace_that_cannot_be_used_says_why(read, content, message):
    with pytest.raises(InputError, match="log0") as error:
        read(content)
    assert message in str(error.value)


def test_a_published_trace(shared):
    trace = reader.read_trace(
        [shared / "data/traces/AzureLLMInferenceTrace_code.csv"], {"size": "GeneratedTokens"}
    )
    assert (len(trace.time), round(trace.time[-1]), trace.size[0], trace.warnings) == (8819, 3436, 10, [])
