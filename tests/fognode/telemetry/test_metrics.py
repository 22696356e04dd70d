import pytest

from fognode.model.measurements import Answer, Label, Tier, Timing, name_of
from fognode.telemetry.metrics import Metrics
from protocol.traffic import Summary, summarise

WEB, BATCH = Label("web", "default"), Label("web", "batch")


def test_the_window_forgets_and_the_totals_do_not():
    metrics = Metrics(0)
    for second in range(1, 41):
        metrics.time(Timing(WEB, Tier.LOCAL, 5.0 if second <= 10 else 0.1, 8))
        metrics.count(
            {Answer(WEB, Tier.LOCAL, 2): 8, Answer(WEB, None, 5): 2, Answer(BATCH, "b", 2): 90}, second
        )
    recent = summarise(metrics.recent(WEB))
    assert (recent.rate, recent.mean_ms, recent.error_share) == pytest.approx((10, 100, 0.2))
    for second in range(41, 71):
        metrics.count({}, second)
    assert summarise(metrics.recent(WEB)) == Summary()
    assert (
        metrics.totals[Answer(WEB, Tier.LOCAL, 2)] == sum(metrics.histograms[WEB, Tier.LOCAL].counts) == 320
    )


def test_no_two_destinations_share_a_label():
    destinations = [None, *Tier, "local", "cloud", "refused", "site:cloud", "docks"]
    assert len(set(map(name_of, destinations))) == len(destinations)
