"""What one round asks and answers, on flat per-link arrays. Times are in seconds.

A node's *column* is every link that it alone can price: the links into its server, its own among
them, and last its link to the cloud. Columns lie end to end, so one node is a batch of one.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np
from msgspec import Struct

from protocol.arrays import Flags, Floats, Indices, sum_by


class Objective(Struct, frozen=True):
    """What the network minimises. Each node builds its own costs from this."""

    model: Literal["mean", "paper"] = "mean"
    energy_weight: float = 0.0  # milliseconds per joule


class Columns:
    """Where each node's column lies, and the demand of each link's source."""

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


class Layout(Columns):
    """A whole network's columns, made from its demand and its links between different nodes.

    A source with no demand keeps only its cloud link. `origin` gives each link's position among
    those that were passed in, and -1 for a node's links to itself and to the cloud.
    """

    def __init__(self, demand: Floats, source: Indices, target: Indices) -> None:
        everyone = np.arange(len(demand))
        used, busy = np.flatnonzero(demand[source] > 0), np.flatnonzero(demand > 0)
        owner = np.concatenate([target[used], busy, everyone])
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
    STAY = 3
    FREE = 4
    ROUND = 5  # if free, hold the nearer state
    SETTLE = 6  # the same, if undecided
    FLIP = 7  # if held, hold the other state
    RESTORE = 8  # go back to the state that you saved
    YIELD = 9  # if starved, hold off
    DROP = 10  # if under your floor, hold off
    REPENT = 11  # if the prices favour the state that you do not hold, become free
    LEAN = 128  # + k: if undecided and in use k% of the time or more, hold on; or off, if far under a floor


@dataclass(frozen=True, eq=False)
class Query:
    """Without `pull`, a node answers with the minimiser of its plain Lagrangian."""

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
    flow: Floats  # the service vectors
    figures: Floats  # a row for each node: its part of each of the `Totals`


@dataclass(frozen=True, eq=False)
class Directive:
    """What the totals of one round mean for the next."""

    keep: bool  # the candidate just costed is the best plan so far
    move: Indices
