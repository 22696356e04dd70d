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
FIRST_STREAM = 0.01

Key = tuple[int, bool]  # of its kind, and whether it asks for a stream


class Answered(NamedTuple):
    """Times are seconds."""

    at: float
    key: Key
    own: float  # as predicted
    wait: float  # likewise
    seconds: float
    reading: float = 0.0  # as predicted, of its prompt

    def less(self, reading: float) -> "Answered":
        """Without that share of its predicted reading."""
        return self._replace(seconds=max(self.seconds - reading * self.reading, self.own / 1000))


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
        self.kinds: dict[Key, tuple[float, float]] = {}

    def of(self, key: Key) -> tuple[float, float]:
        """The likely and the sure margin on its own time. A first stream gets the benefit of the doubt."""
        (kind, is_stream), usual = key, self.margin or Margin()
        if key in self.kinds:
            return self.kinds[key]
        if is_stream:
            return FIRST_STREAM, FIRST_STREAM
        return (1.0, 1.0) if (kind, True) in self.kinds else (usual.own, usual.sure_own)

    def add(self, answer: Answered, time_left: float | None) -> bool:
        """Returns whether it is news: the first of its kind, or in time though that is thought too slow."""
        if answer.wait > TELLING_WAIT * answer.own:
            self._queued.append(answer)
            return False
        likely = self.of(answer.key)[0] * answer.own + (self.margin or Margin()).reading * answer.reading
        is_surprise = time_left is not None and answer.seconds <= time_left < likely
        if is_news := is_surprise or answer.key not in self.kinds:
            self._unqueued = deque((own for own in self._unqueued if own.key != answer.key), KEPT)
        self._unqueued.append(answer)
        if is_news:
            self.fit(answer.at)
        return is_news

    def fit(self, now: float) -> None:
        for answers in (self._unqueued, self._queued):
            while len(answers) > FEWEST and answers[0].at < now - MEMORY_SECONDS:
                answers.popleft()
        if not self._unqueued:
            return
        # The reading of a prompt cannot take longer than its whole answer does.
        bounds = sorted(each.seconds / each.reading for each in self._unqueued if each.reading)
        reading = min(bounds[len(bounds) // 10], 1.0) if bounds else 1.0
        unqueued, queued = ([each.less(reading) for each in own] for own in (self._unqueued, self._queued))
        ratios: dict[Key, list[float]] = {}
        for each in unqueued:
            ratios.setdefault(each.key, []).append(each.seconds / (each.own + each.wait))
        usual = _Spread.of([ratio for each in ratios.values() for ratio in each])
        spreads = defaultdict(lambda: usual, {key: _Spread.of(each, usual) for key, each in ratios.items()})
        wait, scale = _of_waits(unqueued, queued, spreads, usual) if len(queued) > FEWEST / 3 else (1.0, 1.0)
        sure_wait = wait + scale * WAIT_SPREAD * usual.width
        self.margin = Margin(usual.middle, wait, usual.middle + scale * usual.width, sure_wait, reading)
        self.kinds = {key: (own.middle, own.middle + scale * own.width) for key, own in spreads.items()}


def _of_waits(
    unqueued: Sequence[Answered], queued: Sequence[Answered], spreads: Mapping[Key, _Spread], usual: _Spread
) -> tuple[float, float]:
    """The margin on a wait, and what the widths must be multiplied by to cover those that waited too."""
    waited = sum(each.seconds - spreads[each.key].mean * each.own for each in queued)
    wait = max(waited / sum(each.wait for each in queued), 0.0)
    errors = [
        (each.seconds - own.middle * each.own - wait * each.wait)
        / (own.width * each.own + WAIT_SPREAD * usual.width * each.wait)
        for each in (*queued, *unqueued)
        for own in [spreads[each.key]]
    ]
    return wait, max(_sure(errors), 0.0)


def _sure(values: Sequence[float]) -> float:
    return sorted(values)[int(SURE * len(values))]
