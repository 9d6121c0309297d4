"""One level of the multigrid for one distribution of moduli: its operator and its smoother.

Coarse operators are Galerkin's, held as the moments of the modulus in each coarse cell. Supports need not
lie on coarse nodes: a coarse level feels each held unknown as a spring of that unknown's own stiffness,
which is about what it costs to pull a smooth displacement back to zero there.
"""

import math
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from . import grid_vectors as vectors
from .continuum import Array
from .grid_cell import even_moments, merger
from .grid_kernels import add_forces
from .grid_lattice import Lattice
from .lanes import WIDTH, aligned_zeros

LANCZOS_STEPS = 8
LANCZOS_MARGIN = 1.15  # the estimate of the largest eigenvalue is from below
SMOOTHED_RANGE = {1: 3.0, 2: 8.0}  # largest over smallest eigenvalue that a smoother of each degree damps
SLABS = 16


class Supports:
    """The held unknowns of the finest level, as a level sees them."""

    def __init__(self, lattice: Lattice, unknowns: Array, shares: sparse.csr_array | None = None) -> None:
        self.lattice = lattice
        self.unknowns = unknowns  # those of this level that move a held one
        self.shares = shares  # (held, unknowns); None on the finest level

    @cached_property
    def coarser(self) -> "Supports":
        shares = self.lattice.interpolation(self.unknowns)
        used = np.unique(shares.indices).astype(np.int64)
        shares = shares[:, used]
        return Supports(self.lattice.coarser, used, shares if self.shares is None else self.shares @ shares)


class Level:
    """`moments` has the shape (moments, span); on the finest level its one row holds the moduli."""

    def __init__(self, supports: Supports, moments: Array, anchors: Array | None = None) -> None:
        self.supports, self.moments = supports, moments
        self.lattice = lattice = supports.lattice
        self.finest = anchors is None
        self.stiffness = lattice.even_stiffness if self.finest else lattice.uneven_stiffness
        self.diagonal = self._diagonal()
        self.springs: sparse.csr_array | None = None
        if anchors is None:
            anchors = self.diagonal[supports.unknowns]
            self.diagonal[supports.unknowns] = 0
        elif supports.shares is not None:
            self.springs = sparse.csr_array(supports.shares.T @ (supports.shares * anchors[:, None]))
            self.diagonal[supports.unknowns] += self.springs.diagonal()
        self.anchors: Array = anchors  # the stiffness of each held unknown
        self.free = self.diagonal > 0
        self.occupied = np.flatnonzero(_any_in_block(moments[0] > 0))
        self.starts = self.occupied * WIDTH
        self.slabs = _slabs(self.starts, lattice.reach)

    def _diagonal(self) -> Array:
        lattice = self.lattice
        diagonal = np.zeros((lattice.dimension, lattice.length))
        entries = np.einsum("mii->im", self.stiffness).reshape(lattice.dimension, -1, len(self.moments))
        if self.finest:  # all corners of an even cell are alike
            for offset in lattice.offsets:
                diagonal[0, offset : offset + lattice.span] += self.moments[0]
            return np.ravel(entries[:, 0] * diagonal[0])
        for corner, offset in enumerate(lattice.offsets):
            diagonal[:, offset : offset + lattice.span] += entries[:, corner] @ self.moments
        return diagonal.ravel()

    def coarser(self) -> "Level":
        lattice, coarse = self.lattice, self.lattice.coarser
        merge = merger(lattice.factors)
        if self.finest:
            merge = merge @ even_moments(lattice.dimension)[:, None] * lattice.spacing.prod()
        cells = lattice.over_cells(self.moments)
        children = np.zeros((math.prod(lattice.factors), len(cells), coarse.span))
        for child, first in zip(children, product(*map(range, lattice.factors)), strict=True):
            part = cells[:, *(slice(i, None, step) for i, step in zip(first, lattice.factors, strict=True))]
            coarse.field(child)[tuple(map(slice, part.shape))] = part
        moments = merge.reshape(len(merge), -1) @ children.reshape(-1, coarse.span)
        return Level(self.supports.coarser, moments, self.anchors)

    def weights(self, dtype: type) -> Array:
        """The moments of the occupied blocks, in the order in which the kernel reads them."""
        blocks = self.moments.reshape(len(self.moments), -1, WIDTH).transpose(1, 0, 2)[self.occupied]
        weights = aligned_zeros(blocks.size, dtype).reshape(blocks.shape)
        weights[...] = blocks
        return weights[:, 0] if self.finest else weights


class Operator:
    """The product of a level's stiffness with vectors of one precision."""

    def __init__(self, level: Level, dtype: type) -> None:
        lattice = level.lattice
        self.table = lattice.even_table.astype(dtype) if level.finest else lattice.uneven_table
        self.layout = (lattice.offsets, lattice.length, level.starts, level.weights(dtype), level.slabs)
        self.force = lattice.zeros(dtype)
        self.springs = None
        if (springs := level.springs) is not None:
            rows = level.supports.unknowns
            self.springs = (rows, springs.indptr.astype(np.int64), rows[springs.indices], springs.data)

    def __call__(self, x: Array) -> Array:
        """Adds K x to `force`, and returns that."""
        add_forces(self.table, x, self.force, *self.layout)
        if self.springs is not None:
            vectors.add_sparse(*self.springs, x, self.force)
        return self.force


class Smoother:
    """Chebyshev's acceleration of Jacobi's method on one level, in float32, with the way to the next."""

    def __init__(self, level: Level, coarser: Level, degree: int, caution: float) -> None:
        self.lattice = lattice = level.lattice
        self.apply = Operator(level, np.float32)
        self.rhs, self.x, self.step, self.scaling = (lattice.zeros(np.float32) for _ in range(4))
        # The floor keeps the inverse within the range of float32.
        np.divide(level.free, np.maximum(level.diagonal, 1e-30), out=self.scaling, casting="same_kind")
        touched = level.free.copy()
        touched[level.supports.unknowns] = True  # their forces must be cleared too
        self.blocks = np.flatnonzero(_any_in_block(touched)) * WIDTH
        self.largest = caution * self._largest_eigenvalue(level)
        self.gains = _chebyshev(
            degree, self.largest / SMOOTHED_RANGE.get(degree, 2.0 * degree**2), self.largest
        )
        self.up = lattice.prolong_lines[_occupied_lines(level)]
        self.down = lattice.restrict_lines[_occupied_lines(coarser)]
        self.line = (lattice.nodes[-1], lattice.factors[-1] == 2)

    def descend(self, coarse_rhs: Array) -> None:
        """Smooths from x = 0, and hands the residual down."""
        vectors.begin(self.blocks, self.scaling, self.rhs, self.x, self.step, self.gains[0][1])
        self._relax(self.gains[1:])
        vectors.remainder(self.blocks, self.scaling, self.rhs, self.apply(self.x), self.step)
        vectors.restrict(self.down, self.step, coarse_rhs, *self.line)

    def ascend(self, coarse_x: Array) -> None:
        """Adds the coarse correction, and smooths again."""
        vectors.prolong(self.up, coarse_x, self.x, self.scaling, *self.line)
        self._relax(self.gains)

    def _relax(self, gains: list[tuple[float, float]]) -> None:
        for keep, gain in gains:
            vectors.relax(
                self.blocks, self.scaling, self.rhs, self.apply(self.x), self.x, self.step, keep, gain
            )

    def _largest_eigenvalue(self, level: Level) -> float:
        """Of the stiffness over its diagonal, by Lanczos's method on vectors that are not normalized."""
        last, before, force, sums = self.rhs, self.step, self.apply.force, vectors.sums_for(self.blocks)
        np.sqrt(level.diagonal, out=force, where=level.free, dtype=np.float32)
        force *= self.lattice.noise
        matrix = np.zeros((LANCZOS_STEPS + 1,) * 2)
        middle, ratio, square = 0.0, 0.0, np.inf
        for k in range(LANCZOS_STEPS):
            vectors.lanczos(self.blocks, self.scaling, force, last, before, self.x, middle, ratio, sums)
            last, before, ratio, square = before, last, sums.sum() / square, sums.sum()
            if square == 0 or (k and ratio < 1e-8):  # the level has fewer unknowns than steps
                break
            matrix[k, k] = middle = float(self.apply(self.x) @ self.x) / square
            matrix[k, k - 1] = np.sqrt(ratio)
        force.fill(0)
        return LANCZOS_MARGIN * max(1.0, float(np.linalg.eigvalsh(matrix)[-1]))


def _chebyshev(degree: int, low: float, high: float) -> list[tuple[float, float]]:
    """For each step, the shares of the previous step and of the scaled residual."""
    centre, radius = (high + low) / 2, (high - low) / 2
    gains, rho = [(0.0, 1 / centre)], radius / centre
    for _ in range(degree - 1):
        previous, rho = rho, 1 / (2 * centre / radius - rho)
        gains.append((rho * previous, 2 * rho / radius))
    return gains


def _any_in_block(mask: Array) -> Array:
    words = mask.view(np.uint64)  # a block is two words
    return np.asarray((words[::2] | words[1::2]) > 0)


def _occupied_lines(level: Level) -> Array:
    return np.ravel(level.lattice.components(level.free).any(axis=-1))


def _slabs(starts: Array, reach: int) -> Array:
    """Bounds that share the blocks out evenly, in slabs so thick that only adjacent ones touch."""
    for count in (SLABS, 8, 4):
        bounds = np.arange(count + 1) * len(starts) // count
        if len(starts) >= count and np.all(starts[bounds[2:-1]] - starts[bounds[1:-2] - 1] > reach):
            return bounds
    return np.array([0, len(starts)])
