"""A solve with no messages: every node's subproblem in one batch, through the functions that nodes use."""

import time
from collections.abc import Callable

from coordinator.options import Options
from coordinator.planner import Planner
from coordinator.supervisor import Progress, Supervisor
from fognode.servers import price_hint
from fogward.network import Network
from fogward.result import Outcome


def solve_in_process(
    network: Network,
    options: Options,
    on_round: Callable[[Progress], None] | None = None,
    earlier: Planner | None = None,
) -> tuple[Planner, Outcome]:
    """The plan is the planner's `best`. With `earlier`, a planner of the same sites, the start is warm."""
    servers = network.servers(options.objective)
    planner = Planner(network.layout, price_hint(network.sites, options.objective), options)
    if earlier is not None:
        planner.resume(earlier, network.layout.source[network.layout.cloud])
    supervisor = Supervisor(network.layout.nodes, network.total_demand, options)
    started = time.perf_counter()
    while supervisor.status is None:
        totals = planner.absorb(servers.answer(planner.query()))
        planner.follow(supervisor.review(totals, time.perf_counter() - started))
        if on_round is not None:
            on_round(supervisor.history[-1])
    return planner, Outcome(supervisor.status, supervisor.history, time.perf_counter() - started)
