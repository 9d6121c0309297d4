"""From the optimizer's variables to the densities of the cells: links, filter, projection and dilation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..fem.continuum import StructureError
from ..reliability.model import Array
from .controls import Dilation, linked_cells
from .filters import DensityFilter
from .layout import Layout

MOST_POWER = 20.0  # of the soft maximum; exp() of more would drown the void in the FFT's rounding
EDGE_SHARPNESS = 6.0  # enough to fill a ball's rim, where the soft maximum falls short of the true one


def project(filtered: Array, sharpness: float) -> tuple[Array, Array]:
    """The smooth step about 1/2 of Wang, Lazarov and Sigmund (2011), and its derivative."""
    step, half = np.tanh(sharpness * (filtered - 0.5)), 0.5 / np.tanh(sharpness / 2)
    return 0.5 + half * step, half * sharpness * (1 - step * step)


class Densities:
    """One variable for each group of linked cells outside the solid and void regions."""

    def __init__(self, layout: Layout) -> None:
        if not 0 < layout.filter_radius < np.inf:
            raise StructureError("the filter radius must be positive")
        self.labels = linked_cells(layout)
        self.solid, self.void = self._whole(layout.solid), self._whole(layout.void)
        if np.any(self.solid & self.void):
            cause = "" if self.labels is None else ", once they are mirrored or extruded"
            raise StructureError(f"a solid and a void region share cells{cause}")
        self.free = ~(self.solid | self.void)
        self.volumes = layout.domain.volumes
        self._groups = (
            None if self.labels is None else np.unique(self.labels[self.free], return_inverse=True)[1]
        )
        self.size = int(self.free.sum() if self._groups is None else self._groups.max(initial=-1) + 1)
        self._cells = slice(None) if self.free.all() else np.flatnonzero(self.free)
        self._weights = self._sum(self.volumes)
        self.filter = DensityFilter(layout.domain, max(layout.filter_radius, (layout.min_size or 0) / 2))
        self._dilation = (
            Dilation(replace(layout, void=self.void), layout.min_size) if layout.min_size else None
        )

    def filtered(self, variables: Array) -> Array:
        """The smooth field, one value per variable, whose level sets are the candidate shapes."""
        return self._mean(self.filter(self.spread(variables)))

    def physical(self, variables: Array, sharpness: float) -> tuple[Array, Callable[[Array], Array]]:
        """The cells' densities, and the map from a gradient in them to that in the variables."""
        values, slope = project(self.filtered(variables), sharpness)
        widen = None
        if self._dilation is not None:
            wide, widen = self._dilation.smooth(
                self.spread(values) * self.free, min(2 * sharpness, MOST_POWER)
            )
            values, edge = project(self._mean(wide), min(sharpness, EDGE_SHARPNESS))

        def pullback(gradient: Array) -> Array:
            inner = self._sum(gradient)
            if widen is not None:
                inner = self._sum(widen(self._unmean(edge * inner)))
            return self._sum(self.filter.pullback(self._unmean(slope * inner)))

        return self.spread(values), pullback

    def spread(self, values: Array) -> Array:
        """One value per variable as a field over the cells, with the regions at 1 and 0."""
        cells = self.solid.astype(float)
        cells[self._cells] = values if self._groups is None else values[self._groups]
        return cells

    def ranked(self, filtered: Array, gain: float) -> Array:
        """The variables in the order in which they turn solid. Those above 1/2 come first.

        A thin member is a low ridge of the field, which a plain threshold cuts before it thins the others,
        and thickens after them. A `gain` raises ridges; one just below 0 only breaks ties.
        """
        return np.lexsort((gain * self.filtered(filtered) - (1 + gain) * filtered, filtered <= 0.5))

    def shape(self, chosen: Array) -> Array:
        """The mask of solid cells if the variables of the mask `chosen` are solid."""
        solid = self.spread(chosen) > 0
        if self._dilation is None:
            return solid
        return np.asarray((self._whole(self._dilation.exact(solid & self.free)) & self.free) | self.solid)

    def _sum(self, cells: Array) -> Array:
        """The transpose of `spread`."""
        values = cells[self._cells]
        return values if self._groups is None else np.bincount(self._groups, values, self.size)

    def _mean(self, cells: Array) -> Array:
        """A field's mean over each variable's cells."""
        return cells[self._cells] if self._groups is None else self._sum(self.volumes * cells) / self._weights

    def _unmean(self, values: Array) -> Array:
        """The transpose of `_mean`."""
        cells = np.zeros(len(self.free))
        if self._groups is not None:
            values = (values / self._weights)[self._groups] * self.volumes[self._cells]
        cells[self._cells] = values
        return cells

    def _whole(self, cells: Array) -> Array:
        """A mask with all cells that are linked to its own."""
        mask = np.asarray(cells, bool)
        return mask if self.labels is None else (np.bincount(self.labels, mask) > 0)[self.labels]
