"""The geometry of one level of the multigrid: all that does not depend on the moduli."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product

import numpy as np
from scipy import sparse

from .continuum import Array
from .grid_cell import at_corners, even_matrix, modal_matrices, modal_slopes, modes, pattern
from .lanes import WIDTH, aligned_zeros


class Lattice:
    """Cells and their flat layout. A vector is `dimension` components of `length` numbers each.

    A cell has the flat index of its first node, so a field over the cells has a gap at the end of each line.
    """

    def __init__(self, cells: tuple[int, ...], spacing: Array, law: tuple[float, float]) -> None:
        self.cells, self.spacing, self.law = cells, spacing, law
        self.dimension = len(cells)
        self.nodes = tuple(count + 1 for count in cells)
        self.offsets = tuple(int(np.ravel_multi_index(corner, self.nodes)) for corner in modes(len(cells)))
        # Blocks of cells start below `span`, and may read and write `reach` further.
        self.span = -(-math.prod(self.nodes) // WIDTH) * WIDTH
        self.reach = self.offsets[-1] + WIDTH
        self.length = self.span + -(-self.reach // WIDTH) * WIDTH
        self.size = self.dimension * self.length
        # Point smoothers do not smooth along the long edges of flat cells, so the short ones go first.
        shortest = min((h for h, n in zip(spacing, cells, strict=True) if n > 1), default=0)
        self.factors = tuple(
            2 if n > 1 and h < 1.5 * shortest else 1 for h, n in zip(spacing, cells, strict=True)
        )

    def zeros(self, dtype: type = np.float64) -> Array:
        return aligned_zeros(self.size, dtype)

    def field(self, flat: Array) -> Array:
        """A view of flat arrays, (..., at least span), over the nodes."""
        return flat[..., : math.prod(self.nodes)].reshape(*flat.shape[:-1], *self.nodes)

    def components(self, vector: Array) -> Array:
        """A view of a vector with the shape (dimension, *nodes)."""
        return self.field(vector.reshape(self.dimension, self.length))

    def over_cells(self, flat: Array) -> Array:
        """A view of flat arrays over the cells."""
        return self.field(flat)[tuple(map(slice, flat.shape[:-1] + self.cells))]

    @cached_property
    def even_table(self) -> Array:
        """What the kernel needs for cells of even modulus."""
        return np.asarray(even_matrix(self.spacing, self.law)[pattern(self.dimension)])

    @cached_property
    def uneven_table(self) -> Array:
        """What the kernel needs for cells that are given by moments."""
        return np.array([*modal_slopes(self.spacing), *self.law], np.float32)

    @cached_property
    def even_stiffness(self) -> Array:
        """The matrix of a cell of modulus 1, as the only one of a stack."""
        return at_corners(even_matrix(self.spacing, self.law), self.dimension)[None]

    @cached_property
    def uneven_stiffness(self) -> Array:
        """The matrix of a cell per unit of each moment."""
        return at_corners(modal_matrices(self.spacing, self.law), self.dimension)

    @cached_property
    def noise(self) -> Array:
        """A fixed vector that holds some of every eigenvector."""
        return np.random.default_rng(0).standard_normal(self.size, np.float32)

    @cached_property
    def coarser(self) -> "Lattice":
        """The next level. Where a number of cells is odd, its last cell is half void."""
        cells = tuple(-(-count // factor) for count, factor in zip(self.cells, self.factors, strict=True))
        return Lattice(cells, self.spacing * self.factors, self.law)

    def parents(self, index: Array, axis: int) -> tuple[Array, Array]:
        """The two lines of the coarser level whose mean a line of nodes takes. They may be the same."""
        return index // self.factors[axis], -(-index // self.factors[axis])

    def interpolation(self, unknowns: Array) -> sparse.csr_array:
        """The rows `unknowns` of the matrix that interpolates from the coarser level."""
        component, node = np.divmod(unknowns, self.length)
        sides = [self.parents(index, axis) for axis, index in enumerate(np.unravel_index(node, self.nodes))]
        nodes = np.array([np.ravel_multi_index(parent, self.coarser.nodes) for parent in product(*sides)])
        rows = np.broadcast_to(np.arange(len(unknowns)), nodes.shape).ravel()
        columns = (nodes + component * self.coarser.length).ravel()
        shares = np.full(nodes.size, 1 / len(nodes))
        return sparse.csr_array((shares, (rows, columns)), (len(unknowns), self.coarser.size))

    @cached_property
    def line_starts(self) -> Array:
        """Where each line along the last axis starts in a vector: (dimension, *nodes[:-1])."""
        within = np.arange(0, math.prod(self.nodes), self.nodes[-1]).reshape(self.nodes[:-1])
        return np.add.outer(np.arange(self.dimension) * self.length, within)

    def starts_of(self, lines: Sequence[Array]) -> Array:
        """`line_starts` at the given indices along each axis but the last."""
        return np.asarray(self.line_starts[np.ix_(np.arange(self.dimension), *lines)])

    @cached_property
    def prolong_lines(self) -> Array:
        """The table of `prolong`, with a row for each of this level's lines."""
        sides = [self.parents(np.arange(count), axis) for axis, count in enumerate(self.nodes[:-1])]
        sources = [self.coarser.starts_of(parent) for parent in product(*sides)]
        return np.stack([self.line_starts, *sources * (4 // len(sources))], axis=-1).reshape(-1, 5)

    @cached_property
    def restrict_lines(self) -> Array:
        """The table of `restrict`, with a row for each of the coarser level's lines."""
        targets = self.coarser.line_starts
        table = np.zeros((*targets.shape, 19), np.int64)
        table[..., 0] = targets
        for column, steps in enumerate(product((-1, 0, 1), repeat=self.dimension - 1), 1):
            lines, shares = [], []
            for axis, step in enumerate(steps):
                line = np.arange(self.coarser.nodes[axis]) * self.factors[axis] + step
                lines.append(line.clip(0, self.cells[axis]))
                shares.append((line == lines[-1]) * (1 - abs(step) / self.factors[axis]))
            table[..., column] = self.starts_of(lines)
            table[..., column + 9] = 4 * reduce(np.multiply.outer, shares)
        return table.reshape(-1, 19)
