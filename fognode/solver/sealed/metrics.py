"""How a sealed node moves its prices: alone by the diagonal metric, or by the coupled one with all others.

A round calls `requests` as a source; `pull` and then `offered` as a server; and `update` as a source again.
"""

import os
from collections.abc import Hashable, Sequence

import numpy as np

from protocol.boxes import SEED_FIELDS, CoupledRequest, Request
from protocol.codec import unpack
from protocol.solver import blind
from protocol.solver.admm import DIAGONAL, SEALED_COUPLED, Admm, Links, Prices
from protocol.solver.arrays import Floats, Indices
from protocol.solver.rounds import Columns, Pull
from protocol.solver.stiffness import Stiffness, given_back

Keys = Sequence[Hashable]  # by which a class or a link is known again in the next solve


class Diagonal:
    """The source keeps all of its row. `row` gives the class of each link of that."""

    def __init__(self, row: Indices, demand: Floats, hint: Floats, classes: Keys, links: Keys) -> None:
        self._row, self.classes, self._links = row, classes, links
        self._admm = Admm(row, demand, hint, DIAGONAL)
        self.prices = self._admm.prices

    def resume(self, earlier: "Diagonal | Coupled") -> None:
        if isinstance(earlier, Diagonal):
            was = _places(self.classes, earlier.classes), _places(self._links, earlier._links)
            self._admm.resume(earlier._admm, *was)

    def requests(self, candidate: Floats) -> Floats:
        admm, prices, row = self._admm, self.prices, self._row
        fields = Request(prices.demand[row], prices.price[row], admm.links.anchor, admm.weight, candidate)
        return np.column_stack(fields)

    def pull(self, columns: Columns, asked: Floats, has_changed: bool) -> Pull:
        if has_changed:
            self._admm.restart()
        request = Request(*asked.T.copy())
        return Pull(request.anchor, request.weight, np.zeros(columns.nodes))

    def offered(self, flow: Floats) -> None:
        """A server keeps nothing."""

    def update(self, flow: Floats, solution: bytes) -> None:
        self._admm.update(flow)


class Coupled:
    """The source keeps its prices, and the server the anchors and weights of the links in its `column`."""

    _columns: Columns
    _stiffness: Stiffness
    _price: Floats  # these three are of the last answer
    _pull: Pull
    _flow: Floats

    def __init__(
        self, row: Indices, demand: Floats, hint: Floats, classes: Keys, column: Keys, unknowns: int
    ) -> None:
        self._row, self.classes, self._column, self._unknowns = row, classes, column, unknowns
        self.prices = Prices(demand, hint, SEALED_COUPLED)
        self._links: Links | None = None
        self._earlier: Coupled | None = None

    def resume(self, earlier: "Diagonal | Coupled") -> None:
        self.prices.resume(earlier.prices, _places(self.classes, earlier.classes))
        if isinstance(earlier, Coupled):
            self._earlier = earlier._earlier or earlier  # that one may have ended before its first answer

    def requests(self, candidate: Floats) -> Floats:
        prices, row = self.prices, self._row
        random = np.frombuffer(os.urandom(8 * SEED_FIELDS * len(prices.demand)), "<u8")
        self._seeds = (random >> 16).astype(float).reshape(-1, SEED_FIELDS)
        even = 1 / np.bincount(row)[row]
        fields = CoupledRequest(prices.demand[row], prices.price[row], prices.scale[row], even, candidate)
        return np.column_stack([*fields, self._seeds[row]])

    def pull(self, columns: Columns, asked: Floats, has_changed: bool) -> Pull:
        """The step that each source made is read from its new price."""
        request = CoupledRequest(*asked.T[:-SEED_FIELDS].copy())
        if (links := self._links) is None:
            self._links = links = self._begin(columns, request)
        else:
            last, step = self._pull, request.price - self._price
            links.move(self._flow, last.weight, step, given_back(columns, last.coupling, last.weight, step))
            self._stiffness.learn(self._price, last, self._flow, links.freedom)
        if has_changed:
            for part in self.prices, links, self._stiffness:
                part.restart()
        scale, self._price = np.abs(request.scale), request.price
        self._rows = blind.secret_rows(asked[:, -SEED_FIELDS:], scale, request.demand, self._unknowns)
        self._pull = Pull(links.anchor, links.weights(scale), self._stiffness.kappa)
        return self._pull

    def offered(self, flow: Floats) -> Floats:
        """Gives this server's part of the system."""
        assert self._links is not None
        self._flow = flow
        rows, self._rows = self._rows, np.empty(0)
        return blind.part_of_system(self._columns, rows, self._pull, self._links.relaxed(flow))

    def update(self, flow: Floats, solution: bytes) -> None:
        rows = blind.secret_rows(self._seeds, self.prices.scale, self.prices.demand, self._unknowns)
        self.prices.move(rows @ unpack(solution, self._unknowns) * (self.prices.demand > 0))

    def _begin(self, columns: Columns, request: CoupledRequest) -> Links:
        self._columns, self._stiffness = columns, Stiffness(columns)
        links, earlier, self._earlier = (
            Links(request.demand, request.even, SEALED_COUPLED),
            self._earlier,
            None,
        )
        if earlier is not None and (old := earlier._links) is not None:
            was = _places(self._column, earlier._column)
            kept = (was >= 0) & (old.demand[was] > 0)
            links.anchor = np.where(kept, old.anchored_share[was] * links.demand, links.anchor)
            links.share = np.where(kept, old.share[was], links.share)
            self._stiffness.resume(earlier._stiffness, np.zeros(columns.nodes, np.intp))
        return links


def _places(wanted: Keys, among: Keys) -> Indices:
    place = {key: number for number, key in enumerate(among)}
    return np.array([place.get(key, -1) for key in wanted])
