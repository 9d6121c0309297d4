"""Move limits that stop a sequence of subproblems from jumping to and fro."""

from dataclasses import dataclass

import numpy as np

from ..reliability.model import Array


@dataclass(frozen=True)
class MoveLimits:
    """Per variable, the longest move allowed and the latest one made, as shares of its size."""

    shares: Array
    step: Array

    @staticmethod
    def of(share: float, count: int) -> "MoveLimits":
        return MoveLimits(np.full(count, share), np.zeros(count))

    def box(self, design: Array, sizes: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """What is left of the bounds `low` and `high` around `design`."""
        radius = self.shares * sizes
        return np.maximum(low, design - radius), np.minimum(high, design + radius)

    def after(self, move: Array, sizes: Array, widest: float, eager: bool = False) -> "MoveLimits":
        """Narrows where a variable turned back, and widens where it kept on: if `eager`, however slowly."""
        shares, step = self.shares, move / np.where(sizes > 0, sizes, 1)
        lengths = np.abs([step, self.step])
        narrow = np.clip(0.6 * lengths.max(axis=0), 0.3 * shares, 0.6 * shares)
        moving = lengths.min(axis=0) > 1e-6
        turned, kept = moving & (step * self.step < 0), (moving & eager) | (lengths[0] > 0.2 * shares)
        wide = np.where(kept, np.minimum(1.5 * shares, widest), shares)
        return MoveLimits(np.where(turned, narrow, wide), step)
