"""Takes the steps out of a design's surface, and keeps its volume member by member.

Each sweep moves a vertex towards the mean of its neighbours, and gives the volume that this takes back to
the vertices nearby. Steps cancel within that reach; the shrinking of a member does not, and is undone.
Vertices on the boundary of the domain only slide along it.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.spatial import KDTree

from .continuum import Array, Domain
from .mesh_surface import Surface

_SWEEPS = 20
_STEP = 0.7  # of the way to the neighbours' mean
_SPREAD = 20  # steps of the random walk that hands volume back; it reaches about two cells
_LEASH = 0.6  # no vertex moves further than this share of a cell's edge
_THIN = 0.13  # where the mean of the unit normals nearby is shorter, a member is a cell or two thick
_CAVITIES = 0.01  # the smallest closed cavities are filled, up to this share of the volume


def smooth(rough: Surface, domain: Domain) -> Surface:
    """A smooth surface about the same volume as `rough`, within the domain's bounding box."""
    volume = rough.cones().sum()
    if domain.dimension == 3:
        rough = _without_pores(rough, _CAVITIES * volume)
    net, box = _Net(rough), (domain.points.min(axis=0), domain.points.max(axis=0))
    start = rough.points.copy()
    _, place, copies = np.unique(start, axis=0, return_inverse=True, return_counts=True)
    twins = copies[place] > 1  # a reader would merge these, so they part even if they cannot slide
    start[twins] += 0.05 * (net.mean @ start - start)[twins]

    points, gained = start, np.zeros(len(start))  # the volume that each vertex has added so far
    for _ in range(_SWEEPS):
        moves = net.allowed(_STEP * (net.pull @ points - points))
        outward, areas = net.swelling(points)
        # On an even curve a vertex sinks by the square of its edges' length, so it is raised by as much.
        squares = net.edges(points) ** 2
        owed = gained + (moves * outward).sum(axis=1) * areas
        nearby = net.spread(np.column_stack([owed, (areas + 1e-9 * net.areas) * squares]))
        moves += points - start - outward * (squares * nearby[:, 0] / nearby[:, 1])[:, None]
        leash = net.leash(points)
        moves *= (leash / np.maximum(np.linalg.norm(moves, axis=1), leash))[:, None]
        moved = np.clip(start + moves, *box)
        outward, areas = net.swelling((points + moved) / 2)
        points, gained = moved, gained + ((moved - points) * outward).sum(axis=1) * areas
    points, pulled = _untangled(replace(rough, points=points), start)
    leash = leash * ~pulled
    for _ in range(4):  # Newton's method on one offset, for what the leash and the cavities left over
        outward, areas = net.swelling(points)
        if rate := (areas * leash).sum():
            offset = (volume - replace(rough, points=points).cones().sum()) / rate
            points = np.clip(points + outward * (np.clip(offset, -0.3, 0.3) * leash)[:, None], *box)
    return replace(rough, points=_untangled(replace(rough, points=points), start)[0])


def _untangled(surface: Surface, start: Array) -> tuple[Array, Array]:
    """Draws the vertices of crossing facets back towards their start. Also says which those were."""
    points, pulled = surface.points.copy(), np.zeros(len(start), bool)
    tried = np.arange(len(surface.facets))
    for _ in range(12):  # by then they are where they started
        vertices = np.unique(
            surface.facets[tried][replace(surface, points=points, facets=surface.facets[tried]).crossings()]
        )
        if not len(vertices):
            break
        points[vertices] += 0.4 * (start - points)[vertices]
        pulled[vertices] = True
        middles = points[surface.facets].mean(axis=1)
        tried = np.unique(KDTree(middles).query(points[vertices], min(100, len(middles)))[1])
    return points, pulled


class _Net:
    """The vertices of a surface: their neighbours, and the ways in which they may move."""

    def __init__(self, rough: Surface) -> None:
        self._rough, facets = rough, rough.facets
        count, dimension = rough.points.shape
        columns = np.arange(len(facets)).repeat(dimension)
        self._share = csr_array((np.full(facets.size, 1 / dimension), (facets.ravel(), columns)))
        self.areas = self._share @ np.linalg.norm(rough.normals(), axis=1)
        self._ends = first, second = facets.ravel(), np.roll(facets, 1, axis=1).ravel()
        self.mean = _means(count, first, second)
        self._walk = ((self.mean.T + diags_array(np.ones(count))) / 2).tocsr()
        self._reach = _LEASH * self.edges(rough.points) * (1.3 if dimension == 3 else 1)  # fans shorten edges

        self._sliders = self._share @ rough.outer > 0
        self._tangents = _tangents(rough, self._share[np.flatnonzero(self._sliders)])
        # The rim of a face that lies on the boundary is smoothed as a curve of its own.
        outer, wide = np.repeat(rough.outer, dimension), np.int64(count)
        along = ~outer & np.isin(first * wide + second, (second * wide + first)[outer])
        rim = _means(count, first[along], second[along])
        self.pull = diags_array((np.diff(rim.indptr) == 0) * 1.0) @ self.mean + rim

    def allowed(self, moves: Array) -> Array:
        moves[self._sliders] = np.einsum("vij,vj->vi", self._tangents, moves[self._sliders])
        return moves

    def edges(self, points: Array) -> Array:
        """The root mean square of each vertex's distance from its neighbours."""
        first, second = self._ends
        sides = points[first] - points[second]
        return np.sqrt(np.bincount(first, np.einsum("ei,ei->e", sides, sides)) / np.bincount(first))

    def spread(self, amounts: Array) -> Array:
        for _ in range(_SPREAD):
            amounts = self._walk @ amounts
        return amounts

    def swelling(self, points: Array) -> tuple[Array, Array]:
        """The unit direction in which each vertex adds volume, and how much per length."""
        free = replace(self._rough, points=points).normals() * ~self._rough.outer[:, None]
        normals = self.allowed(self._share @ free)
        areas = np.linalg.norm(normals, axis=1)
        return normals / np.maximum(areas, 0.02 * self.areas)[:, None], areas

    def leash(self, points: Array) -> Array:
        """Short round a thin member, where normals cancel, and at its root: a fillet would leave a neck."""
        normals = replace(self._rough, points=points).normals()
        own = self._share @ np.column_stack([normals, np.linalg.norm(normals, axis=1)])
        if points.shape[1] == 3:
            nearby = self.spread(own)
        else:  # no short walk along an outline leads to a member's other side
            nearby = own[KDTree(points).query(points, min(6, len(points)))[1]].sum(axis=1)
        flatness = np.linalg.norm(nearby[:, :-1], axis=1) / nearby[:, -1]
        for _ in range(4):
            flatness = np.minimum(
                flatness, np.minimum.reduceat(flatness[self.mean.indices], self.mean.indptr[:-1])
            )
        return np.asarray(self._reach * np.clip(flatness / _THIN, 0.1, 1))


def _without_pores(surface: Surface, allowance: float) -> Surface:
    shells = surface.shells()
    hollow = np.maximum(-np.bincount(shells, surface.cones()), 0)
    order = np.argsort(hollow)
    filled = order[(hollow[order] > 0) & (np.cumsum(hollow[order]) <= allowance)]
    return surface.only(~np.isin(shells, filled))


def _means(count: int, first: Array, second: Array) -> csr_array:
    """The matrix that averages over each vertex's neighbours."""
    pairs = np.r_[first, second], np.r_[second, first]
    links = csr_array((np.ones(2 * len(first), bool), pairs), (count, count))
    return diags_array(1 / np.maximum(np.diff(links.indptr), 1)) @ links


def _tangents(surface: Surface, share: csr_array) -> Array:
    """For each vertex, the projector on the directions within all its facets on the domain's boundary."""
    normals = surface.normals()
    normals *= (surface.outer / np.linalg.norm(normals, axis=1))[:, None]
    dimension = normals.shape[1]
    products = share @ np.einsum("fi,fj->fij", normals, normals).reshape(len(normals), -1)
    values, vectors = np.linalg.eigh(products.reshape(-1, dimension, dimension))
    return np.asarray(np.einsum("vik,vk,vjk->vij", vectors, values < 1e-6 * values[:, -1:], vectors))
