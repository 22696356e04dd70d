"""What still hides a site when two totals are subtracted, of which only one has that site in it.

Masks cannot: the difference is the site's own part. So the site scales its parts by factors that only it
knows. They never change, so that no number of totals averages them away.
"""

from typing import NamedTuple, Self

from protocol.keys import KeyPair
from protocol.solver.rounds import Totals

BLUR = 0.06  # the most by which a factor differs from 1, and so the most by which a total is off


class Blur(NamedTuple):
    demand: float = 1.0
    power: float = 1.0
    left_out: float = 0.0  # of a solve's totals: a share of what its server costs even when unused

    @classmethod
    def of(cls, keys: KeyPair) -> Self:
        demand, power, share = (
            int.from_bytes(keys.derived(f"blur of {name}")) / 2**256 for name in cls._fields
        )
        return cls(1 + BLUR * (2 * demand - 1), 1 + BLUR * (2 * power - 1), share)

    def lessened(self, totals: Totals, unused: float) -> Totals:
        """Costs and bounds fall alike, so their gap stays true, and as a share it errs on the safe side."""
        costs = ("cost", "bound", "narrowed", "relaxed")
        return totals._replace(**{name: getattr(totals, name) - self.left_out * unused for name in costs})
