"""Branch and bound with system reliability bounds (B3), after Lee and Song (2011).

The search knows nothing of what fails. A path is an ordered list of events; the paths that extend one by a
single event are disjoint, and each is a parallel system of margins.
"""

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from .estimate import silent
from .linear import nearest_point
from .model import Array

Path = tuple[int, ...]
Function = Callable[[Path, Array], Array]

RATIO = 0.95  # of the bounds, at which the search stops
MOST_WORK = 3e8  # values of margins, after which the search gives up
CALL = 20_000  # values that take as long as one call
POINTS = 4096
NEGLIGIBLE = 1e-5  # a path whose bound is below this share of its parent's probability keeps that bound
WINDOW = 0.3  # deviations on either side of a margin's surface from which its density is read


class Process(Protocol):
    """Something that fails in stages, as a function of `size` standard normal variables."""

    @property
    def size(self) -> int: ...

    def branches(self, path: Path) -> Sequence[int]:
        """The events that can come next."""
        ...

    def collapsed(self, path: Path) -> bool: ...

    def margins(self, path: Path, u: Array) -> Array:
        """(rows, k): the path occurs where all are <= 0."""
        ...

    def design_slopes(self, path: Path, u: Array) -> Array:
        """(k, design variables): the margins' derivatives at one point."""
        ...


@dataclass(frozen=True)
class Branch:
    """A path with its probability and its joint design point."""

    path: Path
    pf: float
    centre: Array


@dataclass
class _Counted:
    """A process's margins, with the work that they have taken."""

    process: Process
    work: int = 0

    def __call__(self, path: Path, u: Array) -> Array:
        g = self.process.margins(path, u)
        self.work += g.size + CALL * len(path)
        return g


@dataclass(frozen=True)
class Bounds:
    """The probability of collapse lies between these, up to the error of the paths' own probabilities."""

    lower: float
    upper: float
    sequences: tuple[Branch, ...]  # the paths found to collapse, likeliest first
    unfinished: tuple[Branch, ...]  # the open paths, which make up the rest of the upper bound
    paths: int

    @property
    def converged(self) -> bool:
        return self.lower >= RATIO * self.upper


def branch_and_bound(
    process: Process, target: float | None = None, progress: Callable[[str], None] = silent
) -> Bounds:
    """Extends the likeliest open path until the bounds meet, or the lower one passes `target`."""
    points, margins = _points(process.size), _Counted(process)
    root = Branch((), 1.0, np.zeros(process.size))
    if process.collapsed(()):
        return Bounds(1.0, 1.0, (root,), (), 0)
    waiting, found = [(-1.0, 0, root)], list[Branch]()
    lower, upper, paths = 0.0, 1.0, 0
    while lower < RATIO * upper and margins.work < MOST_WORK and (target is None or lower <= target):
        parent = heapq.heappop(waiting)[2]
        for event in process.branches(parent.path):
            paths += 1
            child = _branch(margins, (*parent.path, event), parent, points)
            if child.pf > 0 and process.collapsed(child.path):
                found.append(child)
            elif child.pf > 0:
                heapq.heappush(waiting, (-child.pf, paths, child))
        lower = sum(branch.pf for branch in found)
        upper = lower + sum(branch.pf for _, _, branch in waiting)
        progress(f"B3: {paths} paths, {lower:.3g} to {upper:.3g}")
    found.sort(key=lambda branch: -branch.pf)
    return Bounds(min(lower, 1.0), min(upper, 1.0), tuple(found), tuple(b for _, _, b in waiting), paths)


def sensitivity(process: Process, branch: Branch) -> Array:
    """d pf / d design of one path: over its margins, the density on each one's face times its shift."""
    slope = np.linalg.norm(_tangents(process.margins, branch.path, branch.centre)[1], axis=1)
    points = _points(process.size, 4 * POINTS)
    g = process.margins(branch.path, points + branch.centre)
    distance = np.where(slope > 0, g / np.where(slope > 0, slope, 1), np.where(g > 0, np.inf, -np.inf))
    t = np.clip(np.nan_to_num(distance.max(axis=1), nan=np.inf) / WINDOW, -1, 1)
    weights = _weights(points, branch.centre)
    smoothed = weights @ (0.5 - 0.75 * t + 0.25 * t**3)
    density, nearest = weights * 0.75 * (1 - t * t) / WINDOW, distance.argmax(axis=1)
    faces = np.bincount(nearest, density, len(slope))
    total = np.zeros_like(process.design_slopes(branch.path, branch.centre)[0])
    for face in np.flatnonzero(faces > 0.01 * faces.max()):
        middle = branch.centre + (density * (nearest == face)) @ points / faces[face]
        total = total - faces[face] / slope[face] * process.design_slopes(branch.path, middle)[face]
    return np.asarray(total * (branch.pf / smoothed if smoothed > 0 else 0.0))


def _points(size: int, count: int = POINTS) -> Array:
    """The same quasi-random points for every path and design."""
    from scipy.stats import qmc

    return np.asarray(ndtri(np.clip(qmc.Sobol(size, rng=0).random(count), 1e-12, 1 - 1e-12)))


def _weights(points: Array, centre: Array) -> Array:
    return np.asarray(np.exp(-points @ centre - centre @ centre / 2) / len(points))


def _tangents(margins: Function, path: Path, u: Array) -> tuple[Array, Array]:
    """The margins and their gradients; one that is rounding error beside its margin is 0."""
    step = 1e-5
    g = margins(path, np.vstack([u, u + step * np.eye(len(u))]))
    gradient = (g[1:] - g[0]).T / step
    return g[0], gradient * (np.abs(gradient).max(axis=1) > 1e-7 * np.abs(g[0]))[:, None]


def _branch(margins: Function, path: Path, parent: Branch, points: Array) -> Branch:
    """Integrates the true margins around their joint design point.

    The point only centres the integration, so a poor one costs accuracy but adds no bias. Tangent planes
    in the place of the margins would be off by tens of percent under extreme-value loads.
    """
    u, settled, bound = parent.centre, False, 1.0
    for _ in range(12):
        g, gradient = _tangents(margins, path, u)
        slope = np.linalg.norm(gradient, axis=1)
        moving = slope > 0
        if not (np.isfinite(g).all() and np.isfinite(slope).all() and moving.any()):
            break
        alpha = -gradient[moving] / slope[moving, None]
        nearest = nearest_point(alpha @ u + g[moving] / slope[moving], alpha)
        if nearest is None:
            break
        length = float(np.linalg.norm(nearest[0] - u))
        u = u + (nearest[0] - u) * 3 / max(length, 3)
        bound = float(ndtr(-min(np.linalg.norm(u), np.linalg.norm(nearest[0]))))
        settled = length < 0.1
        if settled or (parent.path and bound < 1e-9 * NEGLIGIBLE * parent.pf):
            break
    if parent.path and bound < NEGLIGIBLE * parent.pf * (1 if settled else 1e-9):
        return Branch(path, bound, u)
    for count in (POINTS // 16, POINTS):  # a few points are enough for a path that hardly matters
        pf = float(_weights(points[:count], u) @ (margins(path, points[:count] + u) <= 0).all(axis=1))
        if parent.path and max(pf, bound if settled else 0) < parent.pf / 200:
            break
    return Branch(path, pf, u)
