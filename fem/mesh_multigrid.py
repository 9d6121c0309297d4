"""Smoothed-aggregation multigrid, as a preconditioner.

pyamg forms the aggregates and fits the rigid-body modes to them. These depend only on which cells are
present, so they are kept from design to design. The prolongators are smoothed with each design's own
matrix, which keeps the steps few at any contrast of moduli, and makes a solve independent of earlier ones.
"""

from collections.abc import Callable

import numba
import numpy as np
from pyamg.aggregation.aggregate import standard_aggregation
from pyamg.aggregation.tentative import fit_candidates
from scipy.sparse import bsr_array, csr_array

from .continuum import Array
from .lanes import kernel

_COARSEST = 1200  # unknowns


class Multigrid:
    """One symmetric V-cycle, with a block Gauss-Seidel sweep before and after each correction."""

    def __init__(
        self,
        matrix: bsr_array,
        modes: Array,
        tentative: list[bsr_array],
        factor: Callable[[bsr_array], Callable[[Array], Array]],
    ) -> None:
        """Fills `tentative` if it is empty, and otherwise uses what it holds."""
        self._levels: list[_Level] = []
        fresh: list[bsr_array] = []
        while matrix.shape[0] > _COARSEST:
            if tentative:
                if len(self._levels) == len(tentative):
                    break
                rough = tentative[len(self._levels)]
            else:
                rough, modes = _aggregate(matrix, modes)
                if rough.shape[1] > 0.8 * rough.shape[0]:  # little but loose nodes is left
                    break
                fresh.append(rough)
            self._levels.append(level := _Level(matrix, rough))
            matrix = level.restrict @ (matrix @ level.prolong)
            matrix.sort_indices()
        tentative.extend(fresh)
        self._coarsest = factor(matrix)

    def __call__(self, load: Array, depth: int = 0) -> Array:
        if depth == len(self._levels):
            return self._coarsest(load)
        level = self._levels[depth]
        x, residual = np.zeros(len(load)), np.zeros(len(load))
        _sweep(*level.smoother, x, load, residual, False)
        x += level.prolong @ self(level.restrict @ residual, depth + 1)
        remainder = load.copy()
        _sweep(*level.smoother, x, remainder, remainder, True)
        return x


class _Level:
    def __init__(self, matrix: bsr_array, tentative: bsr_array) -> None:
        width, count = matrix.blocksize[0], len(matrix.indptr) - 1
        rows = np.arange(count).repeat(np.diff(matrix.indptr))
        blocks = matrix.data[matrix.indices == rows]
        # An aggregate with too few free nodes for all its modes leaves a singular block.
        own = np.einsum("nii->ni", blocks)
        own += np.where(own > 0, 1e-10 * own, 1.0)
        inverses = np.linalg.inv(blocks)
        below = matrix.indices < rows
        starts = np.searchsorted(rows[below], np.arange(count + 1))
        columns = matrix.indices[below].astype(np.uint32)
        # The tuple's length is part of its type, so the kernel is compiled for this size of block.
        self.smoother = (0,) * width, starts, columns, matrix.data[below].ravel(), inverses.ravel()

        jacobi = bsr_array((inverses, np.arange(count), np.arange(count + 1)), matrix.shape)
        self.prolong = tentative - (jacobi * (4 / 3 / _radius(matrix, jacobi))) @ (matrix @ tentative)
        self.restrict = self.prolong.T


def _aggregate(matrix: bsr_array, modes: Array) -> tuple[bsr_array, Array]:
    count = len(matrix.indptr) - 1
    links = np.ones(len(matrix.indices)), matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    tentative, coarse_modes = fit_candidates(standard_aggregation(csr_array(links, (count, count)))[0], modes)
    return bsr_array(tentative), coarse_modes


def _radius(matrix: bsr_array, jacobi: bsr_array) -> float:
    """The largest eigenvalue of D⁻¹A by a few powers. pyamg's estimate draws on numpy's global seed."""
    force = np.random.default_rng(0).standard_normal(matrix.shape[0]) * np.sqrt(np.abs(matrix.diagonal()))
    for _ in range(8):
        x = jacobi @ force
        weight, force = (x * force).sum(), matrix @ x
    return 1.1 * float((x * force).sum() / weight)


@kernel
def _sweep(
    block: tuple[int, ...],
    starts: Array,
    columns: Array,
    lower: Array,
    inverses: Array,
    x: Array,
    source: Array,
    target: Array,
    backward: bool,
) -> None:
    """Row by row, x_i = D_i⁻¹ (source - L x)_i, and then target -= L' x_i; with A = L + D + L'.

    Forward from x = 0, this leaves the residual in a `target` of zeros. Backward, with the load as both
    `source` and `target`, it is the transposed sweep. Either reads half of the matrix, once.
    """
    n, count = len(block), len(starts) - 1
    size = numba.uint64(n)
    rest, new = np.empty(n), np.empty(n)
    for step in range(count):
        row = count - 1 - step if backward else step
        for i in range(n):
            rest[i] = source[row * n + i]
        for entry in range(starts[row], starts[row + 1]):
            at, column = numba.uint64(entry) * size * size, columns[entry] * size
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += lower[at + numba.uint64(i * n + j)] * x[column + numba.uint64(j)]
                rest[i] -= total
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += inverses[(row * n + i) * n + j] * rest[j]
            new[i] = x[row * n + i] = total
        for entry in range(starts[row], starts[row + 1]):
            at, column = numba.uint64(entry) * size * size, columns[entry] * size
            for j in range(n):
                total = 0.0
                for i in range(n):
                    total += lower[at + numba.uint64(i * n + j)] * new[i]
                target[column + numba.uint64(j)] -= total
