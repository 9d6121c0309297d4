"""The density filter: a mean over the neighbourhood, weighted by cell volume and by a cone.

Its cost does not grow with the radius. A grid is convolved by FFT. A mesh with many cells to a
neighbourhood is first lumped onto a lattice whose spacing follows the radius.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from numba import get_num_threads
from scipy import fft, sparse
from scipy.spatial import KDTree

from ..fem.continuum import Array, Domain, StructureError
from ..fem.grid import Grid, memory_at_hand

THREADED = 200_000  # cells; a smaller transform is over before a second thread wakes
MOST_NEIGHBOURS = 100  # on average, for which the cone is stored cell by cell
LATTICE_STEPS = 3  # to a radius
LATTICE_CONE = 0.85  # lumping and reading back blur too; with this narrower cone the spread is the same
BYTES_PER_PAIR = 40  # of neighbours, while their matrix is built

Map = Callable[[Array], Array]


class DensityFilter:
    """x -> C V x / C V 1, where C is the symmetric matrix of the cone and V holds the cells' volumes."""

    def __init__(self, domain: Domain, radius: float) -> None:
        self._cone = _on_grid(domain, radius, _cone) if isinstance(domain, Grid) else _on_mesh(domain, radius)
        self._volumes = domain.volumes / domain.volumes.mean()
        self._sums = self._cone(self._volumes)

    def __call__(self, values: Array) -> Array:
        return np.asarray(self._cone(self._volumes * values) / self._sums)

    def pullback(self, slopes: Array) -> Array:
        """The transpose."""
        return np.asarray(self._volumes * self._cone(slopes / self._sums))


def ball_sum(domain: Domain, radius: float) -> Map:
    """The sum of a field over the cells whose centres lie within `radius` of each cell's."""
    if isinstance(domain, Grid):
        return _on_grid(domain, radius, _flat)
    points = domain.centres / radius
    if (needed := BYTES_PER_PAIR * len(points) * _neighbours(points)) > memory_at_hand():
        raise StructureError(
            f"a smallest size of so many cells needs about {needed / 1e9:.1f} GB on this mesh"
        )
    matrix = _matrix(points, _flat)
    return lambda values: np.asarray(matrix @ values)


def _cone(distances: Array) -> Array:
    return np.asarray(np.clip(1 - distances, 0, 1))


def _flat(distances: Array) -> Array:
    return np.where(distances <= 1, 1.0, 0.0)


def _on_grid(grid: Grid, radius: float, weight: Map) -> Map:
    reach = np.minimum(np.ceil(radius / grid.spacing).astype(int) - 1, np.array(grid.cells) - 1).clip(0)
    if not reach.any():
        return np.copy
    shape = [fft.next_fast_len(int(count), real=True) for count in grid.cells + reach]
    steps = [np.arange(-extent, extent + 1) for extent in reach]
    squares = sum(np.ix_(*((step * h / radius) ** 2 for step, h in zip(steps, grid.spacing, strict=True))))
    weights = np.zeros(shape)
    weights[np.ix_(*steps)] = weight(np.sqrt(squares))
    spectrum = fft.rfftn(weights).real
    inside = tuple(map(slice, grid.cells))

    def convolve(values: Array) -> Array:
        workers = get_num_threads() if values.size > THREADED else 1
        waves = fft.rfftn(values.reshape(grid.cells), shape, workers=workers)
        waves *= spectrum
        return np.ravel(fft.irfftn(waves, shape, overwrite_x=True, workers=workers)[inside])

    return convolve


def _on_mesh(domain: Domain, radius: float) -> Map:
    points = (domain.centres - domain.centres.min(axis=0)) / radius
    if _neighbours(points) <= MOST_NEIGHBOURS:
        direct = _matrix(points, _cone)
        return lambda values: np.asarray(direct @ values)
    lumping, nodes = _lumped(points * LATTICE_STEPS)
    cone = _matrix(nodes / (LATTICE_CONE * LATTICE_STEPS), _cone)
    return lambda values: np.asarray(lumping @ (cone @ (lumping.T @ values)))


def _neighbours(points: Array) -> float:
    """How many points lie within a distance of 1 of each, by a sample."""
    sample = points[:: max(1, len(points) // 500)]
    return float(KDTree(points).query_ball_point(sample, 1.0, return_length=True).mean())


def _matrix(points: Array, weight: Map) -> sparse.csr_array:
    """The weights between points up to a distance of 1."""
    first, second = KDTree(points).query_pairs(1.0, output_type="ndarray").T.astype(np.int32)
    distances = np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in points.T))
    upper = sparse.csr_array((weight(distances), (first, second)), (len(points),) * 2)
    return sparse.csr_array(upper + upper.T + sparse.eye_array(len(points)))


def _lumped(points: Array) -> tuple[sparse.csr_array, Array]:
    """The multilinear shares of each point at the whole-numbered points around it, and those points."""
    within, below = np.modf(points)
    corners = np.array(list(product((0, 1), repeat=points.shape[1])))
    shape = tuple(below.max(axis=0).astype(int) + 2)
    places = np.stack(
        [np.ravel_multi_index(tuple((below.astype(int) + c).T), shape) for c in corners], axis=1
    )
    shares = np.stack([np.where(c, within, 1 - within).prod(axis=1) for c in corners], axis=1)
    used, columns = np.unique(places.ravel(), return_inverse=True)
    bounds = np.arange(len(points) + 1) * len(corners)
    return sparse.csr_array((shares.ravel(), columns, bounds)), np.stack(
        np.unravel_index(used, shape), 1
    ) * 1.0
