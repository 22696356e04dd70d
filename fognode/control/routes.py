"""What a site does with its requests now. This is what a proxy driver applies and /v1/routes serves."""

from typing import Literal

from msgspec import Struct


class ClassRoutes(Struct, frozen=True, kw_only=True):
    """One class's part of `Routes`."""

    arrival_rate: float
    local: float
    forward: dict[str, float]
    cloud: float
    refused: float


class Routes(Struct, frozen=True, kw_only=True):
    """A site's demand by destination, in requests/s.

    `local`, `forward`, `cloud` and `refused` make `arrival_rate`.
    """

    format: int = 1
    mode: Literal["planned", "stand_alone"]
    version: int  # of the plan in force, or 0
    arrival_rate: float
    local: float
    forward: dict[str, float]  # by neighbour; one that is absent or at 0 must get nothing
    cloud: float
    inflow: dict[str, float]  # what each neighbour is planned to send here
    price_ms: float  # the marginal cost of one more request from this site, wherever it is served
    refused: float = 0.0
    classes: dict[str, ClassRoutes] = {}  # where the site names any. The rates above are their sums
