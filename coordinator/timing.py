"""How long the coordinator waits for things, as the [timing] table of coordinator.toml states it."""

from msgspec import Struct

from coordinator.solver.options import Seconds


class Timing(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    heartbeat_seconds: Seconds = 1.0
    drop_seconds: Seconds = 4.0  # of silence, after which a node is left out
    lease_seconds: Seconds = 8.0  # for which a node follows a plan with no word from the coordinator
    slow_seconds: Seconds = 3.0  # for which one node may hold up a solve
    bench_seconds: Seconds = 10.0  # before a slow node is tried again; it doubles up to six times this
    gather_seconds: Seconds = 0.25  # of quiet, before changes are planned for
    patience_seconds: Seconds = 5.0  # after which a solve gives its best plan so far

    def __post_init__(self) -> None:
        if min(self.drop_seconds, self.lease_seconds) < 3 * self.heartbeat_seconds:
            raise ValueError(
                "drop_seconds and lease_seconds must each be at least three times heartbeat_seconds"
            )
