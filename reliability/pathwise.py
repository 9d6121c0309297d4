"""d pf / d design of the true event, from samples near its surface.

With M the margin, d pf / d d = -E[delta(M) dM/dd]. The delta is spread over a band |M| < h that holds about
a third of pf. That smooths the result by less than 1 %, and sees every mode and bend. It cannot see a jump.
"""

import numpy as np

from .estimate import Settings
from .failure import Failure
from .margins import Margins
from .mixture import Density, stream
from .model import Array

BAND = 0.3


def design_count(margins: Margins, index: int) -> int:
    """The number of design variables."""
    design = margins.gradients(np.zeros((1, margins.size)), [index], design=True).design
    return 0 if design is None else design.shape[1]


def surface(
    failure: Failure, density: Density, pf: float, seed: tuple[int, ...], wanted: int, limit: int
) -> tuple[Array, Array, Array] | None:
    """About `wanted` points u, each with a limit state i and a factor c: d pf = sum c dg_i(u).

    None if the margin has no band around 0, or `limit` points show none.
    """
    rows = max(1, min(max(4000, failure.rows), limit))
    found: list[tuple[Array, Array, Array]] = []
    width, drawn = np.nan, 0
    while sum(len(u) for u, _, _ in found) < wanted and drawn + rows <= min(limit, 100 * wanted + rows):
        u, log_weights = density.draw(stream(seed, drawn), rows)
        g = failure.values(u)
        weights = np.ones(rows) if log_weights is None else np.exp(log_weights)
        distance = np.abs(failure.margin(g))
        if not drawn:
            order = np.argsort(distance)
            edge = np.searchsorted(np.cumsum(weights[order]), BAND * min(pf, 1 - pf) * rows)
            width = float(distance[order[min(max(int(edge), 10), rows - 1)]])
        drawn += rows
        if not 0 < width < np.inf:
            return None
        band = np.flatnonzero(distance < width)
        near = band[:: 1 + len(band) // (2 * wanted)]  # each stands for those skipped
        if len(near):
            columns, factors = failure.deciding(g[near])
            found.append((u[near], failure.which[columns], weights[near] * factors * len(band) / len(near)))
    if not found:
        return None
    points, which, factors = (np.concatenate(part) for part in zip(*found, strict=True))
    return points, which, -factors / (2 * width * drawn)


def summed_gradients(
    margins: Margins, u: Array, which: Array, factors: Array, count: int = 1
) -> Array | None:
    """sum c dg_i(u) / d design, in blocks that suit `count` design variables."""
    total = None
    for block in np.array_split(np.arange(len(u)), min(len(u), 1 + len(u) * count // 2**22)):
        design = margins.gradients(u[block], which[block], design=True).design
        if design is None:
            return None
        term: Array = factors[block] @ np.where(np.isfinite(design), design, 0.0)
        total = term if total is None else total + term
    return total


def pathwise(failure: Failure, density: Density, pf: float, settings: Settings, limit: int) -> Array | None:
    """The sensitivity, in at most `limit` points; None if there is no design variable or no surface."""
    count = design_count(failure.margins, int(failure.which[0]))
    if not count or not 0 < pf < 1:
        return np.zeros(count) if count else None
    wanted = min(np.clip(0.3 / max(settings.cov, 1e-3) ** 2, 300, 20_000), max(100, 1e8 / count), limit / 12)
    found = surface(failure, density, pf, settings.seed, max(1, int(wanted)), int(limit - 1 - 3 * wanted))
    return None if found is None else summed_gradients(failure.margins, *found, count)
