"""What still hides a site when two totals are subtracted, of which only one has that site in it.

Masks cannot: the difference is the site's own part. So the site scales its parts by factors that only it
knows. They never change, so that no number of totals averages them away.
"""

from typing import NamedTuple, Self

from protocol.keys import KeyPair

BLUR = 0.06  # the most by which a factor differs from 1, and so the most by which a total is off


class Blur(NamedTuple):
    demand: float = 1.0
    power: float = 1.0

    @classmethod
    def of(cls, keys: KeyPair) -> Self:
        draws = (int.from_bytes(keys.derived(f"blur of {name}")) / 2**256 for name in cls._fields)
        return cls(*(1 + BLUR * (2 * draw - 1) for draw in draws))
