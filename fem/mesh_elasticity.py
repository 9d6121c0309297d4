"""Linear elasticity on a mesh. The cell matrices are integrated once; a design only rescales them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from .continuum import Array, Material, Solver, StructureError
from .grid import memory_at_hand
from .grid_cell import lame
from .mesh import Mesh
from .mesh_assembly import Assembly, Pattern
from .mesh_cells import KINDS, jacobians
from .mesh_solver import MeshSolver

_CHUNK = 2_000_000  # numbers in one temporary array
_BYTES = 40  # per entry of the cell matrices: the peak of an optimization


class MeshElasticity:
    """The `Elasticity` of a mesh.

    With g_a the gradient of node a's shape function, the block of a cell's matrix that joins the nodes a
    and b is the integral of λ g_a g_b' + μ g_b g_a' + μ (g_a·g_b) I.
    """

    def __init__(self, mesh: Mesh, material: Material, held: Array) -> None:
        self.mesh, self.material, self.held = mesh, material, np.asarray(held, bool)
        self._law = lame(material, mesh.dimension)
        self._thickness = material.thickness if mesh.dimension == 2 else 1.0
        self._pattern: Pattern | None = None
        needed = _BYTES * sum(len(nodes) * (nodes.shape[1] * mesh.dimension) ** 2 for _, nodes in mesh.blocks)
        if needed > (free := memory_at_hand()):
            raise StructureError(
                f"a mesh of {len(mesh.volumes):,} cells needs about {needed / 1e9:,.1f} GB, "
                f"and {free / 1e9:.1f} GB are at hand"
            )

    def __reduce__(self) -> tuple[type, tuple[Mesh, Material, Array]]:
        """A worker integrates the cell matrices again, which is quicker than to send them."""
        return MeshElasticity, (self.mesh, self.material, self.held)

    def solver(self, moduli: Array) -> Solver:
        moduli = np.asarray(moduli, float)
        if not (np.isfinite(moduli) & (moduli >= 0)).all():
            raise StructureError("a cell's modulus is negative or no finite number")
        pattern, present = self._pattern, moduli > 0
        if pattern is None or not np.array_equal(pattern.present, present):
            pattern = self._pattern = self._assembly.pattern(present)
        matrix = self._assembly.matrix(moduli, pattern)
        return MeshSolver(matrix, pattern, self.held)

    def energies(self, u: Array, v: Array) -> Array:
        operator, weights = self._sampling
        a = self._gradients(operator, u)
        b = a if v is u else self._gradients(operator, v)
        work = self._law[0] * np.einsum("pii->p", a) * np.einsum("pii->p", b)
        work += self._law[1] * (np.einsum("pij,pij->p", a, b) + np.einsum("pij,pji->p", a, b))
        return np.asarray(weights @ work)

    def stresses(self, u: Array) -> Array:
        return np.asarray((self._centres @ u).reshape(-1, self.mesh.dimension**2) @ self._hooke)

    def stress_loads(self, weights: Array) -> Array:
        return np.asarray(self._centres.T @ (weights @ self._hooke.T).reshape(-1, self.mesh.dimension))

    @cached_property
    def _assembly(self) -> Assembly:
        return Assembly(self.mesh, self._cell_matrices(), self.held)

    def _cell_matrices(self) -> Iterator[Array]:
        """In runs of cells: (cells, a, b, dimension, dimension)."""
        (lam, mu), d = self._law, self.mesh.dimension
        for nodes, slopes, weights in self._slopes(centre=False):
            count, width = nodes.shape
            flat = slopes.reshape(count, -1, width * d)
            outer = (flat.transpose(0, 2, 1) * weights[:, None]) @ flat
            outer = outer.reshape(count, width, d, width, d).transpose(0, 1, 3, 2, 4)
            dots = np.einsum("cabii->cab", outer)[..., None, None]
            yield lam * outer + mu * (outer.swapaxes(3, 4) + dots * np.eye(d))

    def _slopes(self, centre: bool) -> Iterator[tuple[Array, Array, Array]]:
        """Runs of cells, their shape gradients (cells, q, nodes, dimension), and each point's volume."""
        for name, block in self.mesh.blocks:
            kind = KINDS[name]
            where, weights = (kind.centre, np.ones(1)) if centre else kind.rule()
            reference = kind.shape(where)[1]
            for nodes in np.array_split(block, 1 + block.size * block.shape[1] * 9 // _CHUNK):
                tangents = jacobians(self.mesh.points, nodes, reference)
                volumes = np.linalg.det(tangents) * weights * self._thickness
                yield nodes, reference @ np.linalg.inv(tangents), volumes

    def _operator(self, centre: bool) -> tuple[csr_array, csr_array]:
        """The matrix from nodal values to their gradients at points, and that which integrates over cells."""
        parts, volumes, counts = [], [], []
        for nodes, slopes, weights in self._slopes(centre):
            values, width = slopes.swapaxes(2, 3), nodes.shape[1]
            columns = np.broadcast_to(nodes[:, None, None], values.shape).ravel()
            rows = np.arange(0, values.size + 1, width, dtype=np.int32)
            parts.append(csr_array((values.ravel(), columns, rows), (len(rows) - 1, len(self.held))))
            volumes.append(weights.ravel())
            counts.append(np.full(len(nodes), weights.shape[1]))
        starts = np.r_[0, np.cumsum(np.concatenate(counts))]
        return vstack(parts, "csr"), csr_array((np.concatenate(volumes), np.arange(starts[-1]), starts))

    def _gradients(self, operator: csr_array, u: Array) -> Array:
        return np.asarray(operator @ u).reshape(-1, u.shape[1], u.shape[1])

    @cached_property
    def _sampling(self) -> tuple[csr_array, csr_array]:
        return self._operator(centre=False)

    @cached_property
    def _centres(self) -> csr_array:
        return self._operator(centre=True)[0]

    @cached_property
    def _hooke(self) -> Array:
        """From a flattened displacement gradient to the stresses."""
        (lam, mu), d = self._law, self.mesh.dimension
        law = np.zeros((d, d, 2 * d))
        for column, (i, j) in enumerate(((0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (2, 0))[: 2 * d]):
            if i == j and (i < d or self.material.plane_strain):
                law[..., column] = lam * np.eye(d)
            if i < d:
                law[i, j, column] += mu
                law[j, i, column] += mu
        return law.reshape(d * d, -1)
