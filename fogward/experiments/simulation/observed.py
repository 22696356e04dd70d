"""What became of the requests of a run, simulated or live."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from protocol.solver.arrays import Floats


@dataclass(slots=True, eq=False)
class Tally:
    """What became of the measured requests of one class of one service."""

    local: int = 0
    forwarded: int = 0
    cloud: int = 0
    refused: int = 0
    errors: int = 0
    total_ms: float = 0.0  # of those that were answered
    with_deadline: int = 0
    in_time: int = 0


@dataclass(frozen=True, eq=False)
class Observed:
    """What became of the requests that were measured."""

    response_ms: Floats  # with the user's round trip
    load: Floats  # requests/s at each server
    forwarded: int
    to_cloud: int
    errors: int = 0
    classes: dict[tuple[str, str], Tally] = field(
        default_factory=dict
    )  # by service and class, if any is named
    refusals_ms: float = 0.0  # what all the refusals count as
    first_token_ms: Sequence[float] = ()  # of each prompt

    @classmethod
    def together(cls, parts: Sequence["Observed"]) -> "Observed":
        """Several services as one, with their servers end to end."""
        return cls(
            np.concatenate([part.response_ms for part in parts]),
            np.concatenate([part.load for part in parts]),
            sum(part.forwarded for part in parts),
            sum(part.to_cloud for part in parts),
            sum(part.errors for part in parts),
            {key: tally for part in parts for key, tally in part.classes.items()},
            sum(part.refusals_ms for part in parts),
            [ms for part in parts for ms in part.first_token_ms],
        )
