import csv
import io
import zipfile
from datetime import date, timedelta

import pytest

from fogward.scenario.gtfs import feed as feed_module
from fogward.scenario.gtfs.traffic import Window, read_traffic
from protocol.errors import InputError

# A straight road north, with a site at each of its three stops and one off to the east.
SITES = "id,lat,lon,area\nsouth,50.00,8,town\nmid,50.01,8,town\nnorth,50.02,8,hills\neast,50.01,8.03,hills\n"
CALLS = "trip_id,arrival_time,departure_time,stop_id,stop_sequence\n"
WEEK = "monday,tuesday,wednesday,thursday,friday,saturday,sunday"
FEED = {
    "stops.txt": "stop_id,stop_lat,stop_lon\nS,50.00,8\nM,50.01,8\nN,50.02,8\nentrance,,\n",
    "routes.txt": "route_id,route_short_name\nr1,46A\nr2,7\n",
    "trips.txt": "route_id,service_id,trip_id,shape_id\nr1,week,t,loop\n",
    "calendar.txt": f"service_id,{WEEK},start_date,end_date\nweek,1,1,1,1,1,0,0,20200106,20200131\n",
    "stop_times.txt": CALLS + "t,8:40:00,8:40:00,N,10\nt,08:00:00,08:00:00,S,1\nt,,,M,2\n",
}


@pytest.fixture
def feed(tmp_path):
    def feed(folder="", **changes):
        with zipfile.ZipFile(tmp_path / "feed.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in (FEED | {f"{name}.txt": text for name, text in changes.items()}).items():
                if content is not None:
                    archive.writestr(folder + name, content)
        return tmp_path / "feed.zip"

    return feed


@pytest.fixture
def minutes(run_import, tmp_path):
    """Each site's demand at 60 frames/s a vehicle: over an hour, the minutes spent nearest it."""
    (tmp_path / "frames.csv").write_text("frame_rate\n60\n")

    def minutes(path, *options):
        done = run_import(SITES, "--gtfs", path, "--frame-samples", tmp_path / "frames.csv", *options)
        return pytest.approx(done.demand, rel=0.02, abs=0.5)

    return minutes


def shape(*points):
    rows = "".join(f"loop,{lat},{lon},{k}\n" for k, (lat, lon) in enumerate(points))
    return "shape_id,shape_pt_lat,shape_pt_lon,shape_pt_sequence\n" + rows


@pytest.mark.parametrize("folder", ["", "google_transit/2020/"])
def test_a_vehicle_sends_to_its_nearest_site_with_no_shape_and_an_untimed_call(feed, minutes, folder):
    assert minutes(feed(folder)) == [10, 20, 10, 0]


def test_an_unpacked_feed(feed, minutes, tmp_path):
    with zipfile.ZipFile(feed()) as archive:
        archive.extractall(tmp_path / "unpacked")
    assert minutes(tmp_path / "unpacked") == [10, 20, 10, 0]


def test_a_span_and_an_instant(feed, minutes):
    assert minutes(feed(), "--time", "08:20-09:20") == [0, 10, 10, 0]
    assert minutes(feed(), "--time", "08:35") == [0, 0, 60, 0]


def test_waiting_at_a_stop_counts(feed, minutes):
    calls = CALLS + "t,08:00:00,08:05:00,S,1\nt,08:15:00,08:45:00,M,2\nt,08:55:00,,N,3\n"
    assert minutes(feed(stop_times=calls)) == [10, 40, 5, 0]


def test_a_shape_is_followed_there_and_back(feed, minutes):
    calls = CALLS + "t,08:00:00,08:00:00,M,1\nt,,,E,2\nt,08:40:00,08:40:00,M,3\nt,08:50:00,08:50:00,N,4\n"
    detour = shape((50.01, 8), (50.01, 8.03), (50.01, 8), (50.02, 8))
    path = feed(stop_times=calls, shapes=detour, stops=FEED["stops.txt"] + "E,50.01,8.02\n")
    assert minutes(path) == [0, 25, 5, 20]


def test_a_shape_that_misses_the_stops_is_set_aside(feed, minutes):
    assert minutes(feed(shapes=shape((51, 9), (51.1, 9)))) == [10, 20, 10, 0]


def test_frequencies_repeat_a_trip_up_to_but_not_at_their_end(feed, minutes):
    path = feed(frequencies="trip_id,start_time,end_time,headway_secs\nt,12:00:00,15:00:00,600\n")
    assert read_traffic(path).trips == 18
    assert minutes(path, "--time", "13:00-14:00") == [60, 120, 60, 0]


@pytest.mark.parametrize("end", ["24:30:00", "00:30:00"])
def test_a_trip_past_midnight_is_on_the_road_the_next_day(feed, minutes, end):
    path = feed(stop_times=CALLS + f"t,23:50:00,23:50:00,S,1\nt,{end},{end},N,2\n")
    assert minutes(path, "--date", "2020-01-07", "--time", "00:00-01:00") == [0, 20, 10, 0]
    assert minutes(path, "--date", "2020-01-06", "--time", "23:30-00:30") == [10, 20, 10, 0]
    with pytest.raises(InputError, match="no vehicle is on the road at 00:00-01:00"):
        minutes(path, "--date", "2020-01-06", "--time", "00:00-01:00")


def test_exceptions_add_and_remove_days(feed):
    exceptions = "service_id,date,exception_type\nweek,20200106,2\nweek,20200111,1\n"
    assert read_traffic(feed(calendar_dates=exceptions)).day == date(2020, 1, 7)
    assert read_traffic(feed(calendar_dates=exceptions), day=date(2020, 1, 11)).trips == 1
    assert read_traffic(feed(calendar_dates=exceptions, calendar=None)).day == date(2020, 1, 11)
    with pytest.raises(InputError, match="no trip runs on Sunday 2020-01-12; try --date 2020-01-11"):
        read_traffic(feed(calendar_dates=exceptions), day=date(2020, 1, 12))


def test_an_expired_feed_gets_a_day_with_service_and_says_so(feed):
    assert "expired on 2020-01-31" in read_traffic(feed()).warnings[0]
    traffic = read_traffic(feed(), day=date(2026, 3, 4))
    assert traffic.warnings == (
        "the feed expired on 2020-01-31 and has no service on 2026-03-04; using Wednesday 2020-01-08",
    )
    assert not read_traffic(feed(calendar=FEED["calendar.txt"].replace("20200131", "99991231"))).warnings


def test_routes_are_chosen_by_name_or_id(feed):
    calls = FEED["stop_times.txt"] + "u,08:00:00,08:00:00,S,1\nu,08:06:00,08:06:00,M,2\n"
    path = feed(trips=FEED["trips.txt"] + "r2,week,u,\n", stop_times=calls)
    for routes, time in ((["46a"], 40), (["r2"], 6), ([], 46)):
        assert read_traffic(path, routes=routes).vehicles.sum() == pytest.approx(time / 60)
    with pytest.raises(InputError, match='no route "9"; it has "46A", "7"'):
        read_traffic(path, routes=["9"])


def test_frame_rates_go_by_area(feed, run_import, tmp_path):
    (tmp_path / "frames.csv").write_text("Area;FPS\nTown;6\nhills;600\n")
    done = run_import(SITES, "--gtfs", feed(), "--frame-samples", tmp_path / "frames.csv")
    assert done.demand == pytest.approx([1, 2, 100, 0], rel=0.03)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stop_times": None}, "has no stop_times.txt"),
        ({"calendar": None}, "no trip runs on any day"),
        ({"stop_times": CALLS + "t,noon,,S,1"}, 'stop_times.txt line 2: arrival_time is "noon"'),
        ({"stop_times": CALLS + "t,08:00:00,,S,1"}, "two timed calls"),
        ({"calendar": FEED["calendar.txt"].replace("0131", "0231")}, 'line 2: end_date is "20200231"'),
        ({"frequencies": "trip_id,start_time,end_time,headway_secs\nt,1:00,2:00,0"}, 'headway_secs is "0"'),
        ({"frequencies": "trip_id;start_time;end_time;headway_secs\nt;1:00;2:00;1.200"}, "whole seconds"),
        ({"stops": FEED["stops.txt"].replace("50.", "40.")}, "nowhere near the sites.* 1,111 km"),
        ({"stops": FEED["stops.txt"].replace("lat,stop_lon", "lon,stop_lat")}, "look swapped"),
    ],
)
def test_a_feed_that_cannot_be_used_says_why(feed, run_import, changes, message):
    with pytest.raises(InputError, match=message):
        run_import(SITES, "--gtfs", feed(**changes))


def test_an_oversized_or_broken_zip_is_refused(feed, monkeypatch):
    monkeypatch.setattr(feed_module, "MAX_FEED_BYTES", 1 << 20)
    with pytest.raises(InputError, match="more than 1 MiB when unpacked"):
        read_traffic(feed(shapes=" " * (2 << 20)))
    path = feed()
    content = path.read_bytes()
    for damaged, message in (
        (content[:200], "cannot open"),
        (content[:45] + b"xxxx" + content[49:], "damaged"),
    ):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=message):
            read_traffic(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"trips": FEED["trips.txt"] + "r1,Week,u,"},
            "such as 'Week', is in neither calendar file never run: 1",
        ),
        ({"stops": FEED["stops.txt"].replace("50.01", "n/a")}, "stops.txt are left out: 1, from line 4"),
        ({"shapes": shape((50, 8), (0, 0), (50.02, 8))}, "shapes.txt that have no possible position"),
    ],
)
def test_rows_that_cannot_be_used_are_counted(feed, changes, message):
    assert message in read_traffic(feed(**changes)).warnings[-1]


def test_a_shape_that_stops_short_is_set_aside(feed, minutes):
    assert minutes(feed(shapes=shape((50, 8), (50.01, 8)))) == [10, 20, 10, 0]


def test_a_zip_of_feeds_names_them(feed, tmp_path):
    inner = feed().read_bytes()
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("trams/google_transit.zip", inner)
    with pytest.raises(InputError, match=r'other feeds \("trams/google_transit.zip"\); unpack it'):
        read_traffic(tmp_path / "all.zip")


def count_plainly(path, day):
    """The runs of a day and their seconds on the road, straight from the GTFS reference."""
    with zipfile.ZipFile(path) as archive:
        texts = {name: archive.read(name).decode("utf-8-sig") for name in archive.namelist()}

    def rows(name):
        return csv.DictReader(io.StringIO(texts.get(name, "")))

    def seconds(clock):
        return sum(int(part) * unit for part, unit in zip(clock.split(":"), (3600, 60, 1), strict=True))

    stamp, weekday = f"{day:%Y%m%d}", WEEK.split(",")[day.weekday()]
    weekly = [row for row in rows("calendar.txt") if row["start_date"] <= stamp <= row["end_date"]]
    services = {row["service_id"] for row in weekly if row[weekday] == "1"}
    for row in rows("calendar_dates.txt"):
        if row["date"] == stamp:
            (services.add if row["exception_type"] == "1" else services.discard)(row["service_id"])
    times = {row["trip_id"]: [] for row in rows("trips.txt") if row["service_id"] in services}
    for row in rows("stop_times.txt"):
        if row["trip_id"] in times and row["arrival_time"]:
            times[row["trip_id"]] += [seconds(row["arrival_time"]), seconds(row["departure_time"])]
    starts = {}
    for row in rows("frequencies.txt"):
        period = range(seconds(row["start_time"]), seconds(row["end_time"]), int(row["headway_secs"]))
        starts.setdefault(row["trip_id"], []).extend(period)
    runs = [
        (start, start + max(own) - min(own))
        for trip, own in times.items()
        for start in starts.get(trip, [min(own)])
    ]
    return len(runs), sum(max(0, min(end, 14 * 3600) - max(start, 12 * 3600)) for start, end in runs)


@pytest.mark.parametrize(
    ("name", "first", "days"),
    [
        ("gtfs/cairns.zip", date(2014, 6, 6), (0, 1, 3, 4)),
        ("gtfs/caltrain.zip", date(2017, 9, 1), (0, 1, 2, 3)),
        ("dublin/gtfs.zip", date(2026, 3, 2), (0,)),
    ],
)
def test_published_feeds_match_an_independent_count(shared, name, first, days):
    for day in (first + timedelta(offset) for offset in days):
        traffic = read_traffic(shared / "data" / name, day=day, window=Window.parse("12:00-14:00"))
        trips, seconds = count_plainly(shared / "data" / name, day)
        assert (traffic.trips, traffic.vehicles.sum()) == (trips, pytest.approx(seconds / 7200))
