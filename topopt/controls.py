"""Mirror symmetry, extrusion and the smallest member size."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from ..fem.continuum import Array, Domain
from ..fem.grid import Grid
from .filters import ball_sum
from .layout import Layout

ROUNDING = 1e-6  # of a cell's size
ROOM_RUNGS = 8  # the steps in which the room for a ball is compared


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


class Dilation:
    """Puts a ball of the diameter `min_size` on every cell of a core, so that no member can be thinner.

    A ball is the set of cells whose centres lie within a radius of one cell's. Cores are the places where
    it fits between the domain's surface and the void regions, or fits best if the room is narrower. The
    nooks that no ball reaches, such as corners, follow the nearest cell that one does.
    """

    def __init__(self, layout: Layout, min_size: float) -> None:
        domain = layout.domain
        radius = _ball_radius(layout, min_size)
        self._ball = ball_sum(domain, radius)
        to_void = KDTree(domain.centres[layout.void]).query(domain.centres, distance_upper_bound=radius)[0]
        room = np.minimum(np.minimum(_depths(layout, radius), to_void) / radius, 1.0)
        rungs = np.where(layout.void, -1, np.floor(ROOM_RUNGS * room))
        self.cores = np.zeros(len(room), bool)
        for rung in np.unique(rungs[rungs >= 0]):
            self.cores |= (rungs == rung) & (self._ball(1.0 * (rungs > rung)) < 0.5)
        self._counts = self._ball(1.0 * self.cores).round()
        reached = np.flatnonzero(self._counts)
        self._source = np.arange(len(room))
        if len(nooks := np.flatnonzero((self._counts == 0) & ~layout.void)):
            self._source[nooks] = reached[KDTree(domain.centres[reached]).query(domain.centres[nooks])[1]]
        self._counts = np.maximum(self._counts, 1)

    def exact(self, core: Array) -> Array:
        """The mask of all balls on the cells of a mask."""
        return np.asarray(self._ball(1.0 * (core & self.cores)) > 0.5)[self._source]

    def smooth(self, core: Array, power: float) -> tuple[Array, Callable[[Array], Array]]:
        """The soft maximum log(mean(exp(power core))) / power over each ball, and its pullback."""
        raised = self.cores * np.exp(power * core)
        sums = np.maximum(self._ball(raised), self._counts)  # which it is, but for rounding

        def pullback(gradient: Array) -> Array:
            return np.asarray(raised * self._ball(np.bincount(self._source, gradient, len(sums)) / sums))

        return (np.log(sums / self._counts) / power)[self._source], pullback


def _ball_radius(layout: Layout, min_size: float) -> float:
    """On a grid a ball is an odd number of cells across, and that number is rounded up."""
    radius = min_size / 2
    if isinstance(layout.domain, Grid):
        spacing = np.delete(layout.domain.spacing, [] if layout.extrude is None else layout.extrude)
        radius = max(radius, float((np.ceil(radius / spacing - 0.5 - ROUNDING) * spacing).max()))
    return radius * (1 + ROUNDING)


def _depths(layout: Layout, radius: float) -> Array:
    """How far a ball on each cell reaches within the domain. The ends of an extrusion are open."""
    domain = layout.domain
    axes = [axis for axis in range(domain.dimension) if axis != layout.extrude]
    if isinstance(domain, Grid):
        inward = np.minimum(domain.centres, np.array(domain.size) - domain.centres) + domain.spacing / 2
        return np.asarray(inward[:, axes].min(axis=1))
    whole = domain.box(*np.outer([-np.inf, np.inf], np.ones(domain.dimension)))
    assert whole.normals is not None
    sides = np.linalg.norm(whole.normals[:, axes], axis=1) > 0.1 * np.linalg.norm(whole.normals, axis=1)
    return np.asarray(
        KDTree(domain.points[whole.nodes[sides]]).query(domain.centres, distance_upper_bound=radius)[0]
    )
