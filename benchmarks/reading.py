"""Time and peak memory of reading scenarios, site lists and feeds, and of refusing oversized ones.

python -m benchmarks.reading

Each case runs in a fresh process, and its figures are net of that process's imports.
"""

import gzip
import multiprocessing
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np

from fogward.gtfs.traffic import read_traffic
from fogward.importing.account import Account
from fogward.importing.assembly import Assumptions, assemble
from fogward.importing.listing import MAX_LIST_BYTES
from fogward.importing.places import Selection, read_places
from fogward.scenario.generate import city_degrees
from fogward.scenario.reader import MAX_LINK_ROWS, MAX_LINKS, load_scenario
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


def import_list(path):
    account = Account()
    scenario = assemble("list", read_places(path, Selection(), account), None, Assumptions(), account)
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
        ("Feed, 200,000 calls", read_traffic, feed, (50,)),
        ("Feed, 2,000,000 calls", read_traffic, feed, (500,)),
    ]
    print("| Case | Outcome | CPU seconds | Peak MB |\n| --- | --- | --- | --- |")
    for name, action, make, size in cases:
        with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
            path = make(Path(folder) / "input", *size)
            print(f"| {name} | {pool.apply(measure, (action, path))} |", flush=True)


if __name__ == "__main__":
    main()
