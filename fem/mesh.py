"""An unstructured mesh as a `Domain`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .continuum import Array, Elasticity, Material, Region
from .mesh_cells import KINDS, normal_shares, shares
from .mesh_faces import Blocks, Faces

_ON = 1e-6  # as a share of the mesh's size: nearer than this, a node is in a box


@dataclass(frozen=True)
class Group:
    """A named selection, as a mesh file gives it. Faces and edges are given by their `keys`."""

    cells: Array
    faces: Array
    edges: Array
    nodes: Array  # all but those of the cells


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells of positive volume that use every node. `read_mesh` and `build_mesh` see to that."""

    points: Array
    blocks: Blocks
    named: Mapping[str, Group] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def faces(self) -> Faces:
        return Faces(self.blocks)

    @cached_property
    def volumes(self) -> Array:
        return self.gather(np.ones(len(self.points)))

    @cached_property
    def centres(self) -> Array:
        return np.asarray(self._shares @ self.points / self.volumes[:, None])

    @cached_property
    def groups(self) -> Mapping[str, Region]:
        return {name: self._group(group) for name, group in self.named.items()}

    def box(self, low: Array, high: Array) -> Region:
        """A box that holds nothing, such as a point between nodes, goes to the nearest node of its cell."""
        slack = _ON * np.ptp(self.points, axis=0).max()
        low, high = np.asarray(low, float), np.asarray(high, float)

        def gaps(points: Array) -> Array:
            return np.asarray(np.linalg.norm(points - np.clip(points, low, high), axis=1))

        if (low > high).any():
            return Region(np.empty(0, int), np.empty(0), None, np.empty(0, int))
        distance = gaps(self.points)
        nodes, cells, warnings = distance <= slack, np.flatnonzero(gaps(self.centres) <= slack), []
        if not nodes.any() and not len(cells):
            nearest = np.arange(len(distance)) == np.argmin(distance)
            reach = np.ptp(self.points[self.touched(self.around(nearest))], axis=0).max() / 2
            if max(distance.min(), (high - low).max()) <= reach:
                nodes = nearest
                warnings.append(
                    f"it holds no node; it goes to the nearest, at {place(self.points[nodes][0])}"
                )
        elif nodes.any() and (low == high).any():
            warnings += self._shortfall(nodes, low, high)
        return self._region(nodes, cells, *self._infer(nodes), warnings)

    def spread(self, per_volume: Array) -> Array:
        return np.asarray(self._shares.T @ np.asarray(per_volume, float))

    def gather(self, nodal: Array) -> Array:
        return np.asarray(self._shares @ nodal)

    def pieces(self, solid: Array) -> Array:
        solid = np.asarray(solid, bool)
        first, second = self.faces.cells, self.faces.beyond
        joined = solid[first] & solid[second] & (first < second)
        graph = csr_array((np.ones(joined.sum(), bool), (first[joined], second[joined])), (len(solid),) * 2)
        labels = np.zeros(len(solid), int)
        labels[solid] = 1 + np.unique(connected_components(graph, False)[1][solid], return_inverse=True)[1]
        return labels

    def touched(self, cells: Array) -> Array:
        return np.asarray(self._incidence.T @ np.asarray(cells, bool))

    def around(self, nodes: Array) -> Array:
        return np.asarray(self._incidence @ np.asarray(nodes, bool))

    def elasticity(self, material: Material, held: Array) -> Elasticity:
        from .mesh_elasticity import MeshElasticity

        return MeshElasticity(self, material, held)

    @cached_property
    def _incidence(self) -> csr_array:
        """Cells by nodes, in the order of the blocks."""
        columns = np.concatenate([nodes.ravel() for _, nodes in self.blocks])
        widths = np.concatenate([np.full(len(nodes), nodes.shape[1]) for _, nodes in self.blocks])
        shape = len(widths), len(self.points)
        return csr_array((np.ones(len(columns), bool), columns, np.r_[0, np.cumsum(widths)]), shape)

    @cached_property
    def _shares(self) -> csr_array:
        """The integral of each node's shape function over each cell."""
        values = np.concatenate([shares(self.points, *block).ravel() for block in self.blocks])
        pattern = self._incidence
        return csr_array((values, pattern.indices.copy(), pattern.indptr), pattern.shape)

    def _group(self, group: Group) -> Region:
        nodes = np.zeros(len(self.points), bool)
        nodes[group.nodes] = True
        if len(group.cells):
            cells = np.isin(np.arange(len(self.volumes)), group.cells)
            body, rim = self.touched(cells), self.faces.outer & cells[self.faces.cells]
            # Abaqus/CAE writes a face as its nodes and the cells behind it, under one name.
            if not nodes.any() or nodes[body].all():
                return self._region(nodes | body, group.cells, self.spread(cells), rim)
        for wanted, edges in ((group.faces, False), (group.edges, True)):
            if len(wanted):
                table = Faces(self.blocks, edges) if edges else self.faces
                chosen = np.isin(table.keys, wanted) & ~table.repeats
                for _, block in table.blocks(chosen):  # with the mid-side nodes, if the file leaves them out
                    nodes[block] = True
                skin = None if edges else chosen & table.outer
                return self._region(nodes, group.cells, self._even(table, chosen), skin)
        return self._region(nodes, group.cells, *self._infer(nodes))

    def _infer(self, nodes: Array) -> tuple[Array, Array | None]:
        """An even load on what some nodes span: outer faces, else cells, inner faces, edges or points."""
        faces = self.faces.within(nodes)
        if (skin := faces & self.faces.outer).any():
            return self._even(self.faces, skin), skin
        if (whole := ~self.around(~nodes)).any():
            return self.spread(whole), None
        if faces.any():
            return self._even(self.faces, faces & ~self.faces.repeats), None
        if self.dimension == 3 and nodes.sum() > 1:
            edges = Faces([(name, cells[nodes[cells].any(axis=1)]) for name, cells in self.blocks], True)
            if (chosen := edges.within(nodes) & ~edges.repeats).any():
                return self._even(edges, chosen), None
        return nodes.astype(float), None

    def _even(self, table: Faces, chosen: Array) -> Array:
        loads = np.zeros(len(self.points))
        for name, nodes in table.blocks(chosen):
            np.add.at(loads, nodes, shares(self.points, name, nodes))
        return loads

    def _region(
        self, nodes: Array, cells: Array, loads: Array, skin: Array | None, warnings: Sequence[str] = ()
    ) -> Region:
        normals = None
        if skin is not None and skin.any():
            normals = np.zeros(self.points.shape)
            for name, block in self.faces.blocks(skin):
                np.add.at(normals, block, normal_shares(self.points, name, block))
            normals = normals[nodes]
        weights = loads[nodes] / (loads.sum() or 1.0)
        return Region(np.flatnonzero(nodes), weights, normals, cells, tuple(warnings))

    def _shortfall(self, nodes: Array, low: Array, high: Array) -> list[str]:
        """Says where a flat box cuts through the faces of its plane, so that a load on it is shifted."""
        slack = _ON * np.ptp(self.points, axis=0).max()
        plane = (np.abs(self.points - low)[:, low == high] <= slack).all(axis=1)
        beside = self.points[plane & self.touched(self.around(nodes))]
        first, last = self.points[nodes].min(axis=0), self.points[nodes].max(axis=0)
        gap = np.maximum(first - np.maximum(low, beside.min(0)), np.minimum(high, beside.max(0)) - last)
        return [
            f"its nodes reach only from {'xyz'[axis]} = {first[axis]:g} to {last[axis]:g}"
            for axis in np.flatnonzero(gap > np.maximum(0.02 * (last - first), slack))
        ]


def place(point: Array) -> str:
    """A point, for a message."""
    return "(" + ", ".join(f"{x + 0.0:.6g}" for x in point) + ")"


def corners(name: str, nodes: Array) -> Array:
    """The corner nodes of a block."""
    return nodes[:, : len(KINDS[name].corners)]
