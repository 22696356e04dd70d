import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.console import Console

from coordinator.status.traffic import network_traffic
from fogward.cli.status_summary import _show_traffic
from protocol.traffic import Report, Summary, Traffic, TurnedDown, bucket_of, combined, summarise


def traffic_of(times_ms):
    parts = (Traffic(rate=1, mean_ms=ms, times=((bucket_of(ms), 1),)) for ms in times_ms)
    return combined(parts)


@given(st.lists(st.lists(st.floats(0.02, 1e7), min_size=1, max_size=90), min_size=1, max_size=4))
def test_sites_add_up_to_the_figures_of_all_their_requests(sites):
    everything = np.concatenate(sites)
    whole = summarise(combined(map(traffic_of, sites)))
    assert (whole.rate, whole.mean_ms) == pytest.approx((len(everything), everything.mean()))
    least, most = (np.percentile(everything, 99, method=way) for way in ("lower", "higher"))
    assert least / 1.05 <= whole.p99_ms <= most * 1.05


def test_no_traffic_gives_nulls():
    assert summarise(combined([])) == summarise(combined([Traffic(predicted_mean_ms=5)])) == Summary()


def test_errors_and_predictions_are_weighted_by_requests():
    failing = Traffic(rate=30, error_rate=30, refused_rate=20, predicted_mean_ms=10)
    whole = summarise(combined([failing, Traffic(rate=10, predicted_mean_ms=50)]))
    assert whole == Summary(rate=40, error_share=0.75, refused_share=0.5, predicted_mean_ms=20)


def test_status_names_what_is_turned_down_and_when_answers_begin():
    chat = Traffic(rate=2, mean_ms=900, first_byte_ms=100, times=((bucket_of(900), 2),))
    report = Report(services={"default": chat}, turned_down=(TurnedDown("park", "GET /items/*", 404),))
    console = Console(record=True, width=120)
    _show_traffic(console, json.loads(json.dumps(network_traffic({"docks": report}))))
    shown = console.export_text()
    assert "docks: park answers 404 to GET /items/*" in shown and "begin after a mean of 100.0 ms" in shown
