"""Searches that cannot overspend a dear model's budget."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .margins import Margins, Tally
from .model import Array, Gradients, Indices


@dataclass
class Rationed:
    """The model of `margins` while `left` points last, and NaN from then on, which ends any search.

    A gradient is charged as the size + 1 points of a forward difference.
    """

    margins: Margins
    left: int
    refused: bool = False

    @property
    def names(self) -> Sequence[str]:
        return self.margins.names

    def _grants(self, rows: int, price: int) -> bool:
        if rows * price > self.left:
            self.refused = True
            return False
        self.left -= rows * price
        self.margins.tally.calls += rows
        return True

    def values(self, x: Array, which: Indices) -> Array:
        granted = self._grants(len(x), 1)
        return self.margins.model.values(x, which) if granted else np.full((len(x), len(which)), np.nan)

    def gradients(self, x: Array, which: Indices, design: bool = False) -> Gradients:
        # The limit states all start at one point, and one run of a solver gives them all.
        distinct = len(np.unique(x, axis=0))
        if self._grants(distinct, x.shape[1] + 1):
            return self.margins.model.gradients(x, which, design)
        return Gradients(np.full(len(x), np.nan), np.full(x.shape, np.nan))

    def as_margins(self) -> Margins:
        return replace(self.margins, model=self, tally=Tally())
