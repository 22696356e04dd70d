"""The loads that a site's limits leave to its server, and what to say when they leave none."""

from collections.abc import Sequence

import numpy as np

from fognode.model.power import ROUNDING, Power, limits
from fognode.model.queueing import Queues
from fognode.model.site import Site
from protocol.solver.arrays import Floats
from protocol.solver.rounds import Objective

# A queue at its service rate never empties, so no server is planned closer to it than this.
STABLE_SHARE = 1 - 1e-7


class Limits:
    """The range of loads that each server's limits on load, response time and power allow.

    A server carries nothing, or between `floor` and `cap`. Both are 0 if only nothing is allowed.
    """

    def __init__(self, sites: Sequence[Site], objective: Objective) -> None:
        self._sites = sites
        self.power = Power.of(sites)
        service_rate = np.array([site.service_rate for site in sites], dtype=float)
        # A site with no server gets a cap of zero, and then any service rate will do.
        workers = np.array([site.workers for site in sites])
        gain = np.array([site.batch_gain for site in sites], dtype=float)
        self.queues = Queues(np.where(service_rate > 0, service_rate, 1.0), workers, gain)
        self._stated = np.minimum(limits([site.max_load for site in sites]), STABLE_SHARE * service_rate)
        self._timely, self._affordable = self._timely_load(), self.power.budget_load()
        self._most: Floats = np.minimum(self._stated, np.minimum(self._timely, self._affordable))
        self._chi = self.power.efficient_load()
        floor, cap = self._chi, self._most
        if objective.model == "paper":
            printed = np.where(np.isfinite(self._chi), self._chi, 0.0)
            floor = np.zeros(len(sites))
            cap = np.minimum(cap, np.where(np.isfinite(self.power.limit_j), printed, np.inf))
        usable = floor <= cap * (1 + ROUNDING)
        self.floor: Floats = np.where(usable, np.minimum(floor, cap), 0.0)
        self.cap: Floats = np.where(usable, cap, 0.0)

    def warnings(self) -> list[str]:
        """A line for each server that its limits shut, or that would draw more asleep than awake."""
        sites = self._sites
        shut = np.flatnonzero((self.cap == 0) & (self._stated > 0)).tolist()
        return [f"node {sites[node].id} will serve nothing: {self._reason(node)}" for node in shut] + [
            f"node {site.id} will never sleep: sleep_w is {site.sleep_w:g}, which is more than "
            f"its static_w of {site.static_w:g}"
            for site in sites
            if site.can_sleep and site.sleep_w > site.static_w
        ]

    def _timely_load(self) -> Floats:
        """The greatest load within `max_response_ms` (θ), which covers the user round trip and the server."""
        allowed_ms = limits([site.max_response_ms for site in self._sites])
        allowed_ms -= np.array([site.user_rtt_ms for site in self._sites])
        load = np.where(allowed_ms > 0, np.inf, 0.0)
        limited = np.flatnonzero(np.isfinite(allowed_ms) & (allowed_ms > 0))
        if limited.size:
            load[limited] = self.queues.take(limited).load_within(allowed_ms[limited] / 1000)
        return load

    def _reason(self, node: int) -> str:
        site, idle_w, request_j = self._sites[node], self.power.idle_w[node], self.power.request_j[node]
        if self._affordable[node] == 0:
            return (
                f"power_budget_w is {site.power_budget_w:g}, and its idle draw (pue × static_w) is "
                f"already {idle_w:g} W; raise the budget"
            )
        if self._timely[node] == 0:
            least_ms = site.user_rtt_ms + 1000 * site.batch_gain * site.workers / site.service_rate
            return (
                f"max_response_ms is {site.max_response_ms:g}, and an idle server takes {least_ms:g} ms "
                "with user_rtt_ms; raise the limit"
            )
        if self._chi[node] == 0:
            return "the paper's model caps its load at χ, which is 0 when static_w is; give static_w"
        most = self._most[node]
        return (
            f"max_joules_per_request is {site.max_joules_per_request:g}, which no load reaches: at its "
            f"greatest, {most:g} requests/s, it uses {idle_w / most + request_j:.4g} J a request; "
            "raise the limit"
        )


def limit_warnings(sites: Sequence[Site], objective: Objective | None = None) -> list[str]:
    """What an operator should hear about these sites' limits: the node, the reason and the remedy."""
    return Limits(sites, objective or Objective()).warnings()
