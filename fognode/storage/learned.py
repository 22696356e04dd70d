"""What outlasts a restart, of each service: its server, its kinds, the weights of its costs, and a drain."""

import asyncio
import time
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from fognode.config.configuration import Configuration
from fognode.estimation.estimate import ServerModel
from fognode.estimation.kinds import MOST_KINDS
from fognode.estimation.levels import LONGEST, SHORTEST
from fognode.estimation.margins import Answered
from fognode.model.kinds import Kind, Work
from fognode.model.measurements import Tier
from fognode.model.site import MAX_WORKERS, Gain, Workers
from fognode.routing.state import RoutingState
from fognode.storage.files import file_of, read_or_warn
from protocol.runtime.stored import Stored, write_stored
from protocol.solver.rounds import Objective

LEARNED_FORMAT = 1

Text = Annotated[str, Meta(pattern=r"\A[\x00-\xff]{0,1000}\Z")]
Way = Literal["whole", "stream"]


class LearnedKind(Struct, frozen=True):
    """See `Work`."""

    kind: tuple[Text, Text, Text]
    share: Annotated[float, Meta(ge=0, le=1)]
    fixed: Annotated[float, Meta(ge=1e-30, le=1e30)]
    per_byte: Annotated[float, Meta(ge=0, le=1e30)]
    skips_queue: bool
    usual_bytes: Annotated[float, Meta(ge=0, le=1e20)]
    margins: dict[Way, Annotated[float, Meta(ge=0, le=1e30)]] = {}  # see `Margin.own`


class Learned(Stored, frozen=True, kw_only=True):
    service: tuple[str, ...]  # its addresses. What was learned of another service is not used
    base_seconds: Annotated[float, Meta(ge=SHORTEST / 1000, le=LONGEST * 1000)]
    workers: Workers
    batch_gain: Gain
    peak: Annotated[int, Meta(ge=0, le=MAX_WORKERS)]
    kinds: Annotated[tuple[LearnedKind, ...], Meta(max_length=MOST_KINDS)] = ()


class Weights(Stored, frozen=True, kw_only=True):
    objective: Objective  # as the coordinator last gave it


def drain_mark(state_file: Path) -> Path:
    """The file that exists while the server is drained."""
    return state_file.with_name(f"{state_file.stem}-drained")


def recall(config: Configuration, service: str, now: float) -> RoutingState:
    """As a service starts. It can all be learned again, so a damaged file stops nothing."""
    # Half-open requests are numbered from the clock, since the proxy remembers an earlier node's last.
    state = RoutingState(config.services[service].stated, now, time.time_ns() // 10**6)
    if config.proxy is None:
        return state
    state.is_drained = drain_mark(config.state_file).exists()
    if weights := read_or_warn(file_of(config.state_file, "weights"), Weights, LEARNED_FORMAT):
        state.objective = weights.objective
    stored = read_or_warn(file_of(config.state_file, "learned", service), Learned, LEARNED_FORMAT)
    if stored is not None and stored.service == state.upstreams[Tier.LOCAL].address:
        state.own.server.resume(
            ServerModel(stored.base_seconds, stored.workers, stored.batch_gain), stored.peak
        )
        for own in stored.kinds:
            work = Work(own.fixed, own.per_byte, own.skips_queue, own.usual_bytes)
            state.own.kinds.resume(Kind(*own.kind), work, own.share)
            for way, margin in own.margins.items():
                answer = Answered(now, (Kind(*own.kind).key, way == "stream"), 1.0, 0.0, margin)
                state.upstreams[Tier.LOCAL].margins.add(answer, None)
        state.settle(now)
    return state


async def remember(state_file: Path, service: str, state: RoutingState) -> None:
    """Raises FogwardError."""
    weights = file_of(state_file, "weights")
    if state.stated.addresses and (state.objective != Objective() or await asyncio.to_thread(weights.exists)):
        await asyncio.to_thread(
            write_stored, weights, Weights(format=LEARNED_FORMAT, objective=state.objective)
        )
    if (model := state.own.server.model) is not None:
        shares = state.own.kinds.shares()
        learned = Learned(
            format=LEARNED_FORMAT,
            service=state.upstreams[Tier.LOCAL].address,
            base_seconds=model.base,
            workers=model.workers,
            batch_gain=model.batch_gain,
            peak=state.own.server.peak,
            kinds=tuple(
                LearnedKind(
                    *(kind, shares.get(kind, 0.0), work.fixed, work.per_byte),
                    *(work.skips_queue, work.usual_bytes, _margins_of(state, kind)),
                )
                for kind, work in state.own.listed.items()
            ),
        )
        await asyncio.to_thread(write_stored, file_of(state_file, "learned", service), learned)


def _margins_of(state: RoutingState, kind: Kind) -> dict[Way, float]:
    known = state.upstreams[Tier.LOCAL].margins.kinds.items()
    return {"stream" if is_stream else "whole": own[0] for (key, is_stream), own in known if key == kind.key}
