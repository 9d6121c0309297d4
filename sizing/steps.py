"""One step of sizing on sampled probabilities: a convex model of the problem, solved within move limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..optimize.design import DesignSpace
from ..optimize.mma import mma_step
from ..optimize.optimizers import minimize
from ..reliability.model import Array
from .tail import Trend

# Failure passes from one member to another faster than the slopes of single points show.
SHARPNESS = 2.0
# With more variables than this, a few plain steps of MMA solve the model as well as its noise deserves.
EXACT, MMA_STEPS = 30, 20


@dataclass(frozen=True)
class Logs:
    """The design in logarithms, in which forces and capacities are nearly linear."""

    space: DesignSpace

    @property
    def shift(self) -> Array:
        """Added first to a variable that can reach zero."""
        low, extent = self.space.low, self.space.high - self.space.low
        return np.where(low > 0, 0.0, np.where(extent > 0, np.where(low == 0, 1e-3, 1.0) * extent, 1.0) - low)

    def of(self, design: Array) -> Array:
        return np.asarray(np.log(design + self.shift))

    def design(self, logs: Array) -> Array:
        space, design = self.space, np.exp(logs) - self.shift
        design = np.where(logs <= self.of(space.low) + 1e-7, space.low, design)
        return np.where(logs >= self.of(space.high) - 1e-7, space.high, design)


@dataclass(frozen=True)
class Excess:
    """The log of a probability over its target near the design `at`, with its trend, all in logarithms."""

    at: Array
    value: float
    trend: Trend | None

    def __call__(self, logs: Array) -> tuple[float, Array]:
        if self.trend is None:
            return self.value, np.zeros(len(logs))
        powers = SHARPNESS * (self.trend.slopes @ (logs - self.at))
        terms = self.trend.shares * np.exp(np.maximum(powers - powers.max(), -300))
        return self.value + (
            powers.max() + np.log(terms.sum())
        ) / SHARPNESS, terms @ self.trend.slopes / terms.sum()


@dataclass(frozen=True)
class Reading:
    """The problem at one design. Gradients are in the logarithms of the variables."""

    at: Array
    cost: float
    cost_slopes: Array
    constraints: Array
    constraint_slopes: Array
    excesses: tuple[Excess, ...]

    @property
    def scale(self) -> float:
        """What the cost would change by if all variables grew by their own size: for a mass, the mass."""
        return float(np.abs(self.cost_slopes).sum()) or 1.0

    @property
    def shortfalls(self) -> Array:
        """By constraint, then by target, the share by which the variables would have to change to meet it."""
        found = [excess(self.at) for excess in self.excesses]
        values = np.r_[self.constraints, [value for value, _ in found]]
        slopes = np.vstack([self.constraint_slopes, *(slopes for _, slopes in found)])
        return np.asarray(values / np.maximum(np.abs(slopes).sum(axis=1), 1e-3))

    @property
    def merit(self) -> float:
        """The cost once the design is scaled to just meet what binds it; far more if it is far from that."""
        shortfall = max(float(self.shortfalls.max()), -0.02)
        return self.cost + self.scale * (shortfall + 10 * max(shortfall - 0.05, 0))


def step(reading: Reading, older: Sequence[Excess], low: Array, high: Array, caution: float = 1.0) -> Array:
    """The best design of the model between `low` and `high`, or its least infeasible.

    `older` readings of the targets are kept as cuts: they remember members that are now too safe to show in
    a sample. `caution` is the cost's curvature; with a high one, the step does little but meet the targets.
    """
    excesses = [excess for excess in (*reading.excesses, *older) if excess.trend is not None]
    units = [max(float(np.abs(excess(excess.at)[1]).sum()), 1e-3) for excess in excesses]
    # A target that is out of reach pulls as one that is just so.
    excesses = [replace(e, value=min(e.value, unit)) for e, unit in zip(excesses, units, strict=True)]
    values = np.r_[0.0, reading.constraints]
    slopes = np.vstack([reading.cost_slopes / reading.scale, reading.constraint_slopes])
    # Linear in a variable where a function grows with it, and in its reciprocal where it falls.
    bends = np.where(slopes < 0, -1.0, 1.0)
    bends[0] *= caution

    def model(moves: Array) -> tuple[float, Array, Array, Array]:
        growth = np.expm1(bends * (moves - 1))
        found, gradients = values + (slopes * growth / bends).sum(axis=1), slopes * (growth + 1)
        cuts = [excess(reading.at + moves - 1) for excess in excesses]
        g = np.r_[found[1:], [value / unit for (value, _), unit in zip(cuts, units, strict=True)]]
        dg = np.vstack([gradients[1:], *(slope / unit for (_, slope), unit in zip(cuts, units, strict=True))])
        return 1 + float(found[0]), gradients[0], g, dg

    moves, box = np.ones(len(low)), (1 + low - reading.at, 1 + high - reading.at)
    if len(moves) <= EXACT or caution > 1:
        moves = minimize(model, moves, *box, max_iterations=40, tolerance=1e-4).x
    else:
        state = None
        for number in range(MMA_STEPS):
            moves, state = mma_step(state, moves, *model(moves), *box, move=0.3 * 0.85**number)
    return np.asarray(reading.at + moves - 1)
