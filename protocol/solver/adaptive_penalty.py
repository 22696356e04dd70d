"""The adaptive penalty of ADMM: a factor on each link's weight that follows how the link has been moving.

A great weight moves flows quickly and prices slowly, and a small one the reverse. Each link's factor
depends only on its own row, so a sealed source can keep it alone.
"""

import numpy as np

from protocol.solver.arrays import Floats

RISE, FALL, IDLE_FALL = 1.35, 0.625, 0.85
LEAST = 0.003
FULL_SHARE = 1 - 1e-8
STALL = 10.0  # a link has stalled when its offer misses its anchor by this many times the anchor's move


class AdaptivePenalty:
    """A `factor` for each link. It rises, up to `most`, while the link's flow keeps one direction."""

    def __init__(self, links: int, most: float) -> None:
        self._most = most
        self._direction = self._price_direction = np.zeros(links)
        self.factor = np.ones(links)

    def follow(self, share: Floats, move: Floats, miss: Floats, price_step: Floats, freedom: float) -> None:
        """Take each link's share of its source's demand, Δψ, φ − ψ and δ."""
        direction, price_direction = np.sign(move), np.sign(price_step)
        # Link delays are linear, so work creeps round a cycle at w times the delay that it saves.
        creeping = direction * self._direction > 0
        # A link that cannot follow its source's price only shortens that price's steps.
        stalled = (price_direction * self._price_direction > 0) & (np.abs(miss) > STALL * np.abs(move))
        pinned = stalled | (share >= FULL_SHARE)
        free = np.minimum(np.maximum(self.factor * np.where(creeping, RISE, FALL), 1), self._most)
        aim = np.where(share > 0, np.where(pinned, FALL * self.factor, free), IDLE_FALL * self.factor)
        aim = np.maximum(aim, LEAST)
        self.factor = aim if freedom == 1 else self.factor * (aim / self.factor) ** freedom
        self._direction, self._price_direction = direction, price_direction
