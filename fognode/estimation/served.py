"""What a node learns from the requests that its own server answers.

Each request's time is taken apart in turn: a slow upload, the reading of a prompt, the work of its kind, and
what is left for the server's speed and its queue.
"""

from collections import deque
from statistics import fmean, pvariance

from msgspec import structs

from fognode.estimation.hypotheses import ENDINGS
from fognode.estimation.kinds import KindEstimator
from fognode.estimation.limit import LimitEstimator
from fognode.estimation.prompts import RereadingEstimator
from fognode.estimation.server import ServerEstimator
from fognode.estimation.uploads import SlowUploads
from fognode.model.kinds import Kind, Mix, Request, Work
from fognode.model.measurements import Outcome, Sample

KEPT, ENOUGH = 200, 5  # requests, from which the variation of their work is taken
LIKELY_READING = 0.25  # of a usual request's time
LEAST_REST = 0.05  # of a request's time, that is left however long its prompt was expected to take

_PLAIN = Request(Kind("GET", "/"))  # in place of one that an earlier release's proxy does not describe


class ServedEstimator:
    """Call `add` for each request and `review` now and then. A size that is None is to be learned."""

    def __init__(self, workers: int | None, batch_gain: float | None) -> None:
        self._size, self.uploads = (workers, batch_gain), SlowUploads()
        self.forget_server()

    def forget_server(self) -> None:
        self.kinds, self.prompts, self.limit = KindEstimator(), RereadingEstimator(), LimitEstimator()
        self.unit, self.mix = 1.0, Mix()  # a usual request, in the unit of `kinds`; and all kinds, in those
        self.listed: dict[Kind, Work] = {}
        self._are_prompts = deque[bool](maxlen=KEPT)
        self._ended = deque[tuple[float, float, float]](maxlen=ENDINGS)  # each one's start, end and work
        self._forget_size()

    def _forget_size(self) -> None:
        self.server = ServerEstimator(*self._size)
        self._unhindered = deque[float](maxlen=KEPT)  # the times of requests that found a worker free

    def state_size(self, workers: int | None, batch_gain: float | None) -> None:
        earlier, was, self._size = self.server, self._size, (workers, batch_gain)
        if self._size != was:
            self._forget_size()
            if (model := earlier.model) is not None:
                self.server.resume(structs.replace(model, base=earlier.seconds_per_work), earlier.peak)
                self.review()

    def add(self, sample: Sample, now: float) -> None:
        whole = (
            None if sample.seconds is None else self.uploads.work_in(sample.seconds, sample.upload_seconds)
        )
        if whole is None:
            return
        request, model, base = sample.request or _PLAIN, self.server.model, self.server.seconds_per_work
        queue = model.wait_behind(sample.found) if model else 0.0
        ahead = self._work_ahead(sample.found, now - whole)
        stretch, wait = (1 + queue, 0.0) if model and model.batch_gain > 1 else (1.0, queue * ahead)
        reading = (self.prompts.per_byte or 0.0) * (request.unread_bytes or 0)
        if not is_telling(sample, whole, base * (self.kinds.work_of(request) * stretch + wait) + reading):
            return
        if (unread := request.unread_bytes) is not None and sample.first_byte is not None:
            self.prompts.add(
                request.body_bytes, unread, sample.first_byte, whole, max(wait / self.unit, stretch - 1)
            )
        seconds, is_new = max(whole - reading, LEAST_REST * whole), not self.kinds.knows(request.kind)
        self.kinds.add(request, seconds, base, stretch, wait, sample.weight)
        if is_new:
            self.review()
        if self.kinds.tells_of_size(request.kind):
            work = self.kinds.work_of(request)
            self._ended.append((now - whole, now, work + (reading / base if base else 0.0)))
            self._are_prompts.append(unread is not None)
            self.server.add(seconds, sample.found, sample.left, now, work, ahead)
            if whole and sample.found < (model.workers if model else 1):
                self._unhindered.append(whole)

    def is_full(self, sample: Sample, now: float) -> bool:
        """Whether a request was turned down for want of room. Give it every sample, to learn from."""
        is_work = sample.seconds is not None and self.kinds.tells_of_size((sample.request or _PLAIN).kind)
        return is_work and self.limit.add(sample, now)

    def age(self, seconds: float) -> None:
        self.server.age(seconds)
        self.kinds.age(seconds)

    def review(self) -> None:
        """Bring the server's model and `mix` up to date."""
        model, base = self.server.model, self.server.seconds_per_work
        if self.kinds.review(base, model.size if model else 1):
            self._forget_size()
        self.prompts.fit()
        prompt_share = fmean(self._are_prompts or [0])
        reading = (self.prompts.per_byte or 0.0) * self.prompts.usual_unread * prompt_share
        self.unit = self.kinds.usual + (reading / base if base else 0.0)
        self.server.describe(self.unit, prompt_share > 1 / 2)
        self.listed = self.kinds.listed(self.unit)
        by_key = {kind.key: work for kind, work in self.listed.items()}
        self.mix = Mix(by_key, self.kinds.queued, self.prompts.per_byte)

    @property
    def likely_rereading(self) -> float:
        """A guess until it is known. Most servers of prompts cache them, and only hits show whether."""
        model, size = self.server.model, self.prompts.usual_bytes
        return LIKELY_READING * model.base / size if model and size else 0.0

    @property
    def variation(self) -> float:
        """The variance of a request's work, over its mean squared. At first 1, as the planner assumes."""
        times = self._unhindered
        return pvariance(times) / fmean(times) ** 2 if len(times) >= ENOUGH else 1.0

    def _work_ahead(self, found: int, began: float) -> float:
        """A mean of the work that a request found. Any that has not been seen to end is a guess.

        With one worker it waits for them all. With more, it is the short ones that make room for it.
        """
        if not found:
            return 0.0
        known = [work for start, end, work in self._ended if start < began < end][:found]
        power = 1 / (self.server.model.workers if self.server.model else 1)
        guess = (found - len(known)) * (self.unit * self.kinds.queued) ** power
        return float(((sum(work**power for work in known) + guess) / found) ** (1 / power))


def is_telling(sample: Sample, seconds: float, expected: float) -> bool:
    """An abandoned request would have taken longer still, which is news only if it had taken too long."""
    return sample.outcome is Outcome.SERVED or (sample.outcome is Outcome.ABANDONED and seconds >= expected)
