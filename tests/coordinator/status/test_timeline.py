from coordinator.control.effects import Event
from coordinator.status.timeline import CROWD_PAUSE_SECONDS, MOST_LINES, Timeline


def lines_after(*events, apart=0.01):
    timeline = Timeline()
    for rank, (kind, node) in enumerate(events):
        timeline.add(Event(kind, node, f"event {rank}"), rank * apart)
    return [(line.kind, line.node, line.count) for line in timeline.lines()]


def test_crowds_of_joins_and_plans_leave_an_earlier_loss_in_sight():
    joins = [("joined", f"n{k}") for k in range(2000)]
    assert lines_after(("lost", "a"), *joins, *500 * [("planned", None)]) == [
        ("planned", None, 500),
        ("joined", "n1999", 2000),
        ("lost", "a", 1),
    ]


def test_a_few_nodes_are_each_named_however_often_one_repeats_itself():
    assert lines_after(("refused", "a"), ("refused", "b"), *9 * [("refused", "a")]) == [
        ("refused", "a", 1),
        ("refused", "b", 1),
    ]


def test_events_far_apart_make_no_crowd_and_only_the_latest_are_kept():
    lines = lines_after(*[("lost", f"n{k}") for k in range(100)], apart=CROWD_PAUSE_SECONDS)
    assert lines == [("lost", f"n{99 - k}", 1) for k in range(MOST_LINES)]
