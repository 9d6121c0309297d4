"""The density filter: a mean over the neighbourhood, weighted by cell volume and by a cone.

Its cost does not grow with the radius. A grid is convolved by FFT. A mesh with many cells to a
neighbourhood is first lumped onto a lattice whose spacing follows the radius.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import fft, sparse
from scipy.spatial import KDTree

from ..fem.continuum import Array, Domain
from ..fem.grid import Grid

MOST_NEIGHBOURS = 100  # on average, for which the cone is stored cell by cell
LATTICE_STEPS = 3  # to a radius
LATTICE_CONE = 0.85  # lumping and reading back blur too; with this narrower cone the spread is the same


class DensityFilter:
    """x -> C V x / C V 1, where C is the symmetric matrix of the cone and V holds the cells' volumes."""

    def __init__(self, domain: Domain, radius: float) -> None:
        self._cone = _on_grid(domain, radius) if isinstance(domain, Grid) else _on_mesh(domain, radius)
        self._volumes = domain.volumes / domain.volumes.mean()
        self._sums = self._cone(self._volumes)

    def __call__(self, values: Array) -> Array:
        return np.asarray(self._cone(self._volumes * values) / self._sums)

    def pullback(self, slopes: Array) -> Array:
        """The transpose."""
        return np.asarray(self._volumes * self._cone(slopes / self._sums))


def _on_grid(grid: Grid, radius: float) -> Callable[[Array], Array]:
    reach = np.minimum(np.ceil(radius / grid.spacing).astype(int) - 1, np.array(grid.cells) - 1).clip(0)
    if not reach.any():
        return np.copy
    shape = [fft.next_fast_len(int(count), real=True) for count in grid.cells + reach]
    steps = [np.arange(-extent, extent + 1) for extent in reach]
    squares = sum(np.ix_(*((step * h / radius) ** 2 for step, h in zip(steps, grid.spacing, strict=True))))
    cone = np.zeros(shape)
    cone[np.ix_(*steps)] = np.maximum(1 - np.sqrt(squares), 0)
    spectrum = fft.rfftn(cone).real
    inside = tuple(map(slice, grid.cells))

    def convolve(values: Array) -> Array:
        waves = fft.rfftn(values.reshape(grid.cells), shape)
        waves *= spectrum
        return np.ravel(fft.irfftn(waves, shape, overwrite_x=True)[inside])

    return convolve


def _on_mesh(domain: Domain, radius: float) -> Callable[[Array], Array]:
    points = (domain.centres - domain.centres.min(axis=0)) / radius
    sample = points[:: max(1, len(points) // 500)]
    if KDTree(points).query_ball_point(sample, 1.0, return_length=True).mean() <= MOST_NEIGHBOURS:
        direct = _cone_matrix(points, 1.0)
        return lambda values: np.asarray(direct @ values)
    lumping, nodes = _lumped(points * LATTICE_STEPS)
    cone = _cone_matrix(nodes, LATTICE_CONE * LATTICE_STEPS)
    return lambda values: np.asarray(lumping @ (cone @ (lumping.T @ values)))


def _cone_matrix(points: Array, radius: float) -> sparse.csr_array:
    first, second = KDTree(points).query_pairs(radius, output_type="ndarray").T.astype(np.int32)
    distances = np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in points.T))
    upper = sparse.csr_array((np.maximum(1 - distances / radius, 0), (first, second)), (len(points),) * 2)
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
