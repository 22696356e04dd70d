"""What an observer has seen of one node, in a form that does not depend on the level of privacy."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from protocol.solver.arrays import Floats
from protocol.solver.rounds import Totals

# A flow this close to a bound may be a bound that was rounded or trimmed.
AT_BOUND = 1e-6


@dataclass(frozen=True, eq=False)
class Evidence:
    """The numbers that an observer has of one node.

    There is a row for each round, and NaN for what was not seen. Links are those into the node's server.

    An observer who sees only some links takes the others to be idle. Where they were not, the
    equations do not fit, which the methods notice.
    """

    node: str
    arrival_rate: float
    own_price: Floats
    sources: tuple[str, ...]  # of the links; the node's own name is its own demand
    link_demand: Floats
    price: Floats
    marginal: Floats  # see `implied_marginal`
    share: Floats  # of each link's demand, in the answer
    load: Floats  # of the answer
    candidate: Floats  # the plan that was costed, without the cloud
    to_cloud: Floats
    figures: Floats  # the node's part of each of the `Totals`
    other_classes: Floats | None = (
        None  # `to_cloud` is of the first class, and this has a column for each other
    )
    offered: Floats | None = None  # from the coupled metric: its whole row, and the marginal cost of that

    def without_fullest(self) -> Self:
        """A server that is in use for a share of the time bounds every link by that share."""
        fullest = np.fmax.reduce(self.share, axis=1, initial=0, keepdims=True)
        return replace(self, marginal=np.where(self.share < (1 - AT_BOUND) * fullest, self.marginal, np.nan))

    def figure(self, name: str) -> Floats:
        return self.figures[:, Totals._fields.index(name)]


def implied_marginal(flow: Floats, demand: Floats, price: Floats, pulled: Floats | float) -> Floats:
    """τ + f′(x) + the multiplier of a limit, on each link whose flow is between its bounds.

    That is the node's optimality condition: the price, less the gradient `pulled` of the proximal term.
    """
    between = (flow > AT_BOUND * demand) & (flow < (1 - AT_BOUND) * demand)
    return np.where(between, price - pulled, np.nan)


def unseen(*shape: int) -> Floats:
    return np.full(shape, np.nan)
