import pytest

from fognode.model.measurements import Answer, Flow, Place, Timing, label_of
from fognode.telemetry.metrics import Ledger
from protocol.traffic import Summary, summarise

WEB, BATCH = Flow("web", "default"), Flow("web", "batch")


def test_the_window_forgets_and_the_totals_do_not():
    ledger = Ledger(0)
    for second in range(1, 41):
        ledger.time(Timing(WEB, Place.LOCAL, 5.0 if second <= 10 else 0.1, 8))
        ledger.count(
            {Answer(WEB, Place.LOCAL, 2): 8, Answer(WEB, None, 5): 2, Answer(BATCH, "b", 2): 90}, second
        )
    recent = summarise(ledger.recent(WEB))
    assert (recent.rate, recent.mean_ms, recent.error_share) == pytest.approx((10, 100, 0.2))
    for second in range(41, 71):
        ledger.count({}, second)
    assert summarise(ledger.recent(WEB)) == Summary()
    assert (
        ledger.totals[Answer(WEB, Place.LOCAL, 2)] == sum(ledger.histograms[WEB, Place.LOCAL].counts) == 320
    )


def test_no_two_destinations_share_a_label():
    destinations = [None, *Place, "local", "cloud", "refused", "site:cloud", "docks"]
    assert len(set(map(label_of, destinations))) == len(destinations)
