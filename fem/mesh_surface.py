"""The surface of a 0/1 design, on a grid or a mesh, as a closed manifold of triangles (2D: segments).

Cells that meet only in an edge or a node would make the surface touch itself. So each face is joined to
the next one that is reached through the solid, and a node becomes one vertex for each fan of faces.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .continuum import Array, Domain
from .grid import Grid
from .mesh import Mesh
from .mesh_cells import KINDS

_NEAR = {2: 10, 3: 24}  # facets that are tried for a crossing with each


@dataclass(frozen=True)
class Surface:
    """Facets run counter-clockwise as seen from outside; in 2D the solid is on their left."""

    points: Array
    facets: Array
    cells: Array  # the solid cell behind each facet
    outer: Array  # which facets lie on the boundary of the domain

    def normals(self) -> Array:
        """The outward normal of each facet, times its area."""
        sides = self.points[self.facets[:, 1:]] - self.points[self.facets[:, :1]]
        if self.points.shape[1] == 2:
            return np.asarray(sides[:, 0, ::-1] * [1.0, -1.0])
        return np.cross(sides[:, 0], sides[:, 1]) / 2

    def cones(self) -> Array:
        """The signed volume between each facet and one fixed point. They sum to the volume inside."""
        heights = self.points[self.facets[:, 0]] - self.points[:1]
        return np.asarray(np.einsum("fi,fi->f", heights, self.normals()) / self.points.shape[1])

    def shells(self) -> Array:
        """Labels the facets of each closed shell (2D: loop)."""
        ends = self.facets.ravel(), np.roll(self.facets, 1, axis=1).ravel()
        return _components(len(self.points), *ends)[self.facets[:, 0]]

    def crossings(self) -> Array:
        """Pairs of facets that pass through each other, among near ones that face different ways."""
        corners, normals = self.points[self.facets], self.normals()
        middles, dimension = corners.mean(axis=1), self.points.shape[1]
        near = KDTree(middles).query(middles, min(_NEAR[dimension], len(middles)))[1]
        own = np.arange(len(middles))
        pairs = np.vstack([np.column_stack([own, k])[(normals * normals[k]).sum(axis=1) < 0] for k in near.T])
        pairs = pairs[(self.facets[pairs[:, 0], :, None] != self.facets[pairs[:, 1], None]).all(axis=(1, 2))]
        crossed = np.zeros(len(pairs), bool)
        for edges, planes in (pairs.T, pairs.T[::-1]):
            origin = corners[planes, :1]
            # In this frame the facet is the unit simplex, and the last coordinate is the height above it.
            sides = corners[planes, 1:] - origin
            lift = normals[planes] / np.linalg.norm(sides[:, :1], axis=2) ** (dimension - 2)
            frame = np.concatenate([sides, lift[:, None]], axis=1)
            tails = (corners[edges] - origin) @ np.linalg.pinv(frame)
            heads = np.roll(tails, 1, axis=1)
            up, down = tails[..., -1:], heads[..., -1:]
            through = ((np.minimum(up, down) < -1e-9) & (np.maximum(up, down) > 1e-9))[..., 0]
            hits = ((up * heads - down * tails) / np.where(up == down, 1, up - down))[..., :-1]
            crossed |= (through & (hits > -1e-9).all(axis=2) & (hits.sum(axis=2) < 1 + 1e-9)).any(axis=1)
        return np.asarray(pairs[crossed])

    def only(self, facets: Array) -> "Surface":
        """The facets of a mask."""
        used, numbers = np.unique(self.facets[facets], return_inverse=True)
        return Surface(self.points[used], numbers, self.cells[facets], self.outer[facets])


def surface(domain: Domain, solid: Array) -> Surface:
    """The exact boundary of the solid cells, of which there must be one at least."""
    solid = np.asarray(solid, bool)
    faces = list(_grid_skin(domain, solid) if isinstance(domain, Grid) else _mesh_skin(domain, solid))
    rings = [_ring(name, nodes) for name, nodes, _, _ in faces]
    cells, outer = np.concatenate([face[2] for face in faces]), np.concatenate([face[3] for face in faces])
    if domain.dimension == 2:
        segments = np.vstack(
            [np.stack([ring[:, :-1], ring[:, 1:]], axis=-1).reshape(-1, 2) for ring in rings]
        )
        each = rings[0].shape[1] - 1
        return Surface(*_loops(domain.points, segments), cells.repeat(each), outer.repeat(each))
    middles = np.vstack([_middles(domain.points, name, nodes) for name, nodes, _, _ in faces])
    points, facets, face = _fans(domain.points, rings, middles)
    return Surface(points, facets, cells[face], outer[face])


def _grid_skin(grid: Grid, solid: Array) -> Iterator[tuple[str, Array, Array, Array]]:
    """The faces between solid and void: their kind, nodes, cells, and whether they bound the domain."""
    kind = KINDS["quad" if grid.dimension == 2 else "hexahedron"]
    padded = np.pad(solid.reshape(grid.cells), 1)
    for side in kind.sides:
        offsets = np.array(kind.corners)[list(side)]
        step = np.rint(2 * offsets.mean(axis=0) - 1).astype(int)
        beyond = padded[tuple(slice(1 + s, 1 + s + n) for s, n in zip(step, grid.cells, strict=True))]
        cells = np.flatnonzero(solid & ~beyond.ravel())
        index = np.column_stack(np.unravel_index(cells, grid.cells))
        nodes = np.ravel_multi_index(tuple((index[:, None] + offsets).T), grid.nodes).T
        yield (
            kind.part(side)[0],
            nodes,
            cells,
            ((index + step < 0) | (index + step >= grid.cells)).any(axis=1),
        )


def _mesh_skin(mesh: Domain, solid: Array) -> Iterator[tuple[str, Array, Array, Array]]:
    faces = (mesh if isinstance(mesh, Mesh) else Mesh(mesh.points, mesh.blocks)).faces
    chosen = solid[faces.cells] & (faces.outer | ~solid[faces.beyond])
    cells, outer, first = faces.cells[chosen], faces.outer[chosen], 0
    for name, nodes in faces.blocks(chosen):
        yield name, nodes, cells[first : first + len(nodes)], outer[first : first + len(nodes)]
        first += len(nodes)


def _ring(name: str, nodes: Array) -> Array:
    """The nodes of each face in the order of its rim."""
    count = len(KINDS[name].corners)
    if not KINDS[name].extra:
        return nodes
    return nodes[:, [0, 2, 1] if count == 2 else np.arange(2 * count).reshape(2, count).T.ravel()]


def _middles(points: Array, name: str, nodes: Array) -> Array:
    kind = KINDS[name]
    return np.asarray(kind.shape(kind.centre)[0][0] @ points[nodes] if kind.extra else points[nodes].mean(1))


def _pair(hinges: Array, angles: Array, leading: Array) -> tuple[Array, Array]:
    """Round each hinge, pairs every leading item with the trailing one at the next smaller angle."""
    order = np.lexsort((angles, hinges))
    leads, trails = order[leading[order]], order[~leading[order]]
    starts = np.flatnonzero(np.r_[True, np.diff(hinges[leads]) != 0])
    counts = np.diff(np.r_[starts, len(leads)])
    start, count = starts.repeat(counts), counts.repeat(counts)
    back = angles[leads[start]] < angles[trails[start]]
    return leads, trails[start + (np.arange(len(leads)) - start - back) % count]


def _loops(points: Array, segments: Array) -> tuple[Array, Array]:
    """Gives every segment a vertex of its own to start from."""
    count = len(segments)
    away = points[segments[:, ::-1].T.ravel()] - points[segments.T.ravel()]
    arriving, leaving = _pair(
        segments.T.ravel(), np.arctan2(away[:, 1], away[:, 0]), np.arange(2 * count) >= count
    )
    facets = np.column_stack([np.arange(count), np.empty(count, int)])
    facets[arriving - count, 1] = leaving
    return points[segments[:, 0]], facets


def _fans(points: Array, rings: list[Array], middles: Array) -> tuple[Array, Array, Array]:
    """Splits each face into triangles about its middle. Returns the points, the triangles and their faces."""
    widths = np.concatenate([np.full(len(ring), ring.shape[1]) for ring in rings])
    face = np.arange(len(widths)).repeat(widths)
    tail = np.concatenate([ring.ravel() for ring in rings]).astype(np.int64)  # of each directed edge
    after = np.arange(len(tail)) + 1
    after[np.cumsum(widths) - 1] -= widths
    low, high = np.minimum(tail, tail[after]), np.maximum(tail, tail[after])
    _, edge, uses = np.unique(low * len(points) + high, return_inverse=True, return_counts=True)

    pinched, angles = uses[edge] > 2, np.zeros(len(tail))
    axis, arm = points[high[pinched]] - points[low[pinched]], middles[face[pinched]] - points[low[pinched]]
    axis /= np.linalg.norm(axis, axis=1, keepdims=True)
    across = np.cross(axis, np.eye(3)[np.argmin(np.abs(axis), axis=1)])
    angles[pinched] = np.arctan2((arm * np.cross(axis, across)).sum(axis=1), (arm * across).sum(axis=1))
    leads, trails = _pair(edge, angles, tail == low)

    vertex = _components(len(tail), np.r_[leads, after[leads]], np.r_[after[trails], trails])
    corners = np.empty((vertex.max() + 1, 3))
    corners[vertex] = points[tail]
    triangles = np.column_stack([vertex, vertex[after], len(corners) + face])

    # Two edges may still join the same two vertices, so each pinched edge gets a vertex halfway.
    leads, trails = leads[pinched[leads]], trails[pinched[leads]]
    split = np.r_[leads, trails]
    halves = triangles[split]
    halves[:, 0] = triangles[split, 1] = len(corners) + len(middles) + np.tile(np.arange(len(leads)), 2)
    halfway = (points[low[leads]] + points[high[leads]]) / 2
    return np.vstack([corners, middles, halfway]), np.vstack([triangles, halves]), np.r_[face, face[split]]


def _components(count: int, first: Array, second: Array) -> Array:
    graph = csr_array((np.ones(len(first), bool), (first, second)), (count, count))
    return np.asarray(connected_components(graph, False)[1])
