"""What the target is held against: the times that users got, from the nodes' reports or their sums."""

from collections.abc import Collection, Iterable
from statistics import median

from coordinator.control.effects import Published
from coordinator.control.target import Measured, Scale
from coordinator.membership.member import Member, Process
from protocol.sums import Summed
from protocol.traffic import Traffic, combined

# A mean leaves out those who were refused, and would be kept by refusing. So each counts as this many
# times the target. Those that gave way for fairness would have been refused by any number of servers.
REFUSAL_TARGETS = 10
USUAL_CYCLE_SECONDS = 30.0  # where no node switches a server, the window of a report


class Measuring:
    def __init__(self) -> None:
        self._totals: dict[Process, tuple[float, float]] = {}

    def take(
        self, members: Iterable[Member], plans: Iterable[Published], seconds: float, target_ms: float
    ) -> Measured:
        """Of the last `seconds`. Where no proxy routes, it is what is predicted, or else what is planned."""
        reports = {each.process: each.report for each in members if each.report and each.report.services}
        traffic = {process: combined(report.services.values()) for process, report in reports.items()}
        earlier, self._totals = self._totals, {key: (own.timed, own.timed_ms) for key, own in traffic.items()}
        if all(report.observing for report in reports.values()):
            return _expected(traffic.values(), plans, seconds)
        parts = [_since(own, earlier.get(process), seconds) for process, own in traffic.items()]
        return _summed([*parts, _refused(traffic.values(), seconds, target_ms)], seconds, True)


def of_sum(
    summed: Summed, plans: Iterable[Published], seconds: float, target_ms: float
) -> tuple[Measured, Scale, int]:
    """In a sealed network, the latest sum stands for each second until the next."""
    counts, traffic = summed.counts, [combined(summed.traffic.values())]
    if counts.observing >= counts.reporting:
        measured = _expected(traffic if counts.reporting else [], plans, seconds)
    else:
        timed = seconds * counts.timed_rate, seconds * counts.timed_ms_rate
        measured = _summed([timed, _refused(traffic, seconds, target_ms)], seconds, True)
    scale = Scale(summed.usual_weight, sum(summed.usual_seconds) or USUAL_CYCLE_SECONDS)
    return measured, scale, round(counts.unused)


def _expected(traffic: Collection[Traffic], plans: Iterable[Published], seconds: float) -> Measured:
    means = [(own.rate, own.predicted_mean_ms) for own in traffic if own.predicted_mean_ms]
    if not traffic:
        means = [(plan.total_demand, plan.history[-1].delay_ms) for plan in plans if plan.history]
    return _summed([(seconds * rate, seconds * rate * ms) for rate, ms in means], seconds, False)


def _refused(traffic: Iterable[Traffic], seconds: float, target_ms: float) -> tuple[float, float]:
    refused = seconds * sum(own.refused_rate - own.refusals.get("fairness", 0.0) for own in traffic)
    return refused, refused * REFUSAL_TARGETS * target_ms


def _since(traffic: Traffic, earlier: tuple[float, float] | None, seconds: float) -> tuple[float, float]:
    """An earlier release has no running totals, so its window stands in for them."""
    if traffic.timed and earlier and traffic.timed >= earlier[0] and traffic.timed_ms >= earlier[1]:
        return traffic.timed - earlier[0], traffic.timed_ms - earlier[1]
    requests = seconds * sum(rate for _, rate in traffic.times)
    return requests, requests * (traffic.mean_ms or 0.0)


def _summed(parts: list[tuple[float, float]], seconds: float, is_real: bool) -> Measured:
    return Measured(seconds, sum(count for count, _ in parts), sum(ms for _, ms in parts), is_real)


def scale_of(members: Iterable[Member]) -> Scale:
    hints = [each.hints for each in members if each.hints]
    weights = [own.weight for own in hints if own.weight]
    cycles = [own.wake_seconds + own.dwell_seconds for own in hints if own.wake_seconds]
    return Scale(median(weights or [0.0]), median(cycles or [USUAL_CYCLE_SECONDS]))
