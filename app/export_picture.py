"""Pictures of a delivered continuum, with its supports and loads."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure

from ..fem.continuum import Array, Domain
from ..fem.grid import Grid
from ..fem.mesh import corners
from ..fem.mesh_surface import Surface, surface
from .export_data import DeliveredPart

_SOLID, _METAL, _FRAME, _SUPPORT, _LOAD = "#2f3b47", "#a9b8c8", "#b5bcc4", "#1f6fb2", "#c8402f"
_PEAK = "#e0218a"
_MARKS = 400  # supports beyond this many are thinned out


def draw_part(path: Path, part: DeliveredPart, skin: Surface | None, stress: Array | None = None) -> None:
    """The solid cells, in 3D by their `skin`; coloured by the von Mises `stress` per cell, if given."""
    domain, solid = part.domain, np.asarray(part.solid, bool)
    view = _view(part)
    box = np.array(list(product(*zip(domain.points.min(axis=0), domain.points.max(axis=0), strict=True))))
    width, height = np.ptp(box @ view[:2].T, axis=0)
    figure = Figure((9, float(np.clip(8 * height / width + 0.8, 2.2, 7))), dpi=130, layout="constrained")
    axes = figure.add_subplot(aspect="equal")

    colours = np.broadcast_to(to_rgb(_SOLID if domain.dimension == 2 else _METAL), (len(solid), 3))
    if stress is not None:
        # The peak under a point load would take the whole scale, so the last percent has a colour of its own.
        top, peak = np.quantile(stress[solid], [0.99, 1.0], method="higher")
        scale = ScalarMappable(Normalize(0, top or 1.0), colormaps["viridis"].with_extremes(over=_PEAK))
        colours = np.asarray(scale.to_rgba(stress))[:, :3]
        figure.colorbar(scale, ax=axes, shrink=0.8, extend="max", label=f"von Mises stress, up to {peak:.4g}")
    if domain.dimension == 2:
        _draw_cells(axes, domain, solid, colours)
        axes.spines[["top", "right"]].set_visible(False)
    else:
        _draw_frame(axes, box, view)
        if skin is not None:
            _draw_skin(axes, skin, colours, view)
    _draw_conditions(axes, part, view, max(width, height))
    axes.margins(0.04)
    # The report's viewer starts from the same side.
    figure.savefig(path, format="png", metadata={"View": "".join(f"{x:.4f} " for x in view.ravel())})


def _view(part: DeliveredPart) -> Array:
    """Rows: to the right, up, and towards the eye. Up is y if the loads mostly act along it, else z."""
    if part.domain.dimension == 2:
        return np.eye(2)
    along = sum((np.abs(case.loads).sum(axis=0) for case in part.cases), np.zeros(3))
    up, eye = ([0, 1, 0], [0.5, 0.4, 0.85]) if np.argmax(along) == 1 else ([0, 0, 1], [0.5, -0.85, 0.4])
    right = np.cross(up, eye)
    rows = np.array([right, np.cross(eye, right), eye])
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _draw_cells(axes: Axes, domain: Domain, solid: Array, colours: Array) -> None:
    if isinstance(domain, Grid):
        image = np.column_stack([colours, solid]).reshape(*domain.cells, 4).transpose(1, 0, 2)
        axes.imshow(
            image, origin="lower", extent=(0, domain.size[0], 0, domain.size[1]), interpolation="nearest"
        )
        axes.use_sticky_edges = False
    else:
        first = 0
        for name, nodes in domain.blocks:
            own = np.flatnonzero(solid[first : first + len(nodes)])
            _fill(axes, domain.points[corners(name, nodes[own])], colours[first + own])
            first += len(nodes)
    rim = surface(domain, np.ones(len(solid), bool))
    _trace(axes, rim.points[rim.facets])


def _draw_frame(axes: Axes, box: Array, view: Array) -> None:
    """The bounding box, with the far end of each axis named."""
    flat = box @ view[:2].T
    _trace(axes, flat[[(a, a | bit) for a in range(8) for bit in (1, 2, 4) if not a & bit]])
    for axis, bit in enumerate((4, 2, 1)):
        text = f"{'xyz'[axis]} = {box[bit, axis]:g}"
        axes.annotate(
            text, flat[bit], (4, 4), textcoords="offset points", color="#68727d", size=8, zorder=0.6
        )
    axes.set_axis_off()


def _draw_skin(axes: Axes, skin: Surface, colours: Array, view: Array) -> None:
    """Paints the triangles that face the eye, from the back to the front."""
    points, normals = skin.points @ view.T, skin.normals() @ view.T
    seen = np.flatnonzero(normals[:, 2] > 0)
    seen = seen[np.argsort(points[skin.facets[seen], 2].sum(axis=1))]
    light = normals[seen] @ [-0.35, 0.6, 0.72] / np.linalg.norm(normals[seen], axis=1)
    _fill(
        axes,
        points[skin.facets[seen], :2],
        colours[skin.cells[seen]] * (0.4 + 0.6 * light.clip(0, 1))[:, None],
    )


def _draw_conditions(axes: Axes, part: DeliveredPart, view: Array, size: float) -> None:
    points = part.domain.points
    held = np.flatnonzero(np.any(part.held, axis=1) & part.domain.touched(part.solid))
    marks = points[held[:: len(held) // _MARKS + 1]] @ view[:2].T
    depth = 0.8 if len(view) == 3 and len(held) > 12 else 3  # a held face would hide the part
    axes.plot(*marks.T, "^", color=_SUPPORT, markersize=8 if len(held) <= 12 else 3, zorder=depth)

    arrows = np.array([arrow for case in part.cases for arrow in _resultants(points, case.loads)])
    if len(arrows):
        tips, forces = arrows[:, 0] @ view[:2].T, arrows[:, 1] @ view[:2].T
        lengths = np.linalg.norm(arrows[:, 1], axis=1, keepdims=True)
        forces *= 0.09 * size * np.maximum(lengths / lengths.max(), 0.4) / lengths
        axes.quiver(
            *tips.T, *forces.T, color=_LOAD, angles="xy", scale_units="xy", scale=1, width=0.004, zorder=4
        )
        axes.update_datalim(tips + forces)


def _resultants(points: Array, loads: Array) -> list[tuple[Array, Array]]:
    """The place and the force of the loads within each of a few boxes, without the slight ones."""
    nodes = np.flatnonzero(loads.any(axis=1))
    if not len(nodes):
        return []
    places, sizes = points[nodes], np.linalg.norm(loads[nodes], axis=1)
    boxes = np.floor((places - places.min(axis=0)) / np.ptp(points, axis=0).max() * 5.9)
    label = np.unique(boxes @ 8.0 ** np.arange(points.shape[1]), return_inverse=True)[1]
    masks = [label == box for box in range(label.max() + 1)]
    arrows = [(np.average(places[m], axis=0, weights=sizes[m]), loads[nodes[m]].sum(axis=0)) for m in masks]
    largest = max(np.linalg.norm(force) for _, force in arrows)
    return [(place, force) for place, force in arrows if np.linalg.norm(force) > 0.05 * largest]


def _fill(axes: Axes, polygons: Any, colours: Array) -> None:
    axes.add_collection(PolyCollection(polygons, facecolors=colours, edgecolors="face", linewidths=0.65))


def _trace(axes: Axes, segments: Any) -> None:
    axes.add_collection(LineCollection(segments, colors=_FRAME, linewidths=0.7, zorder=0.5))
