"""The joint design point of a parallel system: the likeliest point at which all its elements fail."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .linear import nearest_point
from .margins import Margins
from .model import Array, Indices

_HORIZON = 38.0  # nothing beyond has a probability that a float can hold
_TOLERANCE = 1e-7
_ITERATIONS = 100
_APART = "the search found no point where all its elements fail"


@dataclass(frozen=True)
class JointPoint:
    """A point u with the tangent plane there of each element: it fails where alpha . u >= beta.

    u = sum multipliers_i alpha_i. An element with the sign -1 is the survival of its limit state.
    """

    indices: tuple[int, ...]
    signs: Array
    u: Array
    beta: Array
    alpha: Array
    slope: Array  # |grad g|
    multipliers: Array
    converged: bool = True
    reason: str | None = None
    empty: bool = False  # whether the search converged on the finding that the elements never all fail


def joint_point(
    margins: Margins,
    indices: Indices,
    start: Array | None = None,
    signs: Sequence[float] | Array | None = None,
) -> JointPoint:
    """Minimises |u|^2 / 2 with every g_i <= 0, from `start`, then the origin, then points beside it."""
    which = tuple(int(index) for index in indices)
    sides = np.ones(len(which)) if signs is None else np.asarray(signs, float)
    beside = np.cos(np.arange(1, margins.size + 1) * 2.4)
    starts = [np.zeros(margins.size), beside, -beside]
    failures = []
    for u in starts if start is None else [np.asarray(start, float), *starts]:
        point = _search(margins, which, sides, u)
        if point.converged and not point.empty:
            return point
        failures.append(point)
    return next((point for point in failures if not point.converged), failures[0])


def _search(margins: Margins, which: tuple[int, ...], signs: Array, u: Array) -> JointPoint:
    """Sequential quadratic programming, with damped BFGS curvature and a line search on the l1 penalty."""

    def tangents(u: Array) -> tuple[Array, Array]:
        found = margins.gradients(np.tile(u, (len(which), 1)), which)
        return signs * found.values, signs[:, None] * found.inputs

    def end(reason: str | None = None, empty: bool = False) -> JointPoint:
        beta = np.full(len(which), np.inf) if empty else alpha @ u + distance
        return JointPoint(
            which, signs, u, beta, alpha, slope, multipliers, empty or reason is None, reason, empty
        )

    g, gradient = tangents(u)
    inverse = np.eye(len(u))  # of the Lagrangian's Hessian
    multipliers, reached = np.zeros(len(which)), False
    for _ in range(_ITERATIONS):
        slope = np.linalg.norm(gradient, axis=1)
        scale = np.where(slope > 0, slope, 1.0)
        alpha, distance = (
            -gradient / scale[:, None],
            np.where(slope > 0, g / scale, np.where(g > 0, np.inf, -np.inf)),
        )
        if not (np.isfinite(g).all() and np.isfinite(gradient).all()):
            return end("a limit state is undefined (NaN) where the search started")
        if np.isposinf(distance).any():
            return end("an element is safe and has no slope wherever the search started", empty=True)
        rows, reached = np.flatnonzero(slope > 0), reached or distance.max() < 0.1
        root, free = np.linalg.cholesky(inverse), -inverse @ u
        solved = (
            nearest_point(distance[rows] - alpha[rows] @ free, alpha[rows] @ root)
            if len(rows)
            else (0 * u, 0.0)
        )
        multipliers = np.zeros(len(which))
        if restoring := bool(solved is None or np.linalg.norm(u + free + root @ solved[0]) > _HORIZON):
            # The planes have no common point within reach: reduce the violations in least squares.
            violated = distance > 0
            step = np.linalg.lstsq(alpha[violated], distance[violated], rcond=1e-3)[0]
            if np.linalg.norm(step) < 1e-4 or np.linalg.norm(u) > _HORIZON:
                return end(_APART, empty=True)
        elif solved is not None:
            step, multipliers[rows] = free + root @ solved[0], solved[1]
            if np.linalg.norm(step) < _TOLERANCE * (1 + np.linalg.norm(u)):
                return end()
        penalty = 2 * multipliers + 0.1 * multipliers.max() + 1e-3

        def merit(
            u: Array, g: Array, scale: Array = scale, penalty: Array = penalty, plain: bool = restoring
        ) -> float:
            excess = np.maximum(g, 0.0) / scale
            return float(excess @ excess if plain else u @ u / 2 + penalty @ excess)

        for halving in range(20):
            move = step * min(1.0, 10 / np.linalg.norm(step)) / 2**halving
            new_g, new_gradient = tangents(u + move)
            if np.isfinite(new_gradient).all() and merit(u + move, new_g) < merit(u, g) * (
                1 - 1e-6 * restoring
            ):
                break
        else:
            if restoring or (distance.max() > 1 and not reached):
                return end(_APART, empty=True)
            # Gradients by finite differences leave a floor of noise, at which the point is good enough.
            settled = np.linalg.norm(step) < 1e-3
            return end(
                None if settled else "the search stalled: a limit state has a corner, a jump or noise there"
            )
        if not restoring:
            inverse = _update(inverse, move, move + (multipliers / scale) @ (new_gradient - gradient))
        u, g, gradient = u + move, new_g, new_gradient
    if not reached:
        return end(_APART, empty=True)
    return end(f"the search did not settle in {_ITERATIONS} iterations")


def _update(inverse: Array, move: Array, change: Array) -> Array:
    """The BFGS update of an inverse Hessian, with the curvature along `move` kept positive."""
    change = change + max(0.0, 0.05 - (move @ change) / (move @ move)) * move
    shear = np.eye(len(move)) - np.outer(move, change) / (move @ change)
    updated: Array = shear @ inverse @ shear.T + np.outer(move, move) / (move @ change)
    return updated if np.linalg.cond(updated) < 1e8 else np.eye(len(move))
