"""Takes the steps out of a design's surface, and keeps its volume member by member.

Each sweep moves a vertex towards the mean of its neighbours, and gives the volume that this takes back to
the vertices nearby. Steps cancel within that reach; the shrinking of a thin bar does not, and is undone.
Vertices on the boundary of the domain only slide along it.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from .continuum import Array
from .mesh_surface import Surface

SWEEPS = {2: 12, 3: 20}
_SPREAD = 6  # lost volume is given back within this many edges
_LEASH = 0.6  # no vertex moves further than this share of its cell's size
_CAVITIES = 0.01  # the smallest closed cavities are filled, up to this share of the volume


def smooth(rough: Surface, volumes: Array) -> Surface:
    """A smooth surface about the same volume as `rough`. `volumes` are those of the domain's cells."""
    dimension, volume = rough.points.shape[1], rough.cones().sum()
    if dimension == 3:
        rough = _without_pores(rough, _CAVITIES * volume)
    count, facets = len(rough.points), rough.facets
    rows = np.arange(len(facets)).repeat(dimension)
    share = csr_array((np.full(facets.size, 1 / dimension), (facets.ravel(), rows)), (count, len(facets)))
    bound = share @ rough.outer > 0
    sliders = np.flatnonzero(bound)
    slide = _tangents(rough, share[sliders])
    ends = facets.ravel(), np.roll(facets, 1, axis=1).ravel()
    mean = _means(count, *ends)
    # The rim of a face that lies on the boundary is smoothed as a curve of its own.
    rim = bound & (share @ ~rough.outer > 0)
    along = np.repeat(~rough.outer, dimension) & rim[ends[0]] & rim[ends[1]]
    alone = np.bincount(ends[0][along], minlength=count) == 0
    pull = diags_array(alone * 1.0) @ mean + _means(count, ends[0][along], ends[1][along])

    def allowed(moves: Array) -> Array:
        moves[sliders] = np.einsum("vij,vj->vi", slide, moves[sliders])
        return moves

    def swell(points: Array) -> tuple[Array, Array]:
        """The unit direction in which each vertex adds volume, and how much per length."""
        normals = allowed(share @ (replace(rough, points=points).normals() * ~rough.outer[:, None]))
        areas = np.linalg.norm(normals, axis=1)
        return normals / np.maximum(areas, 1e-3 * full)[:, None], areas

    full = share @ np.linalg.norm(rough.normals(), axis=1)
    leash = _LEASH * (share @ volumes[rough.cells] / share.sum(axis=1)) ** (1 / dimension)
    low, high = rough.points.min(axis=0), rough.points.max(axis=0)
    start = rough.points.copy()
    _, place, copies = np.unique(start, axis=0, return_inverse=True, return_counts=True)
    twins = copies[place] > 1  # a reader would merge these, so they part even if they cannot slide
    start[twins] += 0.05 * (mean @ start - start)[twins]

    points = start
    for _ in range(SWEEPS[dimension]):
        moves = allowed(0.5 * (pull @ points - points))
        outward, areas = swell(points + moves / 2)
        nearby = np.column_stack([(moves * outward).sum(axis=1) * areas, areas + 1e-9 * full])
        for _ in range(_SPREAD):
            nearby = (nearby + mean @ nearby) / 2
        moves += points - start - outward * (nearby[:, :1] / nearby[:, 1:])
        moves *= (leash / np.maximum(np.linalg.norm(moves, axis=1), leash))[:, None]
        points = np.clip(start + moves, low, high)
    for _ in range(3):  # Newton's method on one offset, for what the leash and the cavities left over
        outward, areas = swell(points)
        if areas.any():
            offset = (volume - replace(rough, points=points).cones().sum()) / areas.sum()
            points = np.clip(points + outward * np.clip(offset, -leash / 4, leash / 4)[:, None], low, high)
    return replace(rough, points=points)


def _without_pores(surface: Surface, allowance: float) -> Surface:
    shells = surface.shells()
    hollow = np.maximum(-np.bincount(shells, surface.cones()), 0)
    order = np.argsort(hollow)
    filled = order[(hollow[order] > 0) & (np.cumsum(hollow[order]) <= allowance)]
    return surface.only(~np.isin(shells, filled))


def _means(count: int, first: Array, second: Array) -> csr_array:
    """The matrix that averages over each vertex's neighbours."""
    links = csr_array(
        (np.ones(2 * len(first), bool), (np.r_[first, second], np.r_[second, first])), (count,) * 2
    )
    return diags_array(1 / np.maximum(np.diff(links.indptr), 1)) @ links


def _tangents(surface: Surface, share: csr_array) -> Array:
    """For each vertex, the projector on the directions that lie in all its facets on the domain's boundary."""
    normals = surface.normals()
    normals *= (surface.outer / np.linalg.norm(normals, axis=1))[:, None]
    dimension = normals.shape[1]
    products = share @ np.einsum("fi,fj->fij", normals, normals).reshape(len(normals), -1)
    values, vectors = np.linalg.eigh(products.reshape(-1, dimension, dimension))
    return np.asarray(np.einsum("vik,vk,vjk->vij", vectors, values < 1e-6 * values[:, -1:], vectors))
