"""The faces and edges of a mesh, and the cells that they join. In 2D the faces are the edges."""

from collections.abc import Iterator, Sequence

import numpy as np

from .continuum import Array
from .mesh_cells import KINDS

Blocks = Sequence[tuple[str, Array]]
MAX_NODES = 2_000_000  # three node numbers must fit one 64-bit key


def keys(corners: Array) -> Array:
    """One number for each face or edge, whatever its node order: from its three lowest corners."""
    lowest = np.sort(corners, axis=1)[:, :3].astype(np.int64)
    return np.asarray(lowest @ MAX_NODES ** np.arange(lowest.shape[1], dtype=np.int64))


class Faces:
    """Every face of every cell (or with `edges`, every edge), so that an inner face is listed twice."""

    def __init__(self, blocks: Blocks, edges: bool = False) -> None:
        self._runs: list[tuple[str, Array, list[int]]] = []
        owners, names, first = [], [], 0
        for name, nodes in blocks:
            for corners in KINDS[name].edges if edges else KINDS[name].sides:
                kind, columns = KINDS[name].part(corners)
                self._runs.append((kind, nodes, columns))
                owners.append(np.arange(first, first + len(nodes)))
                names.append(keys(nodes[:, list(corners)]))
            first += len(nodes)
        self.cells = np.concatenate(owners)
        self.keys = np.concatenate(names)
        order = np.argsort(self.keys, kind="stable")
        same = np.flatnonzero(np.diff(self.keys[order]) == 0)
        self.repeats = np.zeros(len(order), bool)  # all but the first listing of each
        self.repeats[order[same + 1]] = True
        self.twins = np.full(len(order), -1)  # the same face, as the cell beyond lists it
        self.twins[order[same]], self.twins[order[same + 1]] = order[same + 1], order[same]

    @property
    def outer(self) -> Array:
        """Which faces bound the mesh."""
        return self.twins < 0

    @property
    def beyond(self) -> Array:
        """The cell on the other side of each face; on the boundary, its own."""
        return np.where(self.outer, self.cells, self.cells[self.twins])

    def within(self, nodes: Array) -> Array:
        """Which faces have all their nodes in a mask."""
        return np.concatenate([nodes[cells[:, columns]].all(axis=1) for _, cells, columns in self._runs])

    def blocks(self, chosen: Array) -> Iterator[tuple[str, Array]]:
        """The faces of a mask, in order and by kind, each as seen from outside its cell."""
        first = 0
        for kind, cells, columns in self._runs:
            rows = cells[chosen[first : first + len(cells)]]
            first += len(cells)
            if len(rows):
                yield kind, rows[:, columns]
