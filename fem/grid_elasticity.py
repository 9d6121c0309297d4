"""Linear elasticity on a grid, as `Elasticity` and `Solver`.

Inside, the longest axis comes last, lengths are in units of a cell's shortest edge, and the largest modulus
and each load are 1. So float32 serves in any units.
"""

import math
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .continuum import Array, Material, SolverError, StructureError
from .grid import Grid
from .grid_cell import lame, modes
from .grid_kernels import cell_energies
from .grid_lattice import Lattice
from .grid_level import Level, Supports
from .grid_vectors import reorder
from .lanes import aligned_zeros
from .multigrid import Hierarchy

GROUP = 4  # loads whose solutions improve each other
_SHEARS = {(0, 1): 3, (1, 2): 4, (0, 2): 5}


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which BLAS leaves the cores to the kernels, and sums in one order."""
    return _pools().limit(limits=1, user_api="blas")


class GridElasticity:
    """A supported grid of one material."""

    def __init__(self, grid: Grid, material: Material, held: Array) -> None:
        if not -1 < material.nu < 0.5:
            raise StructureError(f"Poisson's ratio must lie between -1 and 0.5, not {material.nu:g}")
        self.grid, self.material = grid, material
        self.law = lame(material, grid.dimension)
        *across, longest = (int(axis) for axis in np.argsort(grid.cells, kind="stable"))
        self.axes = (*reversed(across), longest)
        unit = float(grid.spacing.min())
        self.scale = material.thickness if grid.dimension == 2 else unit  # of the stiffness
        cells = tuple(grid.cells[axis] for axis in self.axes)
        self.lattice = Lattice(cells, grid.spacing[list(self.axes)] / unit, self.law)
        self._counts, self._steps = self._strides()
        self.supports = Supports(self.lattice, np.flatnonzero(self.pack(held)))

    def _strides(self) -> tuple[Array, Array]:
        """The loops of `reorder`, with the strides of a nodal array and of a vector."""
        d, lattice = self.grid.dimension, self.lattice
        outer = [d * math.prod(self.grid.nodes[axis + 1 :]) for axis in self.axes]
        inner = [math.prod(lattice.nodes[axis + 1 :]) for axis in range(d)]
        loops = [*zip(lattice.nodes, outer, inner, strict=True)]
        loops = [loops[-2], (1, 0, 0) if d == 2 else loops[0], loops[-1]]
        table = np.array(loops).T.copy()
        return table[0], table[1:]

    def pack(self, nodal: Array, out: Array | None = None) -> Array:
        """A (nodes, dimension) array as a vector of the lattice."""
        out = self.lattice.zeros() if out is None else out
        flat = np.require(nodal, float, ("C", "W")).reshape(math.prod(self.grid.nodes) * self.grid.dimension)
        for inner, outer in enumerate(self.axes):
            reorder(flat[outer:], out[inner * self.lattice.length :], self._counts, self._steps)
        return out

    def unpack(self, vector: Array, nodal: Array) -> None:
        for inner, outer in enumerate(self.axes):
            reorder(
                vector[inner * self.lattice.length :],
                nodal.ravel()[outer:],
                self._counts,
                self._steps[::-1].copy(),
            )

    def solver(self, moduli: Array) -> "GridSolver":
        return GridSolver(self, np.asarray(moduli, float))

    def energies(self, u: Array, v: Array) -> Array:
        lattice = self.lattice
        first, out = self.pack(u), np.empty(lattice.span)
        second = first if v is u else self.pack(v)
        cell_energies(self.scale * lattice.even_table, first, second, lattice.offsets, lattice.length, out)
        return lattice.over_cells(out).transpose(np.argsort(self.axes)).ravel()

    def stresses(self, u: Array) -> Array:
        d = self.grid.dimension
        field = np.reshape(u, (*self.grid.nodes, d))
        corners = np.stack([field[corner].reshape(-1, d) for corner in self.grid.corners()], axis=1)
        return np.asarray(corners.reshape(len(corners), -1) @ self._stress_matrix())

    def stress_loads(self, weights: Array) -> Array:
        d = self.grid.dimension
        matrices = self._stress_matrix().reshape(2**d, d, -1)
        loads = np.zeros((*self.grid.nodes, d))
        for corner, matrix in zip(self.grid.corners(), matrices, strict=True):
            loads[corner] += (weights @ matrix.T).reshape(*self.grid.cells, d)
        return loads.reshape(-1, d)

    def _stress_matrix(self) -> Array:
        """The stress at a cell's centre per unit displacement: (corners x dimension, components)."""
        d = self.grid.dimension
        slopes = (2 * np.array(modes(d)) - 1) / self.grid.spacing / 2 ** (d - 1)
        matrix = np.zeros((2**d, d, 2 * d))
        normal = 3 if d == 3 or self.material.plane_strain else 2
        matrix[:, :, :normal] = self.law[0] * slopes[:, :, None]
        for a in range(d):
            matrix[:, a, a] += 2 * self.law[1] * slopes[:, a]
        for a, b in combinations(range(d), 2):
            matrix[:, [a, b], _SHEARS[a, b]] = self.law[1] * slopes[:, [b, a]]
        return matrix.reshape(-1, 2 * d)


class GridSolver:
    """The stiffness of one distribution of moduli. Nodes of no cell have no displacement."""

    def __init__(self, elasticity: GridElasticity, moduli: Array) -> None:
        largest = float(moduli.max())
        if not (moduli.min() >= 0 and 0 < largest < np.inf):
            raise StructureError("the moduli must be finite and not negative, and one must be positive")
        self.elasticity = elasticity
        self.scale = largest * elasticity.scale
        self.iterations = 0
        lattice = elasticity.lattice
        flat = np.zeros((1, lattice.span))
        cells = moduli.reshape(elasticity.grid.cells).transpose(elasticity.axes)
        np.divide(cells, largest, out=lattice.over_cells(flat)[0])
        with one_blas_thread():
            self.hierarchy = Hierarchy(Level(elasticity.supports, flat))

    def solve(self, loads: Array, guess: Array | None = None, tolerance: float = 1e-10) -> Array:
        """`iterations` becomes the most that any of the loads took."""
        self.iterations = 0
        out = np.empty(np.shape(loads))
        with one_blas_thread():
            for first in range(0, len(loads), GROUP):
                group = slice(first, first + GROUP)
                found = self._solve_group(loads[group], None if guess is None else guess[group], tolerance)
                for vector, nodal in zip(found, out[group], strict=True):
                    self.elasticity.unpack(vector, nodal)
        return out

    def _solve_group(self, loads: Array, guess: Array | None, tolerance: float) -> Array:
        elasticity, hierarchy = self.elasticity, self.hierarchy
        shape = (len(loads), elasticity.lattice.size)
        forces, found, residuals = (
            aligned_zeros(shape[0] * shape[1], float).reshape(shape) for _ in range(3)
        )
        sizes = np.zeros(len(loads))
        for k, (force, x, residual) in enumerate(zip(forces, found, residuals, strict=True)):
            elasticity.pack(loads[k], force)[elasticity.supports.unknowns] = 0
            sizes[k] = np.linalg.norm(force)
            if not np.isfinite(sizes[k]):
                raise StructureError("a load is not a finite number")
            if sizes[k] == 0:
                continue
            if np.any((force != 0) > hierarchy.finest.free):
                raise SolverError("a load acts on a node that belongs to no solid cell")
            force /= sizes[k]
            if guess is not None and np.isfinite(guess[k].sum()):
                elasticity.pack(guess[k], x)
                x *= hierarchy.finest.free
            before = hierarchy.iterations
            hierarchy.solve(force, x, residual, tolerance)
            self.iterations = max(self.iterations, hierarchy.iterations - before)
        mixture = np.eye(len(loads))
        if tolerance > 1e-7 and hierarchy.smoothers:
            # The best solutions within the span of those found. The work of each load on each of them then
            # has an error of second order, which a warm start would otherwise spoil.
            work = found @ residuals.T
            mixture += np.linalg.lstsq(found @ forces.T - work, work, rcond=1e-3)[0].T
        return np.matmul(mixture * (sizes / self.scale)[:, None], found, out=forces)
