"""What servers draw, and the loads that their power limits allow. Watts, joules and requests/s."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from msgspec import Struct

from fognode.model.site import Site
from protocol.solver.arrays import Flags, Floats, ratio

# Figures that are equal on paper, as a budget of 11 W and 1.1 × 10 W, must not differ by their rounding.
ROUNDING = 1e-12


class Switch(Struct, frozen=True):
    """The state that a server is in, and the watts that a plan is charged if it asks for the other."""

    is_awake: bool
    watts: float
    least_cost: float = 0.0  # whatever the weight, in seconds of delay for each second


@dataclass(frozen=True, eq=False)
class Power:
    """The power model of a batch of servers: at load x each draws w = e (wˢ + wᴰ x).

    wˢ is the static draw, wᴰ the energy of a request, and e the power usage effectiveness (PUE), which
    every figure here already includes.
    """

    idle_w: Floats
    request_j: Floats
    sleeps: Flags  # whenever it serves nothing
    unused_w: Floats  # the draw of a server that serves nothing, asleep or not
    cloud_j: Floats
    budget_w: Floats  # infinite where there is none
    limit_j: Floats  # η̄, likewise

    @classmethod
    def of(cls, sites: Sequence[Site]) -> Self:
        pue = np.array([site.pue for site in sites])
        idle_w = pue * np.array([site.static_w for site in sites])
        sleeps = np.array([may_sleep(site) for site in sites])
        return cls(
            idle_w=idle_w,
            request_j=pue * np.array([site.dynamic_j for site in sites]),
            sleeps=sleeps,
            unused_w=np.where(sleeps, pue * np.array([site.sleep_w for site in sites]), idle_w),
            cloud_j=np.array([site.cloud_j for site in sites], dtype=float),
            budget_w=limits([site.power_budget_w for site in sites]),
            limit_j=limits([site.max_joules_per_request for site in sites]),
        )

    def draw_w(self, load: Floats) -> Floats:
        return np.where(load > 0, self.idle_w + self.request_j * load, self.unused_w)

    def budget_load(self) -> Floats:
        """The greatest load within the power budget, or 0 if the idle draw is over it."""
        load = ratio(np.maximum(self.budget_w - self.idle_w, 0), self.request_j, np.inf)
        return np.where(self.idle_w <= self.budget_w * (1 + ROUNDING), load, 0.0)

    def efficient_load(self) -> Floats:
        """χ = e wˢ / (η̄ − e wᴰ): the least load at which w / x ≤ η̄, or infinity if there is none."""
        load = ratio(self.idle_w, self.limit_j - self.request_j, np.inf)
        return np.where((self.idle_w == 0) & (self.request_j <= self.limit_j * (1 + ROUNDING)), 0.0, load)


def limits(values: Sequence[float | None]) -> Floats:
    """An optional upper limit for each site, with infinity for none."""
    return np.array([np.inf if value is None else value for value in values], dtype=float)


def may_sleep(site: Site) -> bool:
    return site.can_sleep and site.sleep_w <= site.static_w


def draws_power(site: Site) -> bool:
    """Whether the site states any use of energy, without which there is none to weigh."""
    return site.static_w > 0 or site.dynamic_j > 0 or site.cloud_j > 0


def has_power_figures(site: Site) -> bool:
    """Whether any of the site's power values differs from its default."""
    limited = site.power_budget_w is not None or site.max_joules_per_request is not None
    return draws_power(site) or limited or site.can_sleep or site.pue != 1 or site.sleep_w > 0
