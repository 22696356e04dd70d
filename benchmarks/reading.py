"""Time and peak memory of reading scenarios, lists, feeds and traces, and of refusing oversized files.

python -m benchmarks.reading [WORD ...]

With words, only the cases that have one in their name are run.
Each case runs in a fresh process, and its figures are net of that process's imports.
"""

import gzip
import multiprocessing
import sys
import tempfile
import time
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl

from fogward.scenario.generate import city_degrees
from fogward.scenario.gtfs.traffic import read_traffic
from fogward.scenario.importing.account import Account
from fogward.scenario.importing.assembly import Assumptions, assemble
from fogward.scenario.importing.graph_files import read_graph
from fogward.scenario.importing.listing import MAX_LIST_BYTES
from fogward.scenario.importing.places import Selection, read_places
from fogward.scenario.links import MAX_LINK_ROWS, MAX_LINKS
from fogward.scenario.reader import load_scenario
from fogward.scenario.traces.reader import read_trace
from fogward.scenario.writer import write_scenario
from protocol.errors import InputError
from protocol.names import MAX_NODES

SITES_PER_KM2 = 10


def scenario_folder(folder, nodes, links):
    folder.mkdir()
    rows = (f"n{k},{k % 700}.5,400,100\n" for k in range(nodes))
    (folder / "nodes.csv").write_text("id,arrival_rate,service_rate,cloud_rtt_ms\n" + "".join(rows))
    with (folder / "links.csv").open("w") as file:
        file.write("source,target,rtt_ms\n")
        file.writelines(f"n{k % nodes},n{(k + 1 + k // nodes) % nodes},{k % 40}.25\n" for k in range(links))
    return folder


def site_list(path, sites):
    """Two transmitters a site, at one density whatever the size, so links grow in step with sites."""
    km = np.random.default_rng(1).uniform(-0.5, 0.5, (sites, 2)) * np.sqrt(sites / SITES_PER_KM2)
    places = enumerate(zip(*city_degrees(km), strict=True))
    rows = (f"{name}{k},{name},{lat:.6f},{lon:.6f}\n" for k, (lat, lon) in places for name in "ab")
    path.write_text("id,operator,lat,lon\n" + "".join(rows))
    return path


def oversized_gzip(path):
    path.write_bytes(gzip.compress(b"53.35,-6.26\n" * (1 << 20)) * (2 * MAX_LIST_BYTES // (12 << 20)))
    return path


def feed(path, routes, trips=100, calls=40):
    def clock(trip, call):
        return "{}:{:02}:00".format(*divmod(300 + 10 * trip + call, 60))

    lines = [(route, k) for route in range(routes) for k in range(trips)]
    files = {
        "calendar_dates": ["service_id,date,exception_type", "s,20300101,1"],
        "stops": ["stop_id,stop_lat,stop_lon"]
        + [f"{r}_{c},{50 + c / 300},{8 + r / 1000}" for r in range(routes) for c in range(calls)],
        "trips": ["route_id,service_id,trip_id"] + [f"{r},s,{r}_{k}" for r, k in lines],
        "stop_times": ["trip_id,arrival_time,departure_time,stop_id,stop_sequence"]
        + [f"{r}_{k},{clock(k, c)},{clock(k, c)},{r}_{c},{c}" for r, k in lines for c in range(calls)],
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, rows in files.items():
            archive.writestr(f"{name}.txt", "\n".join(rows))
    return path


def geojson(path, features, name_length):
    """Points that all differ, padded to the size wanted."""
    start = f'{{"properties":{{"n":"{"x" * name_length}"}},"geometry":{{"type":"Point","coordinates":[8,'
    with path.open("w") as file:
        file.write('{"type":"FeatureCollection","features":[')
        file.writelines(f"{start}{k % 80}.{k}1]}}}}," for k in range(features))
        file.write('{"geometry":null}]}')
    return path


def swelling_workbook(path):
    openpyxl.Workbook().save(path)
    with (
        zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/sharedStrings.xml", "w") as part,
    ):
        part.writelines([b" " * (1 << 20)] * 256)
    return path


def swelling_graph(path):
    path.write_bytes(gzip.compress(b"graph [ ") + gzip.compress(b"node [ id 1 ]   " * (1 << 20)) * 64)
    return path


TRACE_LINES = {
    "CSV": "{time:%Y-%m-%d %H:%M:%S.%f},site-{site},{size}\n",
    "JSON lines": '{{"time":"{time:%Y-%m-%dT%H:%M:%S.%f}Z","site":"site-{site}","side":"user"}}\n',
    "access log": '192.0.2.{site} - - [{time:%d/%b/%Y:%H:%M:%S} +0000] "GET / HTTP/1.1" 200 {size}\n',
}


def trace(path, kind, requests):
    start, line = datetime(2026, 3, 2), TRACE_LINES[kind]
    with path.open("w") as file:
        file.write("time,site,size\n" if kind == "CSV" else "")
        file.writelines(
            line.format(time=start + timedelta(milliseconds=7 * k), site=k % 50, size=k % 997)
            for k in range(requests)
        )
    return [path]


def import_list(path):
    account = Account()
    scenario = assemble(
        "list", read_places(path, Selection(own_values=True), account), None, Assumptions(), account
    )
    write_scenario(scenario, path.with_suffix(".out"))


def peak_mb():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def measure(action, path):
    before, started, outcome = peak_mb(), time.process_time(), "read"
    try:
        action(path)
    except InputError:
        outcome = "refused"
    return f"{outcome} | {time.process_time() - started:.2f} | {peak_mb() - before:.0f}"


def main():
    cases = [
        *(
            (f"Scenario, {nodes:,} nodes, {links:,} links", load_scenario, scenario_folder, (nodes, links))
            for nodes, links in (
                (MAX_NODES // 10, MAX_LINKS // 10),
                (MAX_NODES, MAX_LINKS),
                (MAX_NODES + 1, 0),
                (1000, MAX_LINK_ROWS + 1),
            )
        ),
        ("Import, 10,000 sites", import_list, site_list, (10_000,)),
        ("Import, 100,000 sites", import_list, site_list, (100_000,)),
        ("Import, a gzip of 1 GiB", import_list, oversized_gzip, ()),
        ("GeoJSON of 370 MB, 3,000,000 sites", import_list, geojson, (3_000_000, 42)),
        ("GeoJSON of 410 MB, 5,000,001 features", import_list, geojson, (5_000_000, 0)),
        ("Workbook that unpacks to 256 MiB", import_list, swelling_workbook, ()),
        ("Graph that unpacks to 1 GiB", read_graph, swelling_graph, ()),
        *(
            (f"Trace, {kind}, {requests:,} requests", read_trace, trace, (kind, requests))
            for kind in TRACE_LINES
            for requests in (100_000, 1_000_000)
        ),
        ("Feed, 200,000 calls", read_traffic, feed, (50,)),
        ("Feed, 2,000,000 calls", read_traffic, feed, (500,)),
    ]
    print("| Case | Outcome | CPU seconds | Peak MB |\n| --- | --- | --- | --- |")
    for name, action, make, size in cases:
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
            path = make(Path(folder) / "input", *size)
            print(f"| {name} | {pool.apply(measure, (action, path))} |", flush=True)


if __name__ == "__main__":
    main()
