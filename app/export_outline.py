"""The outline of a plane part for cutting, in the model's units and place."""

from collections.abc import Iterator
from html import escape
from pathlib import Path

import numpy as np

from ..fem.continuum import Array
from ..fem.mesh_surface import Surface


def write_dxf(path: Path, outline: Surface) -> None:
    """Closed polylines in the R12 format, which every CAD program reads."""
    pairs: list[tuple[int, object]] = [(0, "SECTION"), (2, "HEADER"), (9, "$ACADVER"), (1, "AC1009")]
    pairs += [(0, "ENDSEC"), (0, "SECTION"), (2, "ENTITIES")]
    for loop in _loops(outline):
        pairs += [(0, "POLYLINE"), (8, "0"), (66, 1), (10, 0.0), (20, 0.0), (30, 0.0), (70, 1)]
        for x, y in loop.tolist():
            pairs += [(0, "VERTEX"), (8, "0"), (10, x), (20, y), (30, 0.0)]
        pairs += [(0, "SEQEND"), (8, "0")]
    pairs += [(0, "ENDSEC"), (0, "EOF")]
    path.write_text("".join(f"{code:3}\n{value}\n" for code, value in pairs), encoding="ascii")


def write_svg(path: Path, outline: Surface, title: str) -> None:
    """One filled path in the model's coordinates, under a transform that makes y point up."""
    (left, _), (_, top) = outline.points.min(axis=0), outline.points.max(axis=0)
    width, height = np.ptp(outline.points, axis=0)
    loops = ("M" + " ".join(f"{x:.10g},{y:.10g}" for x, y in loop) + "Z" for loop in _loops(outline))
    text = escape("".join(c if c.isprintable() else " " for c in title))
    box = " ".join(f"{value:.10g}" for value in (left, -top, width, height))
    path.write_text(
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{box}">\n'
        f"<title>{text}</title>\n"
        f'<path transform="scale(1,-1)" fill-rule="evenodd" d="{" ".join(loops)}"/>\n</svg>\n',
        encoding="utf-8",
    )


def _loops(outline: Surface) -> Iterator[Array]:
    """The corners of each loop: counter-clockwise round the part, clockwise round a hole."""
    following = dict(outline.facets.tolist())
    while following:
        loop = [next(iter(following))]
        while (vertex := following.pop(loop[-1])) != loop[0]:
            loop.append(vertex)
        points = outline.points[loop]
        before, after = points - np.roll(points, 1, axis=0), np.roll(points, -1, axis=0) - points
        turn = before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]
        yield points[np.abs(turn) > 1e-9 * np.hypot(*before.T) * np.hypot(*after.T)]
