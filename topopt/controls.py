"""Mirror symmetry, extrusion and the smallest member size."""

import numpy as np
from scipy.spatial import KDTree

from ..fem.continuum import Array, Domain
from ..fem.grid import Grid
from .layout import Layout

ROUNDING = 1e-6  # of a cell's size


def cell_size(domain: Domain) -> float:
    """The edge of a cube as large as the typical cell."""
    return float(np.median(domain.volumes) ** (1 / domain.dimension))


def linked_cells(layout: Layout) -> Array | None:
    """Labels from 0 for the groups of cells that share one density; None if each has its own.

    On a grid, and on a mesh that is itself symmetric or extruded, the groups are exact. On another mesh a
    cell goes with the one nearest to its image, so the shape obeys the rule to within a cell.
    """
    domain = layout.domain
    if not layout.mirror and layout.extrude is None:
        return None
    if isinstance(domain, Grid):
        places = np.indices(domain.cells).reshape(domain.dimension, -1)
        for axis in layout.mirror:
            places[axis] = np.minimum(places[axis], domain.cells[axis] - 1 - places[axis])
        if layout.extrude is not None:
            places[layout.extrude] = 0
        return np.unique(np.ravel_multi_index(tuple(places), domain.cells), return_inverse=True)[1]
    size = cell_size(domain)
    points = (domain.centres - (domain.points.min(axis=0) + domain.points.max(axis=0)) / 2) / size
    labels = np.arange(len(points))
    if layout.extrude is not None:
        points[:, layout.extrude] = 0
        points, labels = _columns(points)
    for axis in layout.mirror:
        near = np.flatnonzero(points[:, axis] <= ROUNDING)
        if len(near):
            images = points.copy()
            images[:, axis] = -np.abs(points[:, axis])
            points, labels = points[near], KDTree(points[near]).query(images)[1][labels]
    return np.unique(labels, return_inverse=True)[1]


def _columns(points: Array) -> tuple[Array, Array]:
    """The distinct points of a section, and each cell's among them. A mesh without layers is binned."""
    columns, labels = np.unique(np.round(points / (100 * ROUNDING)), axis=0, return_inverse=True)
    if len(columns) <= len(points) / 2:
        return columns * (100 * ROUNDING), labels.ravel()
    columns, labels = np.unique(np.floor(points), axis=0, return_inverse=True)
    return columns + 0.5 * points.any(axis=0), labels.ravel()


class Thickener:
    """Adds material until every solid cell lies in a solid ball of the diameter `min_size`.

    A ball is the set of cells whose centres are within a radius of one cell's. Where the room between the
    domain's surface and the void regions is narrower than a ball, all of that room is filled. An extruded
    part on a grid is judged by its section.
    """

    def __init__(self, layout: Layout, min_size: float) -> None:
        domain = layout.domain
        self.allowed = ~layout.void
        self.points = np.array(domain.centres)
        self.radius = min_size / 2
        if isinstance(domain, Grid):
            axes = [axis for axis in range(domain.dimension) if axis != layout.extrude]
            spacing, size = domain.spacing[axes], np.array(domain.size)[axes]
            # A ball is an odd number of cells across.
            self.radius = max(
                self.radius, float((np.ceil(self.radius / spacing - 0.5 - ROUNDING) * spacing).max())
            )
            if layout.extrude is not None:
                self.points[:, layout.extrude] *= 2 * self.radius / domain.spacing[layout.extrude]
            depth = (np.minimum(self.points[:, axes], size - self.points[:, axes]) + spacing / 2).min(axis=1)
        else:
            everything = domain.box(*np.outer([-np.inf, np.inf], np.ones(domain.dimension)))
            assert everything.normals is not None
            surface = domain.points[everything.nodes[everything.normals.any(axis=1)]]
            depth = KDTree(surface).query(self.points)[0]
        self.radius *= 1 + ROUNDING
        self.tree = KDTree(self.points)
        # 1 where a whole ball fits, and less the more of it is cut off.
        self.room = np.minimum(np.minimum(depth, self._distances(layout.void)) / self.radius, 1.0)

    def __call__(self, solid: Array, preference: Array) -> Array:
        """New balls go where they fit, and among those places where `preference`, in [0, 1], is highest."""
        cores = solid & (self.room == 1) & np.isinf(self._distances(~solid))
        bare = solid & np.isinf(self._distances(cores))
        merit = np.where(self.allowed, 100 * self.room + preference, -1)
        thick = solid.copy()
        for cell in np.flatnonzero(bare)[np.argsort(-preference[bare], kind="stable")]:
            if bare[cell]:
                around = self._ball(cell)
                ball = self._ball(around[np.argmax(merit[around])])
                thick[ball], bare[ball] = True, False
        return np.asarray(thick & self.allowed)

    def _ball(self, cell: int) -> Array:
        return np.array(self.tree.query_ball_point(self.points[cell], self.radius, return_sorted=True))

    def _distances(self, cells: Array) -> Array:
        """From each cell to the nearest of a mask; infinite beyond the radius."""
        return np.asarray(KDTree(self.points[cells]).query(self.points, distance_upper_bound=self.radius)[0])
