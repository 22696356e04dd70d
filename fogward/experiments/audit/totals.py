"""What a sealed network's totals give away over time: two that differ by one site are subtracted.

A site's figures follow if it serves just its own demand and no other site's values move meanwhile. The
coordinator can check the second by the revisions, and not the first, so what rests on that is a guess.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fognode.solver.sealed.trust import sum_occasion
from fogward.experiments.audit.methods import Estimate, plausible, power_line
from fogward.experiments.audit.recording import History, Recording, Sum
from fogward.experiments.audit.sealed_view import channels_of
from protocol import sums
from protocol.codec import Refused
from protocol.keys import KeyPair
from protocol.masking import WORD_BYTES, sum_of_words, unmasked_sum
from protocol.messages import Hello, Post
from protocol.solver.arrays import Floats
from protocol.solver.rounds import Totals
from protocol.sums import Summed

Draws = dict[str, list[tuple[float, float]]]  # of each site: requests/s, and watts


class _Seen(NamedTuple):
    """Totals, and the state of each site that is in them."""

    sites: dict[str, tuple[int, int]]
    figures: Floats


def from_solves(history: History) -> Iterator[tuple[str, Estimate]]:
    """The first round sends all to the cloud, and the best round has the plan's delay and energy."""
    cloud_j, demand = dict[str, float](), dict[str, float]()
    changes = list(_changes([seen for each in history.solves if (seen := _of_solve(each))]))
    for name, is_whole, (rate, _, idle_w, _, _) in changes:
        if not is_whole and rate:
            cloud_j[name] = idle_w / rate
    for name, is_whole, (rate, to_cloud, idle_w, delay, watts) in changes:
        static_w = idle_w - rate * cloud_j.get(name, 0.0)
        found = {"cloud_rtt_ms": 1000 * to_cloud / rate}
        guessed = ["service_rate", "dynamic_j", *["static_w"] * (name not in cloud_j)]
        if is_whole:
            found |= {"arrival_rate": rate, "service_rate": rate + rate / delay, "static_w": static_w}
            found["dynamic_j"] = (watts - static_w) / rate
        elif name in demand:
            found["arrival_rate"] = demand[name] + rate
        if "arrival_rate" in found:
            demand[name] = found["arrival_rate"]
        is_blurred = name in history.hellos and history.hellos[name].discreet
        yield name, plausible(found, list(found) if is_blurred else guessed)


def from_sums(history: History, keys: Mapping[str, KeyPair]) -> Iterator[tuple[str, Estimate]]:
    """From each site's own part, less the masks that are known; and from sums that differ by one site."""
    parts, changes, seen = defaultdict[str, list[tuple[float, float]]](list), Draws(), []
    for each in history.sums.values():
        if not each.polls or each.parts.keys() != each.polls.keys():
            continue
        if (whole := _read(list(each.parts.values()), each)) is not None:
            seen.append(_Seen(_states(each.hellos, each.parts), np.array(whole)))
        for name, masks in _known_masks(each, keys).items():
            if own := _read([each.parts[name], *masks], each):
                parts[name].append(own)
    last: dict[str, Floats] = {}
    for name, is_whole, change in _changes(seen):
        if is_whole or name in last:
            last[name] = change if is_whole else last[name] + change
            changes.setdefault(name, []).append((float(last[name][0]), float(last[name][1])))
    for name, draws in (*parts.items(), *changes.items()):
        found = power_line(draws) or {"static_w": draws[-1][1]}
        yield name, plausible(found | {"arrival_rate": draws[-1][0]}, ["arrival_rate", *found])


def _changes(seen: Sequence[_Seen]) -> Iterator[tuple[str, bool, Floats]]:
    """The one site that differs; whether it came or went, or only changed; and what it made of the totals."""
    for before, after in pairwise(seen):
        names = {name for name, _ in before.sites.items() ^ after.sites.items()}
        if len(names) == 1:
            name, change = names.pop(), after.figures - before.figures
            is_whole = (name in before.sites) != (name in after.sites)
            yield name, is_whole, change if name in after.sites else -change


def _of_solve(solve: Recording) -> _Seen | None:
    steps = min(dialogue.steps for dialogue in solve.dialogues.values())
    try:
        demand, *rounds = (
            unmasked_sum(_masked(solve, step), len(Totals._fields) if step else 1)
            for step in range(0, steps, 2)
        )
    except Refused:
        return None
    if len(rounds) < 2:
        return None
    first, best = Totals(*rounds[0]), Totals(*min(rounds, key=lambda each: Totals(*each).cost))
    watts = 1000 / solve.objective.energy_weight if solve.objective.energy_weight else math.nan
    figures = first.delay, watts * (first.cost - first.delay), best.delay, watts * (best.cost - best.delay)
    return _Seen(_states(solve.hellos, solve.dialogues), np.array([*demand, *figures]))


def _masked(solve: Recording, step: int) -> list[bytes]:
    answers = (dialogue.answers[step] for dialogue in solve.dialogues.values())
    return [answer.masked for answer in answers if isinstance(answer, Post)]


def _states(hellos: Mapping[str, Hello], names: Mapping[str, object]) -> dict[str, tuple[int, int]]:
    return {name: (hellos[name].session, hellos[name].revision) for name in names if name in hellos}


def _known_masks(asked: Sum, keys: Mapping[str, KeyPair]) -> dict[str, list[bytes]]:
    """For each other site, the opposites of the masks that it shares with those whose keys are known."""
    known: dict[str, list[bytes]] = {name: [] for name in asked.parts if name not in keys}
    for name in keys.keys() & asked.polls.keys():
        poll = asked.polls[name]
        for peer, channel in channels_of(
            name, keys[name], poll.session, poll.peers, sum_occasion(poll)
        ).items():
            if peer in known:
                known[peer].append(channel.word_mask(0, sums.size_of_part(poll.services)).tobytes())
    return known


def _read(parts: list[bytes], asked: Sum) -> tuple[float, float] | None:
    services = next(iter(asked.polls.values())).services
    size = sums.size_of_part(services)
    if any(len(part) != WORD_BYTES * size for part in parts):
        return None
    summed = Summed.of(sum_of_words(parts, size, sums.ONE), services)
    return summed and (sum(own.rate for own in summed.traffic.values()), summed.counts.watts)
