"""How a solve is run, as flags, Python arguments and coordinator.toml all state it."""

from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct

from protocol.solver.rounds import Objective

MAX_WEIGHT = 1e9

Rho = Annotated[float, Meta(ge=1e-12, le=1e12, description="a positive number, such as 0.1")]
Tolerance = Annotated[float, Meta(ge=0, lt=1, description="a fraction under 1, such as 0.001")]
Rounds = Annotated[int, Meta(ge=1, le=10**7, description="a whole number of rounds, such as 500")]
Seconds = Annotated[float, Meta(gt=0, le=1e7, description="seconds, such as 30")]
EnergyWeight = Annotated[float, Meta(ge=0, le=MAX_WEIGHT, description="milliseconds per joule, such as 50")]
TargetMean = Annotated[float, Meta(gt=0, le=1e9, description="milliseconds above 0, such as 150")]
CostWeight = Annotated[
    float, Meta(ge=0, le=MAX_WEIGHT, description="milliseconds per unit of price, such as 10")
]


class Options(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The options of a solve. Where one is None, a property below gives its default."""

    algorithm: Literal["admm", "subgradient"] = "admm"
    metric: Literal["coupled", "diagonal", "fixed"] | None = None  # coupled; or diagonal if sealed
    rho: Rho | None = None  # `fixed`: ms per request/s. Subgradient: the first step, in ms
    tolerance: Tolerance | None = None
    max_rounds: Rounds | None = None
    time_limit: Seconds | None = None
    model: Literal["mean", "paper"] = "mean"
    energy_weight: EnergyWeight | None = None
    target_mean_ms: TargetMean | None = None  # with it, the energy weight is found and not given
    cost_weight: CostWeight = 0.0
    privacy: Literal["standard", "sealed"] = "standard"

    def __post_init__(self) -> None:
        if self.target_mean_ms is not None and self.energy_weight is not None:
            raise ValueError(
                "target_mean_ms finds the energy weight itself, and energy_weight is given too; "
                "remove energy_weight, or remove target_mean_ms to keep a fixed weight"
            )
        if self.algorithm == "subgradient" and self.metric is not None:
            raise ValueError("metric belongs to the admm algorithm; leave it out with subgradient")
        if self.rho is not None and self.algorithm == "admm" and self.metric not in (None, "fixed"):
            raise ValueError(f"rho has no effect on the {self.metric} metric; use it with metric fixed")
        if self.privacy == "sealed" and self.chosen_metric not in ("diagonal", "coupled"):
            raise ValueError(
                "sealed privacy runs admm with the diagonal metric or the coupled; leave out the other choice"
            )

    @property
    def chosen_metric(self) -> str | None:
        if self.algorithm == "subgradient" or self.metric is not None:
            return self.metric
        if self.rho is not None:
            return "fixed"
        return "diagonal" if self.privacy == "sealed" else "coupled"

    @property
    def target_gap(self) -> float:
        if self.tolerance is not None:
            return self.tolerance
        return 0.01 if self.algorithm == "subgradient" else 0.001

    @property
    def round_limit(self) -> int:
        return self.max_rounds or (5000 if self.algorithm == "subgradient" else 2000)

    @property
    def objective(self) -> Objective:
        return Objective(self.model, self.energy_weight or 0.0, self.cost_weight or UNSET)
