"""Direct solves of one level by a banded Cholesky factorization, with the void left out."""

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs

from .continuum import Array, SolverError
from .grid_level import Level
from .grid_vectors import add_to_band

_BATCH = 4096  # cell matrices in memory at once


def band_size(level: Level) -> tuple[int, int]:
    """The number of unknowns, and an estimate of the width of their band."""
    free = level.lattice.components(level.free)
    along = 1 + int(np.argmax(level.lattice.cells))
    sections = np.count_nonzero(free, axis=tuple(axis for axis in range(free.ndim) if axis != along))
    return int(sections.sum()), int(sections.max())


class Band:
    """The factors of a level's matrix, whose diagonal is raised by the share `shift`.

    The shift lets a matrix with hinged or loose cells be factored. What calls this must iterate on the true
    residual, which a load on such a mechanism keeps from falling.
    """

    def __init__(self, level: Level, shift: float) -> None:
        lattice = level.lattice
        by_length = 1 + np.argsort(lattice.cells, kind="stable")[::-1]
        order = lattice.components(np.arange(lattice.size)).transpose(*by_length, 0).ravel()
        self.order = order[level.free[order]]
        numbers = np.full(lattice.size, -1)
        numbers[self.order] = np.arange(len(self.order))
        for raised in (shift, 1e2 * shift, 1e4 * shift):
            band = _assemble(level, numbers, len(self.order))
            band[:, 0] *= 1 + raised
            self.factors, failed = dpbtrf(band.T, lower=1, overwrite_ab=1)
            if not failed:
                return
        raise SolverError("the stiffness matrix is not positive definite")

    def solve(self, rhs: Array, out: Array) -> None:
        """Solves for a vector or a stack of them."""
        if len(self.order):
            out[..., self.order] = dpbtrs(self.factors, rhs[..., self.order].T, lower=1)[0].T


def _assemble(level: Level, numbers: Array, count: int) -> Array:
    lattice = level.lattice
    cells = np.flatnonzero(level.moments[0] > 0)
    corners = np.add.outer(np.arange(lattice.dimension) * lattice.length, lattice.offsets).ravel()
    unknowns = numbers[cells[:, None] + corners]
    width = (unknowns.max(axis=1) - np.where(unknowns < 0, count, unknowns).min(axis=1)).max(initial=0)
    band = np.zeros((count, width + 1))
    for first in range(0, len(cells), _BATCH):
        batch = slice(first, first + _BATCH)
        add_to_band(np.tensordot(level.moments[:, cells[batch]].T, level.stiffness, 1), unknowns[batch], band)
    if level.springs is not None:
        springs = level.springs.tocoo()
        i, j = (numbers[level.supports.unknowns[index]] for index in springs.coords)
        lower = (i >= 0) & (i <= j) & (springs.data != 0)
        band[i[lower], (j - i)[lower]] += springs.data[lower]
    return band
