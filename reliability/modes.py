"""The search for all design points of limit states."""

from collections.abc import Iterable, Sequence

import numpy as np

from .descent import descend, dot
from .form import DesignPoint, as_points, design_points
from .margins import Margins
from .mixture import normals, stream
from .model import Array

SCOUTS = np.append(0.0, np.geomspace(1.2, 6, 399))  # the factor on all deviations of each scout
MOST_MODES = 1000


class Atlas:
    """The design points of one set of limit states. Each is searched for once, however many events ask."""

    def __init__(self, margins: Margins) -> None:
        self.margins = margins
        self.origin: dict[int, float] = {}  # g at u = 0
        self.doubtful: set[int] = set()  # limit states that fail nearby where no design point explains it
        self.undefined: set[int] = set()  # limit states that gave a scout NaN
        self._first: dict[int, DesignPoint] = {}
        self._modes: dict[int, list[DesignPoint]] = {}

    def points(self, which: Iterable[int]) -> list[DesignPoint]:
        """FORM's one point for each limit state."""
        asked = [int(index) for index in which]
        missing = [index for index in dict.fromkeys(asked) if index not in self._first]
        self._first.update(zip(missing, design_points(self.margins, missing), strict=True))
        return [self._first[index] for index in asked]

    def modes(self, which: Iterable[int], rounds: int = 3) -> list[list[DesignPoint]]:
        """All local design points that were found of each limit state, nearest first."""
        asked = [int(index) for index in which]
        missing = [index for index in dict.fromkeys(asked) if index not in self._modes]
        if missing:
            self._modes.update({index: [] for index in missing})
            for point in self.points(index for index in missing if index not in self.margins.rough):
                if point.converged and np.isfinite(point.beta):
                    self._modes[point.index].append(point)
            self._scout(np.array(missing), rounds)
        return [self._modes[index] for index in asked]

    def _scout(self, which: Array, rounds: int) -> None:
        """Scouts that lie beyond g = 0, but beyond none of its known tangent planes, start new searches.

        In each round these are the nearest one, and the one that points most elsewhere.
        """
        size = self.margins.size
        scouts = normals(stream((size,)), len(SCOUTS), size) * SCOUTS[:, None]
        g = self.margins.values(scouts, which)
        self.origin.update(zip(which.tolist(), g[0].tolist(), strict=True))
        self.undefined.update(which[np.isnan(g).any(axis=0)].tolist())
        signs = np.where(g[0] <= 0, -1.0, 1.0)
        nearest = np.array([abs(found[0].beta) if (found := self._modes[i]) else np.inf for i in which])
        # Scouts from much farther out than the first point lead only to points that do not matter.
        open_ = ((g <= 0) != (g[0] <= 0)) & ~np.isnan(g) & (SCOUTS[:, None] < (nearest + 2) / 1.5)
        lengths = np.maximum(np.sqrt(dot(scouts, scouts)), 1e-9)
        for _ in range(rounds):
            starts: list[tuple[int, int]] = []
            for column in np.flatnonzero(open_.any(axis=0)):
                known, facing = self._modes[which[column]], np.zeros(len(scouts))
                if known:
                    heights = scouts @ np.array([p.alpha for p in known]).T * signs[column]
                    open_[:, column] &= (heights < 0.8 * np.abs([p.beta for p in known])).all(axis=1)
                    facing = heights.max(axis=1) / lengths
                rows = np.flatnonzero(open_[:, column])
                if len(rows):
                    chosen = {int(rows[lengths[rows].argmin()]), int(rows[facing[rows].argmin()])}
                    starts += [(row, int(column)) for row in sorted(chosen)]
            if not starts:
                break
            rows, columns = np.array(starts).T
            open_[rows, columns] = False
            lost = ~self.search(which[columns], scouts[rows])
            near = (SCOUTS[rows] < np.minimum(3, (nearest[columns] + 1) / 2)) | np.isinf(nearest[columns])
            self.doubtful.update(which[columns[lost & near]].tolist())

    def harvest(self, index: int, rng: np.random.Generator) -> None:
        """Collect the design points of a limit state that has many, such as the worst of many places.

        Independent failures at inflated deviations start the searches, until few of them find a new point.
        """
        known, size = self._modes[index], self.margins.size
        sign, factor = (-1.0 if self.origin[index] <= 0 else 1.0), max(1.0, abs(known[0].beta) / 3)
        for _ in range(12):
            u = factor * normals(rng, 2000, size)
            u = u[sign * self.margins.values(u, [index])[:, 0] < 0]
            factor *= 1.15 if len(u) < 200 else 1.0
            heights = sign * u @ np.array([p.alpha for p in known]).T
            starts, before = (
                u[(heights < 0.95 * np.abs([p.beta for p in known])).all(axis=1)][:200],
                len(known),
            )
            if len(starts):
                self.search(np.full(len(starts), index), starts)
            new = len(known) - before
            if new >= max(50, 0.98 * len(starts)):  # none twice: a continuum, such as a sphere
                del known[before:]
            if len(u) >= 200 and (len(known) == before or len(known) > MOST_MODES):
                return

    def search(self, which: Array, starts: Array) -> Array:
        """Search from `starts`, enter the new design points, and say which searches ended at one."""
        trail = descend(self.margins, which, starts, rounds=40, rough=True)
        signs = np.array([-1.0 if self.origin[index] <= 0 else 1.0 for index in which])
        good: Array = trail.converged & (trail.beta * signs > -1e-3)
        fresh = [row for row in np.flatnonzero(good) if _is_new(self._modes[which[row]], trail.u[row])]
        if fresh:
            for point in as_points(which[fresh], descend(self.margins, which[fresh], trail.u[fresh], 40)):
                known = self._modes[point.index]
                if point.converged and _is_new(known, point.u):
                    known.append(point)
                    known.sort(key=lambda found: round(abs(found.beta), 6))
        return good


def _is_new(known: Sequence[DesignPoint], u: Array) -> bool:
    distances = np.linalg.norm(np.reshape([point.u for point in known], (len(known), len(u))) - u, axis=1)
    return bool(np.all(distances > 0.1 * max(1.0, float(np.linalg.norm(u)))))
