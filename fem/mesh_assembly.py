"""Sums the cell matrices of a mesh, each times its modulus, into a matrix of node-by-node blocks."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import bsr_array, csc_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .continuum import Array
from .mesh import Mesh
from .rigid import rigid_modes


@dataclass(frozen=True)
class Pattern:
    """The unknowns and the blocks that remain with some cells absent. It serves until that set changes."""

    present: Array
    nodes: Array  # in the order of the matrix
    slots: Array  # which of the whole mesh's blocks
    indices: Array
    indptr: Array
    modes: Array  # the rigid-body motions, (unknowns, 3 or 6), with held ones at 0
    tentative: list[bsr_array] = field(default_factory=list)  # the multigrid's aggregates, once made


class Assembly:
    """A held degree of freedom keeps its diagonal entry and loses all others, so every node has a block."""

    def __init__(self, mesh: Mesh, matrices: Iterable[Array], held: Array) -> None:
        self._mesh, self._held = mesh, held
        count, d = held.shape
        rows = np.concatenate([nodes.repeat(nodes.shape[1], axis=1).ravel() for _, nodes in mesh.blocks])
        columns = np.concatenate([np.tile(nodes, nodes.shape[1]).ravel() for _, nodes in mesh.blocks])
        # Neighbours get nearby numbers: that is better for the cache, the smoother and the aggregates.
        graph = csr_array((np.ones(len(rows), bool), (rows, columns)), (count, count))
        self._order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        rank = np.argsort(self._order)
        pairs, slots = np.unique(rank[rows] * count + rank[columns], return_inverse=True)
        self._rows, self._columns = np.divmod(pairs, count)
        self._slots = slots.astype(np.int32)
        self._sizes = np.concatenate([np.full(len(nodes), nodes.shape[1] ** 2) for _, nodes in mesh.blocks])

        self._entries, first = np.empty((len(rows), d * d)), 0
        for run in matrices:
            run = run.reshape(-1, d, d)
            a, b = rows[first : first + len(run)], columns[first : first + len(run)]
            kept = ~(held[a, :, None] | held[b, None, :]) | ((a == b)[:, None, None] & np.eye(d, dtype=bool))
            self._entries[first : first + len(run)] = (run * kept).reshape(-1, d * d)
            first += len(run)

    def pattern(self, present: Array) -> Pattern:
        """Leaves out the nodes that are held along every axis or belong to no present cell."""
        active = (self._mesh.touched(present) & ~self._held.all(axis=1))[self._order]
        filled = np.zeros(len(self._rows), bool)
        filled[self._slots[present.repeat(self._sizes)]] = True
        slots = np.flatnonzero(filled & active[self._rows] & active[self._columns])
        number, nodes = np.cumsum(active, dtype=np.int32) - 1, self._order[active]
        indptr = np.searchsorted(number[self._rows[slots]], np.arange(len(nodes) + 1)).astype(np.int32)
        points = self._mesh.points
        modes = rigid_modes((points[nodes] - points.mean(axis=0)) / np.ptp(points, axis=0).max())
        modes = (modes * ~self._held[nodes, :, None]).reshape(-1, modes.shape[2])
        return Pattern(present, nodes, slots, number[self._columns[slots]], indptr, modes)

    def matrix(self, moduli: Array, pattern: Pattern) -> bsr_array:
        """The stiffness matrix over the pattern's nodes."""
        count, d = len(self._slots), self._held.shape[1]
        starts = np.arange(count + 1, dtype=np.int32)
        scatter = csc_array((moduli.repeat(self._sizes), self._slots, starts), (len(self._rows), count))
        blocks = (scatter @ self._entries)[pattern.slots].reshape(-1, d, d)
        return bsr_array((blocks, pattern.indices, pattern.indptr), (d * len(pattern.nodes),) * 2)
