"""Collapse by overload as outputs of a truss: the load factor, and the ties at which it jumps."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from ..fem.truss_failure import overload_rows
from ..reliability.model import Array, Gradients
from .fields import Structure

CEILING = 1e9  # the load factor of a truss that never collapses
TIE = 0.04  # breaks whose loads differ by less than this share are tried in both orders
TIED_BREAKS = 32  # among so many first breaks
STRENGTHS = ("strength", "compression", "buckling")


def on_threads(work: Callable[[slice], None], rows: int) -> None:
    """Runs a kernel on slices of the rows. Each row has its own result, so the threads change none."""
    threads = min(int(numba.config.NUMBA_NUM_THREADS), rows // 200)  # type: ignore[attr-defined]
    if threads < 2:
        return work(slice(0, rows))
    edges = np.linspace(0, rows, threads + 1).astype(int)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, map(slice, edges[:-1], edges[1:])))


def rows_of(array: Array, rows: slice | Array) -> Array:
    """Some rows of an array that may have one row for all, as the kernels take them."""
    return np.ascontiguousarray(array if len(array) == 1 else array[rows])


def batches(structure: Structure, x: Array) -> list[slice]:
    """Slices of the rows whose analyses fit in memory together."""
    members = len(structure.truss.ends)
    return structure.batches(x, 2 * members + structure.truss.held.size, members * members)


@dataclass(frozen=True)
class Trace:
    """What `overload` tells of each row."""

    loads: Array
    records: Array
    sequences: Array
    gaps: Array


class Loaded:
    """A batch of trusses under one load case, in the scaled terms of `fem.truss_failure`."""

    def __init__(self, structure: Structure, x: Array, case: int, watch: bool = True) -> None:
        self.structure, self.x, self.case = structure, x, case
        self.elastic = elastic = structure.elastic(x)
        self.root = np.sqrt(elastic.pattern)
        self.members = self.root.shape[1]
        self.y0 = structure.forces(x, case, elastic) / self.root
        self.h = elastic.self_stress
        self.watched = watch and structure.displacement_limit is not None
        if self.watched:
            moved = elastic.solve_pattern(structure.loads(x, case))[:, structure.truss.free]
            self.y0 = np.hstack([self.y0, moved])
            self.h = np.concatenate([self.h, -elastic.slack_motion], axis=2)

    @cached_property
    def strengths(self) -> list[Array]:
        """By `STRENGTHS`. One that is not positive breaks at the first load."""
        return [np.maximum(self.structure.members[name](self.x), 1e-100) for name in STRENGTHS]

    @cached_property
    def limits(self) -> Array:
        """(rows, 2, members and displacements): in tension, and in compression."""
        tension, compression, buckling = self.strengths
        share = self.elastic.areas / self.root
        sides = [tension * share, np.minimum(compression, buckling) * share]
        moved = np.zeros((1, 1))
        if self.watched and self.structure.displacement_limit is not None:
            moved = np.maximum(self.structure.displacement_limit(self.x), 1e-100) * self.elastic.scale
        limits = np.empty((max(map(len, [*sides, moved])), 2, self.y0.shape[1]))
        limits[:, 0, : self.members], limits[:, 1, : self.members] = sides
        limits[:, :, self.members :] = moved[:, None]
        return limits

    @cached_property
    def buckles(self) -> Array:
        """Whether a member in compression buckles before it reaches its strength."""
        _, compression, buckling = self.strengths
        return np.asarray(buckling < compression if np.isfinite(buckling).any() else np.isfinite(buckling))

    @cached_property
    def ductile(self) -> Array:
        """Shaped as `limits`. A member that buckles drops its load, whatever its material."""
        ductile = np.zeros((len(self.buckles), 2, self.y0.shape[1]), bool)
        ductile[:, :, : self.members] = self.structure.members["ductile"].constants > 0
        ductile[:, 1, : self.members] &= ~self.buckles
        return ductile

    def follow(
        self,
        lost: int,
        rows: Array | None = None,
        *,
        swap: Array | int = -1,
        stop: Array | int = -1,
        ceiling: float = CEILING,
        record: bool = False,
        steps: int = 0,
        gaps: int = 0,
    ) -> Trace:
        """The event-by-event analysis of some rows, or all; see `overload` for the options."""
        chosen = slice(None) if rows is None else rows
        y0 = np.ascontiguousarray(self.y0[chosen])
        h, limits, ductile = (rows_of(array, chosen) for array in (self.h, self.limits, self.ductile))
        count = len(y0)
        swaps, stops = np.full(count, swap), np.full(count, stop)
        records = np.zeros((count, 4 * record, y0.shape[1]))
        found = Trace(np.empty(count), records, np.full((count, steps), -1), np.full((count, gaps), np.inf))

        def work(r: slice) -> None:
            data = rows_of(h, r), y0[r], rows_of(limits, r), rows_of(ductile, r), lost, swaps[r], stops[r]
            overload_rows(*data, ceiling, found.loads[r], records[r], found.sequences[r], found.gaps[r])

        on_threads(work, count)
        found.loads[np.isnan(y0.sum(axis=1) + limits.sum(axis=(1, 2)))] = np.nan
        return found

    def pull(self, weights: Array, slacks: Array, load: Array, into: Array) -> None:
        """Adds the derivatives of weights . y, at fixed slacks and load factors, to those in the inputs."""
        structure, elastic, members = self.structure, self.elastic, self.members
        slack = slacks[:, :members] / self.root / elastic.scale
        loads = load[:, None] * structure.loads(self.x, self.case)
        on_nodes = np.zeros(loads.shape)
        if self.watched:
            on_nodes[:, structure.truss.free] = weights[:, members:] * elastic.scale
        u = elastic.solve(loads + elastic.resultants(elastic.stiffness * slack))
        slopes = elastic.slopes(u, weights[:, :members] / self.root, on_nodes, slack)
        slopes.loads[:] *= load[:, None]
        structure.pull(slopes, self.case, into)

    def load_slopes(self, records: Array) -> Array:
        """The derivatives of the load factor at recorded events.

        At an event, a weighted sum of forces equals that of the members' limits, and the weights are
        such that the slacks of the failed members drop out of it.
        """
        weights, y, slacks, load = records[:, 0], records[:, 1], records[:, 2], records[:, 3, 0]
        growth = (weights * self.y0).sum(axis=1, keepdims=True)
        weights = -weights / np.where(growth == 0, np.inf, growth)
        slopes = np.zeros(self.x.shape)
        self.pull(weights, slacks, load, slopes)
        shares, pressed = -(weights * y)[:, : self.members], y[:, : self.members] < 0
        self.structure.members["area"].pull(shares / self.elastic.areas, slopes)
        governs = ~pressed, pressed & ~self.buckles, pressed & self.buckles
        for name, strength, mask in zip(STRENGTHS, self.strengths, governs, strict=True):
            self.structure.members[name].pull(
                np.where(mask & (strength > 1e-100), shares / strength, 0), slopes
            )
        if self.watched and (limit := self.structure.displacement_limit) is not None:
            limit.pull(-(weights * y)[:, self.members :].sum(axis=1, keepdims=True) / limit(self.x), slopes)
        return slopes


@dataclass(frozen=True)
class Overload:
    """The load factor at collapse less 1, in one load case, with member `lost` absent (-1 for none).

    With `first`, it is the load factor at the first failure instead, which is never the higher.
    """

    case: int
    lost: int = -1
    first: bool = False
    index = 0

    @property
    def family(self) -> Hashable:
        return self

    def values(self, structure: Structure, x: Array, indices: Array) -> Array:
        loads = [self._follow(structure, x[rows])[1].loads for rows in batches(structure, x)]
        return np.asarray(np.concatenate(loads)[:, None] - 1)

    def gradients(self, structure: Structure, x: Array, indices: Array) -> Gradients:
        values, slopes = np.empty(len(x)), np.empty(x.shape)
        for rows in batches(structure, x):
            loaded, found = self._follow(structure, x[rows], record=True)
            found.records[found.loads == CEILING] = 0
            values[rows], slopes[rows] = found.loads - 1, loaded.load_slopes(found.records)
        return Gradients(values, slopes)

    def sequences(self, structure: Structure, x: Array, steps: int) -> Array:
        """The first events of each row, as `fem.truss_failure` numbers them; -1 past the last."""
        found = (self._follow(structure, x[rows], steps=steps)[1] for rows in batches(structure, x))
        return np.concatenate([trace.sequences for trace in found])

    def _follow(
        self, structure: Structure, x: Array, record: bool = False, steps: int = 0
    ) -> tuple[Loaded, Trace]:
        loaded = Loaded(structure, x, self.case)
        if self.first:
            loaded.ductile[:] = False
        return loaded, loaded.follow(self.lost, stop=0 if self.first else -1, record=record, steps=steps)


@dataclass(frozen=True)
class Tie:
    """How near the order of two breaks is to deciding collapse: where `Overload` jumps across zero.

    It is the log of the ratio of their loads, negative if the truss collapses; +-1 if no tie is near.
    """

    case: int
    lost: int = -1
    index = 0

    @property
    def family(self) -> Hashable:
        return self

    def _nearest(self, loaded: Loaded) -> tuple[Array, Array]:
        """The value, and the number of its break."""
        found = loaded.follow(self.lost, ceiling=1.0, gaps=TIED_BREAKS)
        stands = found.loads >= 1
        rows, breaks = np.nonzero(found.gaps < TIE)
        gaps = np.ones(found.gaps.shape)
        if len(rows):
            decides = (loaded.follow(self.lost, rows, swap=breaks, ceiling=1.0).loads >= 1) != stands[rows]
            gaps[rows[decides], breaks[decides]] = found.gaps[rows[decides], breaks[decides]]
        return np.where(stands, 1, -1) * gaps.min(axis=1), gaps.argmin(axis=1)

    def values(self, structure: Structure, x: Array, indices: Array) -> Array:
        found = [self._nearest(Loaded(structure, x[r], self.case))[0] for r in batches(structure, x)]
        return np.concatenate(found)[:, None]

    def gradients(self, structure: Structure, x: Array, indices: Array) -> Gradients:
        values, slopes = np.empty(len(x)), np.zeros(x.shape)
        for rows in batches(structure, x):
            loaded = Loaded(structure, x[rows], self.case)
            values[rows], breaks = self._nearest(loaded)
            near = np.abs(values[rows]) < 1
            for sign, swap in ((1, np.where(near, breaks, -1)), (-1, -1)):
                records = loaded.follow(self.lost, swap=swap, stop=breaks, record=True).records
                share = sign * np.copysign(near, values[rows]) / np.maximum(records[:, 3, 0], 1e-100)
                slopes[rows] += share[:, None] * loaded.load_slopes(records)
        return Gradients(values, slopes)
