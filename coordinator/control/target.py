"""The energy weight that keeps the measured mean response under a target.

The weight is the multiplier of the constraint "mean ≤ target", and follows it by dual ascent: its *level*, a
logarithm, rises by each request's time under the target, and falls by each one's time over. That is slow, as
it must be with servers that take time to wake. So ample slack also raises the weight at once.

Time is counted in *cycles*, the least that a sleep and its wake can take, so one set of constants serves a
container that starts in seconds and a host that takes minutes. They are from simulated days and weeks.
"""

import math
from typing import Any, Literal, NamedTuple

from coordinator.control.slack import FEWEST, Slack

# Of the target. The rest is for the morning, when demand outruns the wakes, and is given up in the reserve.
AIM = 0.985

# These are in levels.
GAIN = 2.0  # in a cycle, if requests took no time at all
FASTEST = 2.0  # in a cycle, so that one stall does not wake every server at once
WANDER = 0.14  # by which noise alone may move the weight
STEP = 0.1  # that is worth a new plan
BACK_OFF = 0.4  # under the weight at which a sleep proved one too many
RESERVE = 1.5  # under 0, in which the weight only dwindles, since a weight of 0 wakes every server
SENSITIVITY = 0.03  # the share by which one level raises the mean. It is 2 to 6%

# These are multiples of the nodes' hint.
OFFSET = 0.25  # is added to the weight before its logarithm is taken, so that a low one can rise quickly
LOW, STEEPNESS = 0.04, 1.5  # the weight at level 0, and how fast its logarithm falls in the reserve
MOST = 4.0  # past which little more is saved
FREE = 0.12  # a weight this small saves much, and hardly shows in the mean
FOR_SLACK, MOST_FOR_SLACK = 6.0, 0.6  # for each share of the target that is surely spare, and in all

MEAN_CYCLES, BUSY_CYCLES, HELD_CYCLES = 2, 20, 100  # the memories of the mean, the busiest rate and a ceiling
YOUNG_CYCLES = 20  # after a start, in which any proven slack raises the weight
SAME_DEMAND = 0.2  # a share
FAR = 0.2  # a share of the target. A mean surely this far from it is not waited out as noise

State = Literal["starting", "met", "recovering", "unreachable"]


class Measured(NamedTuple):
    seconds: float
    requests: float
    total_ms: float
    is_real: bool = True  # if not, it is predicted


class Scale(NamedTuple):
    weight: float  # the nodes' hint, or 0 while none knows its power
    cycle_seconds: float


class Ceiling:
    """Servers come whole, so the target may lie between the means of two choices, and be met by swapping.

    A sleep that has to be undone at the same demand therefore caps the level, until demand has changed.
    """

    def __init__(self) -> None:
        self.level = math.inf
        self._asleep, self._held, self._capped_rate = 0, 0.0, 0.0
        self._slept_at: tuple[float, float] | None = None  # the level, and the rate of requests

    def update(self, level: float, asleep: int, rate: float, cycles: float) -> None:
        if asleep > self._asleep:
            self._slept_at = level, rate
        elif asleep < self._asleep and self._slept_at is not None:
            (before, earlier_rate), self._slept_at = self._slept_at, None
            if level <= max(before - STEP, 0) and abs(rate - earlier_rate) <= SAME_DEMAND * earlier_rate:
                self.level = min(before - BACK_OFF, (before + level) / 2)
                self._capped_rate, self._held = rate, 0.0
        self._asleep, self._held = asleep, self._held + cycles
        if self._held > HELD_CYCLES or abs(rate - self._capped_rate) > SAME_DEMAND * self._capped_rate:
            self.level = math.inf


class Target:
    """Call `add` about once a second. `weight` may be given what an earlier coordinator had reached."""

    def __init__(self, target_ms: float, weight: float = 0.0) -> None:
        self.target_ms, self.weight = target_ms, weight
        self.state: State = "starting"
        self._level: float | None = None
        self._age = 0.0  # in cycles
        self._owed = 0.0  # by how much the level has yet to move
        self._seconds = self._requests = self._total_ms = self._busy_rate = 0.0  # these fade
        self._slack, self._ceiling = Slack(), Ceiling()
        self._awake_cycles, self._is_real, self._has_weighed = 0.0, True, weight > 0

    @property
    def mean_ms(self) -> float | None:
        return self._total_ms / self._requests if self._requests >= 1 else None

    def __str__(self) -> str:
        if self.state != "unreachable":
            return f"target_mean_ms is {self.target_ms:g}, and is within reach again"
        return (
            f"target_mean_ms is {self.target_ms:g}, and cannot be met: the mean is {self.mean_ms:,.1f} ms "
            "with every server awake. Requests are served as fast as they can be; raise it, or add capacity"
        )

    def view(self) -> dict[str, Any]:
        figures = {"target_mean_ms": self.target_ms, "mean_ms": self.mean_ms, "energy_weight": self.weight}
        return figures | {"measured": self._is_real, "state": self.state}

    def add(self, new: Measured, scale: Scale, asleep: int) -> None:
        """`asleep` is how many servers the plan puts to sleep."""
        cycles, self._is_real = new.seconds / scale.cycle_seconds, new.is_real
        kept = math.exp(-cycles / MEAN_CYCLES)
        self._seconds = kept * self._seconds + new.seconds
        self._requests = kept * self._requests + new.requests
        self._total_ms = kept * self._total_ms + new.total_ms
        self._age += cycles
        aim_ms = self.target_ms * (1.0 if (self._level or 0.0) < 0 else AIM)
        rate, slack = self._requests / self._seconds, new.requests - new.total_ms / aim_ms
        self._busy_rate = max(rate, self._busy_rate * math.exp(-cycles / BUSY_CYCLES))
        self._slack.add(slack, new.requests, new.seconds, scale.cycle_seconds / 4)
        if scale.weight:
            level = _level_of(self.weight / scale.weight) if self._level is None else self._level
            self._ceiling.update(level, asleep if self.weight else 0, rate, cycles)
            level += self._move(slack, cycles, scale)
            level = max(level, self._least_level(scale))
            self._settle(min(level, _level_of(MOST), self._ceiling.level), scale)
        self._awake_cycles = 0.0 if self.weight else self._awake_cycles + cycles
        self.state = self._judged(has_scale=scale.weight > 0)

    def _move(self, slack: float, cycles: float, scale: Scale) -> float:
        """One level takes the slack of enough requests to outlast both a wake and the noise.

        A shortfall that is large, or lasts, is not noise. A debt is paid over a cycle, since servers that are
        already waking may clear it.
        """
        is_plain = self._slack.is_under(-FAR) or self._slack.stays_short
        steady = 0.0 if is_plain else self._slack.variance / (2 * SENSITIVITY * WANDER**2)
        self._owed += slack / max(self._busy_rate * scale.cycle_seconds / GAIN, steady, FEWEST)
        move = self._owed if self._owed > 0 else max(self._owed, -FASTEST) * min(cycles, 1.0)
        self._owed -= move
        return move

    def _least_level(self, scale: Scale) -> float:
        """A network with hardly any requests cannot wait to be sure of its slack, and has little to spoil.

        The first weight needs no proof of slack, only none of a shortfall. Once the level has had time to
        find its place, the slack must be ample, or each lull would undo that.
        """
        spare, doubt = self._slack.mean, self._slack.doubt
        if self._requests < FEWEST and self._seconds >= scale.cycle_seconds:
            spare, doubt = 1 - (self.mean_ms or 0.0) / self.target_ms, 0.0
        elif spare is None or self._slack.is_under(0.0) or self._owed < -STEP:
            return -math.inf
        if self._has_weighed and spare - doubt <= (0.0 if self._age < YOUNG_CYCLES else FAR):
            return -math.inf
        return _level_of(min(FREE + FOR_SLACK * max(spare - doubt, 0.0), MOST_FOR_SLACK))

    def _settle(self, level: float, scale: Scale) -> None:
        """What is owed at a weight of 0 was not the weight's doing, and is forgotten."""
        self._level = level
        if level <= (-RESERVE if self.weight else 0.0):
            self.weight = self._level = self._owed = 0.0
        elif abs(level - _level_of(self.weight / scale.weight)) > STEP:
            self.weight, self._has_weighed = scale.weight * _hints_at(level), True

    def _judged(self, has_scale: bool) -> State:
        """A mean is called over only past what its noise explains, so that the log does not flicker."""
        if self._slack.mean is None or (mean_ms := self.mean_ms) is None:
            return "met" if self.weight else "starting"
        is_over = self.state in ("recovering", "unreachable")
        doubt = 0.0 if is_over else 2 * math.sqrt(self._slack.variance / self._requests)
        if mean_ms <= self.target_ms * (1 + doubt):
            return "met" if has_scale else "starting"
        is_still_over = self.state == "unreachable" or self._slack.mean < 0
        return "unreachable" if is_still_over and self._awake_cycles >= 1 else "recovering"


def _level_of(hints: float) -> float:
    """A weight of 0 starts again from level 0."""
    if hints >= LOW:
        return math.log1p((hints - LOW) / OFFSET)
    return math.log(hints / LOW) / STEEPNESS if hints else 0.0


def _hints_at(level: float) -> float:
    return LOW + OFFSET * math.expm1(level) if level >= 0 else LOW * math.exp(STEEPNESS * level)
