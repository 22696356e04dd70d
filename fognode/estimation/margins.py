"""How far the times of real answers are from what was predicted for them, at one destination.

A request that met no queue shows how its kind's own time is spread. One that did shows what must be allowed
for the wait, on top of that. Both are quantiles of the latest answers, so no shape is assumed, and they take
in any error of the prediction itself: that a stream begins long before it ends, or a stated rate is wrong.
"""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from statistics import fmean, median_low
from typing import NamedTuple

from fognode.model.capacity import Margin

SURE = 0.98  # of answers
KEPT, FEWEST = 400, 30  # answers, of those that queued and of those that did not
MEMORY_SECONDS = 20.0  # after which only the fewest are kept
TELLING_WAIT = 0.25  # of a request's own time. A shorter wait is lost in the spread of that
WAIT_SPREAD = 0.5  # of that of a request's own time. It is less in a pool, and as much on shared cores
LEAST_WIDTH = 0.05  # of the middle


class Answered(NamedTuple):
    """Times are seconds."""

    at: float
    kind: int
    own: float  # as predicted
    wait: float  # likewise
    seconds: float


class _Spread(NamedTuple):
    """Of the ratios of real times to predicted ones."""

    middle: float
    mean: float
    width: float  # from there to the one that SURE of them are within

    @classmethod
    def of(cls, ratios: Sequence[float], usual: "_Spread | None" = None) -> "_Spread":
        """With few ratios, it is taken to be no narrower than the `usual`."""
        middle = median_low(ratios)
        least = usual.width / usual.middle if usual and len(ratios) < FEWEST else LEAST_WIDTH
        return cls(middle, fmean(ratios), max(_sure(ratios) - middle, least * middle))


class MarginEstimator:
    """Call `add` for each answer and `fit` now and then."""

    def __init__(self) -> None:
        self._unqueued, self._queued = deque[Answered](maxlen=KEPT), deque[Answered](maxlen=KEPT)
        self.margin: Margin | None = None
        self.kinds: dict[int, tuple[float, float]] = {}  # the likely and the sure margin on each's own time

    def add(self, answer: Answered, time_left: float | None) -> bool:
        """Returns whether it was in time though its kind is thought too slow, which overturns the thought."""
        if answer.wait > TELLING_WAIT * answer.own:
            self._queued.append(answer)
            return False
        likely = self.likely(answer.kind) * answer.own
        if is_news := time_left is not None and answer.seconds <= time_left < likely:
            self._unqueued = deque((own for own in self._unqueued if own.kind != answer.kind), KEPT)
        self._unqueued.append(answer)
        if is_news:
            self.fit(answer.at)
        return is_news

    def likely(self, kind: int) -> float:
        """The margin within which half of that kind's answers come."""
        return self.kinds[kind][0] if kind in self.kinds else (self.margin or Margin()).own

    def fit(self, now: float) -> None:
        for answers in (self._unqueued, self._queued):
            while len(answers) > FEWEST and answers[0].at < now - MEMORY_SECONDS:
                answers.popleft()
        if not self._unqueued:
            return
        ratios: dict[int, list[float]] = {}
        for each in self._unqueued:
            ratios.setdefault(each.kind, []).append(each.seconds / (each.own + each.wait))
        usual = _Spread.of([ratio for each in ratios.values() for ratio in each])
        spreads = defaultdict(lambda: usual, {kind: _Spread.of(each, usual) for kind, each in ratios.items()})
        wait, scale = self._of_waits(spreads, usual)
        sure_wait = wait + scale * WAIT_SPREAD * usual.width
        self.margin = Margin(usual.middle, wait, usual.middle + scale * usual.width, sure_wait)
        self.kinds = {kind: (own.middle, own.middle + scale * own.width) for kind, own in spreads.items()}

    def _of_waits(self, spreads: Mapping[int, _Spread], usual: _Spread) -> tuple[float, float]:
        """The margin on a wait, and what the widths must be multiplied by to cover those that waited too."""
        if len(self._queued) < FEWEST / 3:
            return 1.0, 1.0
        rests = [each.seconds - spreads[each.kind].mean * each.own for each in self._queued]
        wait = max(sum(rests) / sum(each.wait for each in self._queued), 0.0)
        errors = [
            (each.seconds - own.middle * each.own - wait * each.wait)
            / (own.width * each.own + WAIT_SPREAD * usual.width * each.wait)
            for each in (*self._queued, *self._unqueued)
            for own in [spreads[each.kind]]
        ]
        return wait, max(_sure(errors), 0.0)


def _sure(values: Sequence[float]) -> float:
    return sorted(values)[int(SURE * len(values))]
