"""Small meshes of every kind of cell, and loads on them."""

from itertools import permutations

import numpy as np

from betaform.fem.grid import Grid
from betaform.fem.mesh_build import Elements, build_mesh
from betaform.fem.mesh_cells import KINDS

from . import ROOT

MESHES = ROOT / "tests" / "meshes"
SOLIDS = [name for name, kind in KINDS.items() if kind.dimension > 1]


def block_elements(name, cells=(4, 2, 2), size=(4.0, 2.0, 1.5), jitter=0.0):
    """A box of one kind of cell. `jitter` shifts its inner corners by that share of a cell."""
    kind = KINDS[name]
    d = kind.dimension
    grid = Grid(tuple(cells[:d]), tuple(size[:d]))
    points, boxes = grid.points.copy(), grid.blocks[0][1]
    inner = ((points > 0) & (points < grid.size)).all(axis=1)
    points[inner] += jitter * grid.spacing * np.random.default_rng(1).uniform(-1, 1, points[inner].shape)
    nodes = np.vstack([boxes[:, piece] for piece in _pieces(d, len(kind.corners))])
    numbers, columns = {}, []
    for among in kind.extra:
        groups = map(frozenset, nodes[:, list(among)].tolist())
        columns.append([numbers.setdefault(group, len(points) + len(numbers)) for group in groups])
    points = np.vstack([points, *(points[list(group)].mean(axis=0) for group in numbers)])
    return Elements(points, [(name, np.column_stack([nodes, *columns]))])


def block(name, *args, **options):
    return build_mesh(block_elements(name, *args, **options))


def _pieces(dimension, corners):
    if corners == 2**dimension:
        return [list(range(corners))]
    if corners != 4:
        return [[0, 1, 2, 4, 5, 6][:corners], [0, 2, 3, 4, 6, 7][:corners]]
    cube, pieces = KINDS["hexahedron"].corners, []
    for order in permutations(range(3)):  # Kuhn's six tetrahedra round the long diagonal
        path = np.cumsum([np.zeros(3, int), *np.eye(3, dtype=int)[list(order)]], axis=0)
        piece = [cube.index(tuple(corner)) for corner in path]
        pieces.append(piece if np.linalg.det(path[1:]) > 0 else [piece[1], piece[0], *piece[2:]])
    return pieces


def plane(domain, axis, value):
    low, high = np.full(domain.dimension, -np.inf), np.full(domain.dimension, np.inf)
    low[axis] = high[axis] = value
    return domain.box(low, high)


def clamped(domain, region):
    held = np.zeros(domain.points.shape, bool)
    held[region.nodes] = True
    return held


def traction(domain, region, force):
    loads = np.zeros(domain.points.shape)
    loads[region.nodes] = np.outer(region.weights, force[: domain.dimension])
    return loads


def cantilever(domain, force=(0.3, -1.0, 0.5)):
    """The supports and loads of a domain clamped at its least x and loaded at its largest."""
    first, last = domain.points[:, 0].min(), domain.points[:, 0].max()
    return clamped(domain, plane(domain, 0, first)), traction(domain, plane(domain, 0, last), force)
