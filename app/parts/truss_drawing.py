"""Pictures of a truss: its design, its likeliest failure sequences, and its fatigue over time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...reliability.model import Array
from .truss_results import SolvedTruss

if TYPE_CHECKING:
    from .truss_collapse import Collapses

_TENSION, _COMPRESSION, _BOTH, _IDLE, _INK, _LOAD = (
    "#1f6fb2",
    "#c8402f",
    "#7a4fa3",
    "#b5bcc4",
    "#2f3b47",
    "#d98a00",
)
_NAMED = 30  # members and nodes are labelled in a truss of up to so many members
_DRAWN = 6  # sequences
_TAG = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}


def draw(truss: SolvedTruss, collapses: Collapses | None, folder: Path) -> None:
    """design.png, and where there is something to show sequences.png and fatigue.png."""
    view = _view(truss)
    _draw_design(truss, view, folder / "design.png")
    if collapses and collapses.sequences:
        _draw_sequences(truss, view, collapses.sequences[:_DRAWN], folder / "sequences.png")
    if collapses and collapses.fatigue and any(point["pf"] > 0 for point in collapses.points):
        _draw_curve(collapses.points, collapses.fatigue.life, folder / "fatigue.png")


def _view(truss: SolvedTruss) -> Array:
    """Rows: to the right, up, and towards the eye. Up is z, unless the supports and loads say y."""
    if truss.points.shape[1] == 2:
        return np.eye(2)
    level = np.ptp(truss.points[truss.held.any(axis=1)], axis=0) == 0
    along = sum(np.abs(loads).sum(axis=0) for loads in truss.loads.values())
    y_up = level[1] if level[1] != level[2] else np.argmax(along) == 1
    up, eye = np.array([[0, 1, 0], [0.4, 0.3, 0.87]] if y_up else [[0, 0, 1], [0.4, -0.87, 0.3]])
    right = np.cross(up, eye)
    rows = np.array([right, np.cross(eye, right), eye])
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _segments(truss: SolvedTruss, view: Array) -> tuple[Array, Array]:
    """The nodes and members on the page. Members between the same nodes are set side by side."""
    points = truss.points @ view[:2].T
    segments = points[truss.ends]
    pairs, twin, counts = np.unique(np.sort(truss.ends), axis=0, return_inverse=True, return_counts=True)
    for pair in np.flatnonzero(counts > 1):
        along = points[pairs[pair, 1]] - points[pairs[pair, 0]]
        offsets = 0.2 * (np.arange(counts[pair]) - (counts[pair] - 1) / 2)
        segments[twin.ravel() == pair] += offsets[:, None, None] * [-along[1], along[0]]
    return points, segments


def _frame(
    axes: Axes, truss: SolvedTruss, view: Array, colours: Sequence[str], widths: Array
) -> tuple[Array, Array]:
    points, segments = _segments(truss, view)
    links = np.stack([points[truss.ends], segments], axis=2).reshape(-1, 2, 2)
    axes.add_collection(LineCollection(list(links), colors=_INK, linewidths=1))
    axes.add_collection(LineCollection(list(segments), colors=colours, linewidths=widths, capstyle="round"))
    count = truss.held.sum(axis=1)
    for chosen, face in (
        (count == truss.held.shape[1], _INK),
        ((count > 0) & (count < truss.held.shape[1]), "white"),
    ):
        axes.plot(*points[chosen].T, "^", markersize=10, markerfacecolor=face, markeredgecolor=_INK, zorder=3)
    axes.set_aspect("equal")
    axes.margins(0.08)
    axes.set_axis_off()
    return points, segments


def _shape(truss: SolvedTruss, view: Array) -> float:
    """Height over width."""
    width, height = np.ptp(_segments(truss, view)[1].reshape(-1, 2), axis=0)
    return float(np.clip(height / max(width, 1e-9 * height), 0.2, 1.5))


def _draw_design(truss: SolvedTruss, view: Array, path: Path) -> None:
    figure = Figure((9, min(8 * _shape(truss, view) + 1.2, 7.5)), dpi=130, layout="constrained")
    axes = figure.add_subplot()
    forces = np.nan_to_num(list(truss.forces.values()))
    pulled, pressed = ((sign * forces > 1e-6 * np.abs(forces).max()).any(axis=0) for sign in (1, -1))
    kinds = {
        _IDLE: "no force",
        _TENSION: "tension",
        _COMPRESSION: "compression",
        _BOTH: "either, by load case",
    }
    colours = [list(kinds)[kind] for kind in pulled + 2 * pressed]
    areas = np.clip(np.nan_to_num(truss.areas), 0, None)
    thickest = float(np.clip(25 / np.sqrt(len(areas)), 1.5, 9))
    points, segments = _frame(
        axes, truss, view, colours, 0.4 + thickest * np.sqrt(areas / (areas.max() or 1))
    )
    arrows = [np.nan_to_num(loads) @ view[:2].T for loads in truss.loads.values()]
    scale = 0.15 * np.ptp(points, axis=0).max() / (max(np.abs(arrow).max() for arrow in arrows) or 1)
    for arrow in arrows:
        at = arrow.any(axis=1)
        axes.update_datalim(points[at] + scale * arrow[at])
        if at.any():
            options: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "units": "inches"}
            axes.quiver(*points[at].T, *(scale * arrow[at]).T, color=_LOAD, width=0.025, zorder=4, **options)
    if len(areas) <= _NAMED:
        texts = [f"{name}: {area:.4g}" for name, area in zip(truss.members, truss.areas, strict=True)]
        _label(axes, texts, segments, points)
        for name, point in zip(truss.nodes, points, strict=True):
            axes.annotate(
                name, point, (7, 7), textcoords="offset points", weight="bold", size=8, parse_math=False
            )
    axes.autoscale_view()
    handles = [
        Line2D([], [], color=colour, lw=3, label=kinds[colour]) for colour in kinds if colour in colours
    ]
    handles.append(Line2D([], [], color=_LOAD, lw=1.5, label="mean load"))
    figure.legend(
        handles=handles, loc="outside lower center", ncols=5, frameon=False, title="Width shows the area"
    )
    # The report's viewer starts from the same side.
    figure.savefig(path, format="png", metadata={"View": "".join(f"{x:.4f} " for x in view.ravel())})


def _label(axes: Axes, texts: Sequence[str], segments: Array, taken: Array) -> None:
    """Puts each text on its member, as far as can be from the nodes and the other texts."""
    shares = np.linspace(0.2, 0.8, 9)[:, None]
    for text, (start, end) in zip(texts, segments, strict=True):
        places = start + shares * (end - start)
        room = np.linalg.norm((places[:, None] - taken) * [1, 3], axis=2).min(axis=1)  # texts are wide
        x, y = places[room.argmax()]
        taken = np.vstack([taken, [x, y]])
        axes.text(
            x,
            y,
            text,
            size=7.5,
            color="black",
            ha="center",
            va="center",
            bbox=_TAG,
            zorder=5,
            parse_math=False,
        )


def _draw_sequences(
    truss: SolvedTruss, view: Array, sequences: Sequence[Mapping[str, Any]], path: Path
) -> None:
    shape = _shape(truss, view)
    columns = min(len(sequences), 3 if shape > 0.6 else 2)
    rows = -(-len(sequences) // columns)
    ways = {"tension": _TENSION, "compression": _COMPRESSION, "fatigue": _BOTH}
    figure = Figure((9, rows * (min(8.4 / columns * shape, 4.5) + 0.6)), dpi=130, layout="constrained")
    for number, sequence in enumerate(sequences, 1):
        axes = figure.add_subplot(rows, columns, number)
        failed = dict(zip(sequence["members"], sequence["ways"], strict=False))
        colours = [ways.get(failed.get(member, ""), _IDLE) for member in truss.members]
        widths = [3.5 if m in failed else float(m != sequence.get("lost")) for m in truss.members]
        points, segments = _frame(axes, truss, view, colours, np.array(widths))
        order = [truss.members.index(member) for member in failed if member in truss.members]
        _label(axes, [str(step + 1) for step in range(len(order))], segments[order], points)
        names = " > ".join(sequence["members"][:5]) + " ..." * (len(sequence["members"]) > 5)
        notes = [sequence.get("case"), sequence.get("lost") and f"without {sequence['lost']}"]
        note = ", ".join([f"pf = {sequence['pf']:.3g}", *filter(None, notes)])
        axes.set_title(f"{names}\n{note}", size=9, parse_math=False)
    shown = {way for sequence in sequences for way in sequence["ways"]}
    handles = [Line2D([], [], color=ways[way], lw=3, label=f"fails in {way}") for way in ways if way in shown]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, format="png")


def _draw_curve(points: Sequence[Mapping[str, Any]], life: float, path: Path) -> None:
    figure = Figure((7, 3.6), dpi=130, layout="constrained")
    axes = figure.add_subplot(
        xlabel="service time", ylabel="probability of collapse by fatigue", yscale="log"
    )
    shown = [point for point in points if point["pf"] > 0]
    axes.plot([point["time"] for point in shown], [point["pf"] for point in shown], "o-", color=_TENSION)
    axes.axvline(life, color=_INK, linestyle="--", linewidth=1, label="service life")
    axes.grid(color="#e3e6ea")
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(path, format="png")
