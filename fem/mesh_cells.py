"""The kinds of cell, by meshio's names and in its node order, on scikit-fem's elements and quadrature."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .continuum import Array

Corners = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Kind:
    """An isoparametric cell."""

    element: str  # its class in scikit-fem
    degree: int  # of the quadrature rule
    corners: Corners  # reference coordinates
    edges: Corners
    sides: Corners  # the corners of each face (2D: edge), counter-clockwise from outside
    extra: Corners = ()  # each further node lies amid these corners

    @property
    def dimension(self) -> int:
        return len(self.corners[0])

    @cached_property
    def nodes(self) -> Array:
        """The reference coordinates of all nodes."""
        corners = np.array(self.corners, float)
        return np.vstack([corners, *(corners[list(among)].mean(0) for among in self.extra)])

    @cached_property
    def centre(self) -> Array:
        return np.array([np.mean(self.corners, axis=0)])

    @cached_property
    def mirrored(self) -> Array:
        """The node order that turns a cell inside out."""
        return _match(self.nodes[:, [1, 0, *range(2, self.dimension)]], self.nodes)

    def rule(self) -> tuple[Array, Array]:
        """Quadrature points, (q, dimension), and their weights."""
        from skfem.quadrature import get_quadrature

        if self.element == "Wedge1":  # the weights of scikit-fem 12's own rule sum to half the volume
            (across, areas), (along, lengths) = KINDS["triangle6"].rule(), KINDS["line3"].rule()
            points = np.column_stack([across.repeat(len(along), axis=0), np.tile(along, (len(across), 1))])
            return points, np.outer(areas, lengths).ravel()
        points, weights = get_quadrature(self._element.refdom, self.degree)
        if self.degree == 1:  # scikit-fem has no one-point rule for triangles
            return self.centre, weights.sum(keepdims=True)
        return points.T, weights

    def shape(self, points: Array) -> tuple[Array, Array]:
        """The shape functions, (q, nodes), and their reference gradients, (q, nodes, dimension)."""
        basis = [self._element.lbasis(points.T, i) for i in _match(self.nodes, self._element.doflocs)]
        return np.array([b[0] for b in basis]).T, np.array([b[1] for b in basis]).transpose(2, 0, 1)

    def part(self, corners: tuple[int, ...]) -> tuple[str, list[int]]:
        """The kind and the nodes of the edge or face with these corners."""
        among = [set(group) for group in self.extra]
        rims = _ring(len(corners)) if len(corners) > 2 else ()
        wanted = [*({corners[a], corners[b]} for a, b in rims), set(corners)]
        nodes = [*corners, *(len(self.corners) + among.index(group) for group in wanted if group in among)]
        name = ("line", "triangle", "quad")[len(corners) - 2]
        return name + (str(len(nodes)) if self.extra else ""), nodes

    @cached_property
    def _element(self) -> Any:
        import skfem

        return getattr(skfem, f"Element{self.element}")()


def _ring(count: int, first: int = 0) -> Corners:
    return tuple((first + i, first + (i + 1) % count) for i in range(count))


def _match(points: Array, among: Array) -> Array:
    return np.asarray(np.abs(points[:, None] - among).sum(axis=-1).argmin(axis=1))


_LINE = ((0,), (1,)), ((0, 1),), ()
_TRIANGLE = ((0, 0), (1, 0), (0, 1)), _ring(3), _ring(3)
_QUAD = ((0, 0), (1, 0), (1, 1), (0, 1)), _ring(4), _ring(4)
# Faces stand in the order of Abaqus's labels S1, S2, ...
_TETRA = (
    ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    (*_ring(3), (0, 3), (1, 3), (2, 3)),
    ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)),
)
_WEDGE = (
    tuple((*xy, z) for z in (0, 1) for xy in _TRIANGLE[0]),
    (*_ring(3), *_ring(3, 3), (0, 3), (1, 4), (2, 5)),
    ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
)
_BRICK = (
    tuple((*xy, z) for z in (0, 1) for xy in _QUAD[0]),
    (*_ring(4), *_ring(4, 4), (0, 4), (1, 5), (2, 6), (3, 7)),
    ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
)
_BRICK_CENTRES = (*(_BRICK[2][side] for side in (5, 3, 2, 4, 0, 1)), tuple(range(8)))

KINDS = {
    "line": Kind("LineP1", 1, *_LINE),
    "line3": Kind("LineP2", 4, *_LINE, _LINE[1]),
    "triangle": Kind("TriP1", 1, *_TRIANGLE),
    "triangle6": Kind("TriP2", 4, *_TRIANGLE, _ring(3)),
    "quad": Kind("Quad1", 2, *_QUAD),
    "quad8": Kind("QuadS2", 4, *_QUAD, _ring(4)),
    "quad9": Kind("Quad2", 4, *_QUAD, (*_ring(4), (0, 1, 2, 3))),
    "tetra": Kind("TetP1", 1, *_TETRA),
    "tetra10": Kind("TetP2", 5, *_TETRA, _TETRA[1]),  # the rule of degree 4 has a negative weight
    "wedge": Kind("Wedge1", 2, *_WEDGE),
    "hexahedron": Kind("Hex1", 2, *_BRICK),
    "hexahedron20": Kind("HexS2", 4, *_BRICK, _BRICK[1]),
    "hexahedron27": Kind("Hex2", 4, *_BRICK, (*_BRICK[1], *_BRICK_CENTRES)),
}


def jacobians(points: Array, nodes: Array, slopes: Array) -> Array:
    """dx/dξ of each cell at each point, (cells, q, space, reference), from `Kind.shape`'s gradients."""
    local = points[nodes] - points[nodes[:, :1]]  # keeps the digits of a part far from the origin
    return np.asarray(local.transpose(0, 2, 1)[:, None] @ slopes)


def shares(points: Array, name: str, nodes: Array) -> Array:
    """The integral of each shape function over each cell, face or edge: (count, nodes)."""
    where, weights = KINDS[name].rule()
    values, slopes = KINDS[name].shape(where)
    tangents = jacobians(points, nodes, slopes)
    if tangents.shape[2] == tangents.shape[3]:
        sizes = np.linalg.det(tangents)
    else:
        sizes = np.linalg.norm(tangents[..., 0] if tangents.shape[3] == 1 else _normals(tangents), axis=-1)
    return np.asarray((sizes * weights) @ values)


def normal_shares(points: Array, name: str, nodes: Array) -> Array:
    """The integral of each shape function times the normal over each face: (count, nodes, dimension)."""
    where, weights = KINDS[name].rule()
    values, slopes = KINDS[name].shape(where)
    return np.asarray((values.T * weights) @ _normals(jacobians(points, nodes, slopes)))


def _normals(tangents: Array) -> Array:
    if tangents.shape[2] == 2:
        return np.asarray(tangents[..., ::-1, 0] * [1.0, -1.0])
    return np.cross(tangents[..., 0], tangents[..., 1])
