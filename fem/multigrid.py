"""Conjugate gradients in float64, preconditioned by a multigrid V-cycle in float32.

A small grid is solved directly. Whichever way a solution comes, it is accepted on its true residual alone.
"""

import math

import numpy as np

from . import grid_vectors as vectors
from .continuum import Array, SolverError
from .grid import memory_at_hand
from .grid_band import Band, band_size
from .grid_level import Level, Operator, Smoother

DEGREES = (2, 2, 3)  # of the smoother from the finest level down; the last serves all further ones
DIRECT_WORK = 1e8  # unknowns x band^2 up to which no multigrid is used
COARSEST_ENTRIES = 4.0  # of the coarsest factors, per unknown of a finest level that is stiff throughout
CHEAP_ENTRIES = 1e5  # a solve with so many costs no more than the calls of one more level
COARSEST_WORK = 8e3  # unknowns x band^2 of the coarsest level, per unknown of the finest
FALLBACK_WORK = 2e12  # unknowns x band^2 that may be spent where the multigrid stalls
PATIENCE = 100  # iterations in which the residual must fall tenfold
ROUNDING = 4 * np.finfo(float).eps


def _levels(finest: Level) -> list[Level]:
    """Down to the first level whose direct solution is cheap beside the work on the finest.

    Coarse cells join thin members up, which costs iterations. So the less of the domain is stiff, the more
    a fine coarsest level is worth.
    """
    unknowns, width = band_size(finest)
    if unknowns * width**2 <= DIRECT_WORK:
        return [finest]
    stiff = max(np.count_nonzero(finest.moments > 0.01) / math.prod(finest.lattice.cells), 0.05)
    entries, work = (
        COARSEST_ENTRIES * unknowns / stiff + CHEAP_ENTRIES,
        COARSEST_WORK * unknowns + DIRECT_WORK,
    )
    levels = [finest]
    while True:
        levels.append(levels[-1].coarser())
        count, width = band_size(levels[-1])
        if (count * width <= entries and count * width**2 <= work) or max(levels[-1].lattice.cells) == 1:
            return levels


class Hierarchy:
    """Solves with the stiffness of `finest`, for loads of length 1."""

    def __init__(self, finest: Level) -> None:
        self.finest = finest
        self.apply = Operator(finest, np.float64)
        self.iterations = 0
        self.fallbacks = 0
        self._prepare(_levels(finest))

    def _prepare(self, levels: list[Level]) -> None:
        self.levels = levels
        caution = 1.5 if self.fallbacks else 1.0
        self.smoothers = [
            Smoother(level, levels[depth + 1], DEGREES[min(depth, len(DEGREES) - 1)], caution)
            for depth, level in enumerate(levels[:-1])
        ]
        self.band = Band(levels[-1], 1e-10 if self.smoothers else 1e-15)
        self.coarse_rhs, self.coarse_x = (levels[-1].lattice.zeros(np.float32) for _ in range(2))

    def solve(self, load: Array, x: Array, residual: Array, tolerance: float) -> None:
        """Improves `x` in place, and leaves its true residual."""
        while not (self._descend if self.smoothers else self._refine)(load, x, residual, tolerance):
            self._fall_back(float(np.linalg.norm(residual)), tolerance)
            x.fill(0)

    def _fall_back(self, reached: float, tolerance: float) -> None:
        """Smooths more cautiously, and solves a finer level directly if that can be paid for."""
        self.fallbacks += 1
        if self.smoothers:
            unknowns, width = band_size(self.levels[-2])
            if unknowns * width**2 < FALLBACK_WORK and 8 * unknowns * width < memory_at_hand() / 4:
                return self._prepare(self.levels[:-1])
            if self.fallbacks == 1:
                return self._prepare(self.levels)
        raise SolverError(
            f"the solver stalled at a relative residual of {reached:.1e}, short of {tolerance:.0e}: a load "
            "acts on a part that is loose or hinged, or the material is too close to incompressible"
        )

    def _measure(self, load: Array, x: Array, residual: Array, tolerance: float) -> bool:
        """Computes the true residual, and says whether it is small enough.

        In a slender part, the rounding of x alone leaves more than a tight tolerance. That floor is accepted
        if the residual does no work: on a loaded mechanism it would do all of it.
        """
        np.subtract(load, self.apply(x), out=residual)
        self.apply.force.fill(0)
        residual[self.finest.supports.unknowns] = 0
        size = float(np.linalg.norm(residual))
        if size <= tolerance:
            return True
        floor = ROUNDING * float(np.linalg.norm(self.finest.diagonal * x))
        return size <= min(floor, 1e-3) and bool(abs(residual @ x) <= 1e-6 * (load @ x))

    def _refine(self, load: Array, x: Array, residual: Array, tolerance: float) -> bool:
        """The direct solution, refined while that helps."""
        self.band.solve(load, x)
        correction = np.zeros_like(x)
        for _ in range(20):
            self.iterations += 1
            if self._measure(load, x, residual, tolerance):
                return True
            self.band.solve(residual, correction)
            x += correction
        return False

    def _descend(self, load: Array, x: Array, residual: Array, tolerance: float) -> bool:
        """Conjugate gradients, started again wherever their own residual has drifted from the true one."""
        top = self.smoothers[0]
        direction = self.finest.lattice.zeros()
        sums = vectors.sums_for(top.blocks)

        def dot(a: Array, b: Array) -> float:
            vectors.dot(top.blocks, a, b, sums)
            return float(sums.sum())

        def advance(along: Array, length: float) -> float:
            vectors.advance(
                top.blocks, top.scaling, along, self.apply.force, length, x, residual, top.rhs, sums
            )
            return float(np.sqrt(sums.sum()))

        # The first step is along the guess. So a guess of the wrong size, or a useless one, does no harm.
        residual[:], direction[:] = load, x
        x.fill(0)
        energy = dot(direction, self.apply(direction))
        size = advance(direction, dot(load, direction) / energy if energy > 0 else 0.0)
        for _ in range(4):
            previous, mark, waited = np.inf, size, 0
            while size > tolerance:
                self._cycle()
                current = dot(residual, top.x)
                vectors.redirect(top.blocks, direction, top.x, current / previous)
                energy = dot(direction, self.apply(direction))
                if not (current > 0 and energy > 0) or waited == PATIENCE:
                    self.apply.force.fill(0)
                    return self._measure(load, x, residual, tolerance)
                previous, size = current, advance(direction, current / energy)
                mark, waited = (size, 0) if size < mark / 10 else (mark, waited + 1)
                self.iterations += 1
            if self._measure(load, x, residual, tolerance):
                return True
            size = advance(direction, 0.0)
        return False

    def _cycle(self) -> None:
        """The preconditioner, from the finest smoother's `rhs` to its `x`."""
        below = [(smoother.rhs, smoother.x) for smoother in self.smoothers[1:]]
        steps = list(zip(self.smoothers, [*below, (self.coarse_rhs, self.coarse_x)], strict=True))
        for smoother, (rhs, _) in steps:
            smoother.descend(rhs)
        self.band.solve(self.coarse_rhs, self.coarse_x)
        for smoother, (_, x) in reversed(steps):
            smoother.ascend(x)
