"""The method of moving asymptotes (Svanberg 1987), one step at a time.

Each function is replaced by a convex, separable one with poles at x - spread and x + spread. A variable
that turns back has its spread narrowed, and one that keeps its direction has it widened.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields

import numpy as np

from ..reliability.model import Array
from .subproblem import FLOOR, REACH, step_within

# The first and the greatest spread as shares of a variable's range, and the factors that change it.
FIRST, WIDEST, NARROW, WIDEN = 0.5, 10.0, 0.7, 1.2
# With more variables than this, and few constraints, compiled passes repay the import of numba.
MANY = 1000
UNDEFINED = "a gradient of the objective or of a constraint is not finite"


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class MMAState:
    """What one step hands to the next. The default starts afresh."""

    previous: Array = field(default_factory=_nothing)  # the point that the last step started from
    direction: Array = field(default_factory=_nothing)  # the sign of the move that led there
    spread: Array = field(default_factory=_nothing)  # the distance from there to the asymptotes
    multipliers: Array = field(default_factory=_nothing)  # of the last subproblem, in the caller's units

    def to_arrays(self) -> dict[str, Array]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> MMAState:
        return cls(**{item.name: np.asarray(arrays[item.name]) for item in fields(cls)})


def mma_step(
    state: MMAState | None,
    x: Array,
    f: float,
    df: Array,
    g: Array,
    dg: Array,
    low: Array,
    high: Array,
    move: float | Array = 0.5,
) -> tuple[Array, MMAState]:
    """One step towards the minimum of f with g <= 0 and low <= x <= high.

    No variable moves by more than `move` times its range. Where that leaves no feasible point, the step
    reduces the violations. The units of x, f and g do not matter.
    """
    state = state or MMAState()
    x, df, g = (np.ascontiguousarray(item, float) for item in (x, df, g))
    dg = np.ascontiguousarray(dg, float).reshape(len(g), len(x))
    low, high, move = (np.broadcast_to(np.asarray(item, float), x.shape) for item in (low, high, move))
    if not (np.isfinite(f) and np.isfinite(g).all()):
        raise ValueError("the objective or a constraint is not finite")
    if len(state.previous) not in (0, len(x)) or df.shape != x.shape:
        raise ValueError(f"the state and the gradient must be those of {len(x)} variables")
    if _takes_dual(len(x), len(g)):
        from .mma_dual import dual_step

        found = dual_step(state, x, df, g, dg, low, high, move)
        if found is not None:
            return found
    values, jacobian = np.concatenate([[f], g]), np.vstack([df, dg])
    state = move_asymptotes(state, x, values, jacobian, low, high)
    model = Approximation(state, values, jacobian, low, high)
    x_new, multipliers, _ = model.minimum(move)
    return x_new, MMAState(state.previous, state.direction, state.spread, multipliers)


def _takes_dual(variables: int, constraints: int) -> bool:
    return variables > max(MANY, constraints**2)


def move_asymptotes(
    state: MMAState, x: Array, values: Array, jacobian: Array, low: Array, high: Array
) -> MMAState:
    """The state after arriving at `x`, where the objective (row 0) and the constraints are as given."""
    if not np.isfinite(jacobian).all():
        raise ValueError(UNDEFINED)
    span = np.where(high > low, high - low, 1.0)
    if len(state.previous):
        moved = x - state.previous
        direction = (np.sign(moved) * (np.abs(moved) > 1e-12 * span)).astype(np.int8)
        factor = np.array([NARROW, 1.0, WIDEN])[1 + direction * state.direction]
        spread = np.clip(factor * state.spread, 1e-9 * span, WIDEST * span)
        travelling = np.abs(moved) > 0.2 * x
    else:
        direction, spread, travelling = np.zeros(len(x), np.int8), FIRST * span, np.ones(len(x), bool)
    # A size acts through its reciprocal, so while it makes long moves its asymptote stays at that pole, 0.
    # One that is about to grow keeps some room, or it would take many steps to leave a small bound.
    known = len(state.multipliers) == len(values) - 1
    growing = (
        (jacobian[0] + state.multipliers @ jacobian[1:] < 0) if known else (jacobian[1:] < 0).any(axis=0)
    )
    room = np.maximum(x, typical(x, values[0], jacobian[0], low, high, np.where(growing, 0.03, 1e-4)))
    positive = (low > 0) & (high > low)
    spread = np.where(positive & travelling, np.minimum(spread, room), spread)
    spread = np.where(
        positive & growing & (x <= low),
        np.maximum(spread, np.minimum(room, 2 * spread)),
        spread,
    )
    return MMAState(x.copy(), direction, spread, state.multipliers)


def sizes(variation: Array, g: Array) -> Array:
    """What to divide the objective and the constraints `g` by, given how much each varies over a step."""
    if not np.isfinite(variation).all():
        raise ValueError(UNDEFINED)
    size = variation + np.concatenate([[0.0], np.maximum(g, -1e-3 * g)])
    return np.where(size > 0, size, 1.0)


def scales(variation: Array, g: Array, count: int) -> tuple[Array, Array]:
    """Each function's size, and its least curvature per variable; a flat constraint has none."""
    size = sizes(variation, g)
    return size, FLOOR / max(count, 1) * np.concatenate([size[:1], variation[1:]])


def typical(x: Array, f: float, df: Array, low: Array, high: Array, least: float | Array) -> Array:
    """Each variable's own size, but no less than a small move.

    That is the share `least` of its range; for a size with generous bounds, it is the move that changes
    the objective by that share.
    """
    span = np.where(high > low, high - low, 1.0)
    slope, whole = np.abs(df), abs(f) + np.abs(df) @ np.abs(x)
    generous = (low >= 0) & (slope * span > whole) & (whole > 0)
    small = least * np.divide(whole, slope, out=span.copy(), where=generous)
    return np.asarray(np.clip(np.abs(x), np.maximum(small, 1e-8 * least * span), span))


class Approximation:
    """The convex approximations of the objective (row 0) and the constraints around `x`."""

    def __init__(self, state: MMAState, values: Array, jacobian: Array, low: Array, high: Array) -> None:
        self.x, self.values, self.jacobian = state.previous, values, jacobian
        self.low, self.high, self.guess = low, high, state.multipliers
        self.spread = state.spread
        self.sizes, self.floors = scales(
            np.abs(jacobian) @ (self.spread * (high > low)), values[1:], len(low)
        )

    def minimum(self, move: float | Array, caution: float | Array = 0.0) -> tuple[Array, Array, Array]:
        """The subproblem's minimum, its multipliers, and the values predicted there, in the caller's units.

        `caution` adds to each function that multiple of `distance`.
        """
        x, size, g = self.x, self.sizes, self.values[1:]
        reach = np.minimum(REACH * self.spread, move * (self.high - self.low))
        least, most = np.clip(x - reach, self.low, self.high), np.clip(x + reach, self.low, self.high)
        floors = self.floors + caution
        if _takes_dual(len(x), len(g)):
            from .mma_dual import solve_dual

            df, dg = self.jacobian[0], self.jacobian[1:]
            found = solve_dual(x, df, g, dg, self.spread, least, most, size, floors, self.guess)
            if found is not None:
                return found[0], found[1], self.values + found[2]
        return step_within(x, self.values, self.jacobian, least, most, self.spread, size, floors=floors)

    def distance(self, x: Array) -> float:
        """The sum of t^2 / (1 - t^2) over the variables, where t is the move as a share of the spread."""
        square = ((x - self.x) / self.spread) ** 2
        return float((square / (1 - square)).sum())
