"""A nonlinear program as every optimizer sees it, and its answer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..reliability.model import Array
from .mma import sizes, typical

# x -> (f, df, g, dg); the constraints hold where g <= 0.
Function = Callable[[Array], tuple[float, Array, Array, Array]]
# Is told x, f and g once per iteration.
Callback = Callable[[Array, float, Array], None]


@dataclass(frozen=True)
class Minimum:
    """Where an optimizer ended.

    `converged` without `feasible` means that no nearby point violates the constraints less.
    """

    x: Array
    value: float
    constraints: Array
    multipliers: Array
    converged: bool
    feasible: bool
    iterations: int
    calls: int


@dataclass(frozen=True)
class Point:
    """The objective (row 0) and the constraints at `x`."""

    x: Array
    values: Array
    jacobian: Array

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.jacobian).all())


class NonlinearProgram:
    """Minimize f with g <= 0 within bounds. Counts the calls, and measures everything free of units."""

    def __init__(
        self, function: Function, low: Array, high: Array, tolerance: float, callback: Callback | None
    ) -> None:
        self.function, self.low, self.high = function, low, high
        self.tolerance, self.callback = tolerance, callback
        self.calls = self.iterations = 0
        self._last: Point | None = None

    def at(self, x: Array) -> Point:
        x = np.clip(x, self.low, self.high)
        if self._last is None or not np.array_equal(x, self._last.x):
            f, df, g, dg = self.function(x.copy())
            jacobian = np.vstack([df, np.reshape(dg, (len(g), len(x)))]).astype(float, copy=False)
            jacobian[:, self.high <= self.low] = 0.0
            self._last = Point(x, np.concatenate([[f], g]).astype(float, copy=False), jacobian)
            self.calls += 1
        return self._last

    def record(self, point: Point) -> None:
        """Notes the end of an iteration."""
        self.iterations += 1
        if self.callback is not None:
            self.callback(point.x, float(point.values[0]), point.values[1:])

    def unit(self, point: Point, least: float = 1e-4) -> Array:
        """What each variable's moves are measured by."""
        return typical(point.x, point.values[0], point.jacobian[0], self.low, self.high, least)

    def length(self, point: Point, x: Array, least: float = 1e-4) -> float:
        """The largest relative move from `point` to `x`."""
        return float((np.abs(x - point.x) / self.unit(point, least)).max(initial=0))

    def sizes(self, point: Point, least: float = 1e-4) -> Array:
        """How much each function changes when the variables change by their own size."""
        return sizes(np.abs(point.jacobian) @ self.unit(point, least), point.values[1:])

    def violation(self, point: Point) -> float:
        """About the relative change of the variables that would meet the worst constraint."""
        return float((point.values[1:] / self.sizes(point)[1:]).max(initial=0.0))

    def result(self, point: Point, multipliers: Array, converged: bool) -> Minimum:
        feasible = self.violation(point) <= 10 * self.tolerance
        value, constraints = float(point.values[0]), point.values[1:]
        return Minimum(
            point.x, value, constraints, multipliers, converged, feasible, self.iterations, self.calls
        )
