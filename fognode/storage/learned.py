"""What a node has learned of its server, kept so that a restart does not begin from nothing."""

import logging
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from fognode.config.proxy import StaticConfig
from fognode.estimation.estimate import ServerModel
from fognode.estimation.levels import LONGEST, SHORTEST
from fognode.model.site import MAX_WORKERS, Gain, Workers
from fognode.routing.estimates import Estimates
from protocol.errors import FogwardError
from protocol.names import DEFAULT, digest
from protocol.runtime.stored import Stored, read_stored, write_stored

log = logging.getLogger("fognode")

LEARNED_FORMAT = 1


class Learned(Stored, frozen=True, kw_only=True):
    service: list[str]  # its addresses. What was learned of another service is not used
    base_seconds: Annotated[float, Meta(ge=SHORTEST / 1000, le=LONGEST * 1000)]
    workers: Workers
    batch_gain: Gain
    peak: Annotated[int, Meta(ge=0, le=MAX_WORKERS)]


def learned_file(state_file: Path, service: str = DEFAULT) -> Path:
    own = "" if service == DEFAULT else f"-{digest(service)}"
    return state_file.with_name(f"{state_file.stem}-learned{own}.json")


def snapshot(learner: Estimates, wiring: StaticConfig) -> Learned | None:
    if (model := learner.own.server.model) is None:
        return None
    return Learned(
        format=LEARNED_FORMAT,
        service=wiring.service_addresses,
        base_seconds=model.base,
        workers=model.workers,
        batch_gain=model.batch_gain,
        peak=learner.own.server.peak,
    )


def recall(path: Path, learner: Estimates, wiring: StaticConfig) -> None:
    """It can all be learned again, so a damaged file stops nothing."""
    try:
        stored = read_stored(
            path, Learned, LEARNED_FORMAT, "it is replaced once the server has been learned again"
        )
    except FogwardError as error:
        log.warning("%s", error)
        return
    if stored is not None and stored.service == wiring.service_addresses:
        learner.own.server.resume(
            ServerModel(stored.base_seconds, stored.workers, stored.batch_gain), stored.peak
        )
        learner.settle(0.0)


def remember(path: Path, learned: Learned) -> str | None:
    """It blocks. Returns what went wrong, if anything did."""
    try:
        write_stored(path, learned)
    except FogwardError as error:
        return str(error)
    return None
