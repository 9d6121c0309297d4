"""From the optimizer's variables to the densities of the cells: links, filter and projection."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..reliability.model import Array
from .controls import Thickener, linked_cells
from .filters import DensityFilter
from .layout import Layout


def project(filtered: Array, sharpness: float) -> tuple[Array, Array]:
    """The smooth step about 1/2 of Wang, Lazarov and Sigmund (2011), and its derivative."""
    step, half = np.tanh(sharpness * (filtered - 0.5)), 0.5 / np.tanh(sharpness / 2)
    return 0.5 + half * step, half * sharpness * (1 - step * step)


class Densities:
    """One variable for each group of linked cells outside the solid and void regions."""

    def __init__(self, layout: Layout) -> None:
        if not 0 < layout.filter_radius < np.inf:
            raise ValueError("the filter radius must be positive")
        self.labels = linked_cells(layout)
        self.solid, self.void = self._whole(layout.solid), self._whole(layout.void)
        if np.any(self.solid & self.void):
            cause = "" if self.labels is None else ", once they are mirrored or extruded"
            raise ValueError(f"a solid and a void region share cells{cause}")
        self.free = ~(self.solid | self.void)
        self.volumes = layout.domain.volumes
        self._groups = (
            None if self.labels is None else np.unique(self.labels[self.free], return_inverse=True)[1]
        )
        self.size = int(self.free.sum() if self._groups is None else self._groups.max(initial=-1) + 1)
        self._cells = slice(None) if self.free.all() else np.flatnonzero(self.free)
        self._weights = self._sum(self.volumes[self._cells])
        # With this radius few members come out thinner, so little is left for the thickener to add.
        self.filter = DensityFilter(layout.domain, max(layout.filter_radius, layout.min_size or 0))
        self._thicken = (
            Thickener(replace(layout, void=self.void), layout.min_size) if layout.min_size else None
        )

    def filtered(self, variables: Array) -> Array:
        """The smooth field, one value per variable, whose level sets are the candidate shapes."""
        smooth = self.filter(self.spread(variables))[self._cells]
        return (
            smooth if self._groups is None else self._sum(self.volumes[self._cells] * smooth) / self._weights
        )

    def physical(self, variables: Array, sharpness: float) -> tuple[Array, Callable[[Array], Array]]:
        """The cells' densities, and the map from a gradient in them to that in the variables."""
        projected, slope = project(self.filtered(variables), sharpness)

        def pullback(gradient: Array) -> Array:
            inner = slope * self._sum(gradient[self._cells])
            if self._groups is not None:
                inner = (inner / self._weights)[self._groups] * self.volumes[self._cells]
            cells = np.zeros(len(gradient))
            cells[self._cells] = inner
            return self._sum(self.filter.pullback(cells)[self._cells])

        return self.spread(projected), pullback

    def spread(self, values: Array) -> Array:
        """One value per variable as a field over the cells, with the regions at 1 and 0."""
        cells = self.solid.astype(float)
        cells[self._cells] = values if self._groups is None else values[self._groups]
        return cells

    def shape(self, chosen: Array, filtered: Array) -> Array:
        """The mask of solid cells that has the `chosen` variables solid and obeys the controls."""
        solid = self.spread(chosen) > 0
        if self._thicken is None:
            return solid
        return self._whole(self._thicken(solid, self.filter(self.spread(filtered))))

    def _sum(self, values: Array) -> Array:
        """From the free cells to the variables."""
        return values if self._groups is None else np.bincount(self._groups, values, self.size)

    def _whole(self, cells: Array) -> Array:
        """A mask with all cells that are linked to its own."""
        mask = np.asarray(cells, bool)
        return mask if self.labels is None else (np.bincount(self.labels, mask) > 0)[self.labels]
