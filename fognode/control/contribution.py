"""A sealed site's part of the sums from which the coordinator has the network's traffic and energy."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import structs

from fognode.model.profile import Profile
from fognode.solver.sealed.blur import Blur
from fognode.solver.sealed.trust import channels_to, sum_occasion
from protocol import sums
from protocol.codec import Refused
from protocol.energy.usage import Usage
from protocol.keys import KeyPair
from protocol.masking import masked_words
from protocol.messages import EnergyHints, Part, Poll
from protocol.sums import Counts, Summed
from protocol.traffic import Report, Traffic, combined


class Server(NamedTuple):
    hints: EnergyHints | None
    is_unused: bool  # by the plan


class _Mark(NamedTuple):
    """The running totals at one time."""

    time: float
    traffic: Traffic
    usage: Usage | None


class Contribution:
    """No moment is in two parts' running totals, and no mask is used twice."""

    def __init__(self, keys: KeyPair) -> None:
        self._keys, self._blur = keys, Blur.of(keys)
        self._newest: dict[int, int] = {}  # the last sum answered in each epoch
        self._answered_at = -math.inf
        self._mark: _Mark | None = None

    def watch(self, report: Report | None, now: float) -> None:
        """What a site had used before it was first seen here is in no part."""
        if report is not None and (self._mark is None or (self._mark.usage is None and report.energy)):
            self._mark = _mark_of(report, now)

    def answer(
        self, poll: Poll, profile: Profile, report: Report | None, servers: Sequence[Server], now: float
    ) -> Part | None:
        """None for a poll that is stale; or too soon, as after one that was held up. Raises Refused."""
        if profile.privacy != "sealed":
            raise Refused("privacy", "this node is set to standard privacy and was asked for a masked sum")
        if poll.number <= self._newest.get(poll.epoch, 0) or now < self._answered_at + sums.LEAST_SECONDS:
            return None
        least = max(profile.min_mask_peers, sums.FEWEST_PEERS)
        channels = channels_to(poll.peers, profile, self._keys, poll.session, sum_occasion(poll), least)
        self._newest[poll.epoch], self._answered_at = poll.number, now
        numbers = self._part(report or Report(), servers, now).numbers(poll.services)
        masks = (channel.word_mask(0, len(numbers)) for channel in channels.values())
        masked = masked_words(numbers, sums.ONE, masks)
        return Part(session=poll.session, epoch=poll.epoch, number=poll.number, masked=masked)

    def _part(self, report: Report, servers: Sequence[Server], now: float) -> Summed:
        mark = _mark_of(report, now)
        earlier, self._mark = self._mark or mark, mark
        seconds, blur, tally = max(now - earlier.time, 1e-3), self._blur, report.energy
        usage = mark.usage.since(earlier.usage) if mark.usage and earlier.usage else Usage()
        hints = [own.hints for own in servers if own.hints]
        weights = [own.weight for own in hints if own.weight]
        switched = [own for own in hints if own.wake_seconds]
        counts = Counts(
            reporting=bool(report.services),
            observing=report.observing,
            drained=report.drained,
            troubled=report.is_troubled,
            timed_rate=blur.demand * max(mark.traffic.timed - earlier.traffic.timed, 0.0) / seconds,
            timed_ms_rate=blur.demand * max(mark.traffic.timed_ms - earlier.traffic.timed_ms, 0.0) / seconds,
            drawing=tally is not None and tally.watts is not None,
            watts=blur.power * (tally.watts or 0.0) if tally else 0.0,
            servers=tally.servers if tally else 0,
            server_seconds=tally.servers * seconds if tally else 0.0,
            weighed=len(weights),
            log_weight=float(np.log2(weights).sum()),
            switched=len(switched),
            wake_seconds=sum(own.wake_seconds for own in switched),
            dwell_seconds=sum(own.dwell_seconds for own in switched),
            unused=sum(own.is_unused for own in servers),
        )
        traffic = {name: _scaled(own, blur.demand) for name, own in report.services.items()}
        return Summed(counts, usage.with_joules_times(blur.power) * (1 / seconds), traffic)


def _mark_of(report: Report, now: float) -> _Mark:
    return _Mark(now, combined(report.services.values()), report.energy.total if report.energy else None)


def _scaled(traffic: Traffic, factor: float) -> Traffic:
    rates = {name: factor * value for name, value in structs.asdict(traffic).items() if name.endswith("rate")}
    times = tuple((bucket, factor * rate) for bucket, rate in traffic.times)
    refusals = {cause: factor * rate for cause, rate in traffic.refusals.items()}
    return structs.replace(traffic, times=times, refusals=refusals, **rates)
