"""What one round asks and answers, on flat per-link arrays. Times are in seconds.

A node's *column* is every link that it alone can price: the links into its server, its own among
them, and last its link to the cloud. Columns lie end to end, so one node is a batch of one.

A site with several classes of traffic is a batch of several nodes, one for each class. The first has the
site's server, so the column of each other one is only its link to the cloud, or to a refusal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np
from msgspec import UNSET, Struct, UnsetType

from protocol.solver.arrays import Flags, Floats, Indices, sum_by


class Objective(Struct, frozen=True):
    """What the network minimises. Each node builds its own costs from this."""

    model: Literal["mean", "paper"] = "mean"
    energy_weight: float = 0.0  # milliseconds per joule
    cost_weight: float | UnsetType = UNSET  # milliseconds per unit of price; not sent when it is 0


class Columns:
    """An index of the per-link arrays: where each node's column lies, and each link's demand."""

    def __init__(self, sizes: Indices, link_demand: Floats) -> None:
        self.nodes = len(sizes)
        self.ends: Indices = np.cumsum(sizes)
        self.starts: Indices = self.ends - sizes
        self.cloud: Indices = self.ends - 1
        self.owner: Indices = np.repeat(np.arange(self.nodes), sizes)
        self.link_demand = link_demand
        self.demand: Floats = link_demand[self.cloud]
        self.queued: Floats = np.ones(len(link_demand))  # 1 on links that end in a server, 0 on the cloud's
        self.queued[self.cloud] = 0.0
        self.reach = self.load(link_demand)  # all the demand that could come to each server

    def total(self, values: Floats) -> Floats:
        """The sum over each column."""
        return np.add.reduceat(values, self.starts)

    def load(self, flow: Floats) -> Floats:
        """What each server carries."""
        return np.add.reduceat(flow * self.queued, self.starts)

    def only(self, servers: Flags, flow: Floats) -> Floats:
        """`flow` on the links into `servers` and to the cloud, and nothing on the rest."""
        return flow * np.where(servers[self.owner], 1.0, 1 - self.queued)

    def span(self, node: int) -> slice:
        return slice(self.starts[node], self.ends[node])


class Classes:
    """Which site each node belongs to, and which nodes are refused where others would go to the cloud."""

    def __init__(self, counts: Sequence[int], refusable: Sequence[bool] | None = None) -> None:
        self.sites = len(counts)
        self.site: Indices = np.repeat(np.arange(self.sites), counts)
        self.first: Indices = np.cumsum(counts) - counts  # each site's node with the server
        self.refusable: Flags = np.zeros(len(self.site), bool) if refusable is None else np.array(refusable)

    def crossing(self, source: Indices) -> tuple[Indices, Indices]:
        """Each link once for each node of the site that it leaves: the node, and the link's place."""
        counts = np.bincount(self.site)[source]
        link = np.repeat(np.arange(len(source)), counts)
        return self.first[source[link]] + np.arange(len(link)) - (counts.cumsum() - counts)[link], link


class Layout(Columns):
    """A whole network's columns, made from each node's demand and its links to the servers of other sites.

    A source with no demand keeps only its cloud link. `origin` gives each link's position among
    those that were passed in, and -1 for a node's links to its own site and to the cloud.
    """

    def __init__(
        self, demand: Floats, source: Indices, target: Indices, classes: Classes | None = None
    ) -> None:
        self.classes = classes = classes or Classes([1] * len(demand))
        everyone = np.arange(len(demand))
        used, busy = np.flatnonzero(demand[source] > 0), np.flatnonzero(demand > 0)
        owner = np.concatenate([classes.first[target[used]], classes.first[classes.site[busy]], everyone])
        order = np.argsort(owner, kind="stable")
        self.source: Indices = np.concatenate([source[used], busy, everyone])[order]
        self.origin: Indices = np.concatenate([used, np.full(len(busy) + len(demand), -1)])[order]
        super().__init__(np.bincount(owner, minlength=len(demand)), demand[self.source])

    def sent(self, flow: Floats) -> Floats:
        """The sum over each source's row, with the cloud."""
        return sum_by(self.source, flow, self.nodes)

    def all_to_cloud(self) -> Floats:
        """The plan that is feasible whatever the servers can carry."""
        return self.link_demand * (1 - self.queued)


def left_for_cloud(demand: Floats, placed: Floats) -> Floats:
    """The demand that no server takes, with what is only rounding left out."""
    left = demand - placed
    return np.where(left > 1e-12 * demand, left, 0.0)


@dataclass(frozen=True, eq=False)
class Pull:
    """ADMM's proximal term: flows are drawn to `anchor` (ψ), the less so the greater their `weight`."""

    anchor: Floats
    weight: Floats
    coupling: Floats  # κ, for each node


class Move(IntEnum):
    """A step in the search over which servers are in use. Each node applies it to its own state.

    A server is *free* (on its convex envelope) or *held*, on or off. A free one that the last plan uses
    only in part is *undecided*. One held on that cannot find work enough for its floor is *starved*.
    From `STAY` up, a code also says that the problem has changed somewhere; every node then gets one.
    """

    NONE = 0
    QUIET = 1  # leave yourself out of this round's count of the undecided
    SAVE = 2  # remember your state
    STAY = 3  # keep your state, while others change theirs
    FREE = 4  # go back to your convex envelope
    ROUND = 5  # if free, hold the nearer state
    SETTLE = 6  # the same, if undecided
    FLIP = 7  # if held, hold the other state
    RESTORE = 8  # go back to the state that you saved
    YIELD = 9  # if starved, hold off
    DROP = 10  # if under your floor, hold off
    REPENT = 11  # if the prices favour the state that you do not hold, become free
    AS_IS = 12  # hold the state that your server is really in, if you are the one who switches it
    LEAN = 128  # + k: if undecided and in use k% of the time or more, hold on; or off, if far under a floor


# Neighbours that decide in the same round cannot allow for each other, so some moves are made by only some.
ASKED_SHARE = 0.4


def is_by_lot(move: int) -> bool:
    return move in (Move.SETTLE, Move.YIELD, Move.DROP) or move >= Move.LEAN


def changes_problem(move: Indices) -> Flags:
    """Whether each `Move` says that some server's state has changed, so that the solve must adapt afresh."""
    return move >= Move.STAY


@dataclass(frozen=True, eq=False)
class Query:
    """What the nodes are asked in a round. Without `pull`, each minimises its plain Lagrangian."""

    price: Floats
    pull: Pull | None
    candidate: Floats  # a plan to be costed
    move: Indices  # for each node, a `Move`


class Totals(NamedTuple):
    """The figures of a round that mean something only when summed over all nodes."""

    cost: float  # of the candidate
    bound: float  # on the optimum
    delay: float  # the part of `cost` that is response time, at its true weight
    narrowed: float  # a bound on the plans that keep the states now held
    relaxed: float  # the candidate's cost with each free server on its envelope
    undecided: float  # a count of servers
    starved: float  # likewise


@dataclass(frozen=True, eq=False)
class Answer:
    """What the nodes answer in a round."""

    flow: Floats  # the service vectors
    figures: Floats  # a row for each node: its part of each of the `Totals`


@dataclass(frozen=True, eq=False)
class Directive:
    """What the totals of one round mean for the next."""

    keep: bool  # the candidate just costed is the best plan so far
    move: Indices
