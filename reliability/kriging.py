"""Kriging: a Gaussian process through the values of one limit state, with its own error at every point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from .model import Array

LENGTHS = (np.log(0.3), np.log(300.0))  # in deviations
NUGGETS = (np.log(1e-12), np.log(1e-2))  # the share of the variance that is noise


@dataclass(frozen=True)
class Tuning:
    """What a Kriging model is free to choose."""

    space: int  # which of the coordinates on offer
    logs: Array  # of the correlation lengths, and last of the nugget
    knee: float  # values become knee * asinh(g / knee), which keeps their sign; infinite leaves them alone


def _compressed(g: Array, knee: float) -> Array:
    return g if np.isinf(knee) else knee * np.arcsinh(g / knee)


def _covariance(a: Array, b: Array, logs: Array) -> tuple[Array, Array]:
    """Matern 5/2 plus a linear trend, and the scaled distances."""
    lengths = np.exp(logs[:-1])
    r = np.sqrt(5) * cdist(a / lengths, b / lengths)
    return (1 + r + r * r / 3) * np.exp(-r) + 1 + a @ b.T / 25, r


def _factor(u: Array, logs: Array) -> tuple[Array, Array, float]:
    covariance, r = _covariance(u, u, logs)
    nugget = float(np.exp(logs[-1]))
    while True:
        try:
            return np.linalg.cholesky(covariance + nugget * np.eye(len(u))), r, nugget
        except np.linalg.LinAlgError:  # points that nearly coincide
            nugget *= 10


def _deviance(logs: Array, u: Array, y: Array) -> tuple[float, Array]:
    """-2 ln likelihood at the best process variance, and its gradient."""
    lower, r, nugget = _factor(u, logs)
    inverse = cho_solve((lower, True), np.eye(len(u)))
    weights = cho_solve((lower, True), y)
    variance = max(y @ weights / len(u), 1e-300)
    pull = inverse - np.outer(weights, weights) / variance
    spread = pull * (5 / 3 * (1 + r) * np.exp(-r))
    by_length = 2 * (spread.sum(axis=1) @ u**2 - (u * (spread @ u)).sum(axis=0)) * np.exp(-2 * logs[:-1])
    value = len(u) * np.log(variance) + 2 * np.log(lower.diagonal()).sum()
    return float(value), np.append(by_length, nugget * np.trace(pull))


def tune(spaces: Sequence[Array], g: Array, start: Tuning | None = None) -> Tuning:
    """The likeliest tuning, given the known points in several coordinates.

    Any tuning gives a valid interpolation, so the search need not converge.
    """
    size = float(np.abs(g).max()) or 1.0
    middle = float(np.median(np.abs(g))) or size
    cold = np.append(np.full(spaces[0].shape[1], np.log(4.0)), np.log(1e-9))
    knees = (np.inf, middle) if size > 20 * middle else (np.inf,)
    starts = [Tuning(space, cold, knee) for space in range(len(spaces)) for knee in knees]
    trials = []
    for first in starts + ([start] if start else []):
        found = minimize(
            _deviance,
            first.logs,
            (spaces[first.space], _compressed(g, first.knee) / size),
            method="L-BFGS-B",
            jac=True,
            bounds=[LENGTHS] * (len(cold) - 1) + [NUGGETS],
            options={"maxfun": 30, "ftol": 1e-4},
        )
        trials.append((found.fun + np.log1p((g / first.knee) ** 2).sum(), replace(first, logs=found.x)))
    return min(trials, key=lambda trial: trial[0])[1]


class Kriging:
    """The process conditioned on the values `g` at the rows of `u`. It predicts compressed values."""

    def __init__(self, u: Array, g: Array, tuning: Tuning) -> None:
        self.u, self.logs = u, tuning.logs
        self.lower = _factor(u, tuning.logs)[0]
        y = _compressed(g, tuning.knee)
        self.size = float(np.abs(y).max()) or 1.0
        self.weights = cho_solve((self.lower, True), y / self.size)
        self.variance = max(float(y / self.size @ self.weights) / len(u), 0.0)

    def mean(self, u: Array) -> Array:
        return np.asarray(self.size * (_covariance(u, self.u, self.logs)[0] @ self.weights))

    def predict(self, u: Array) -> tuple[Array, Array]:
        """The mean and the deviation."""
        cross = _covariance(u, self.u, self.logs)[0]
        known = (solve_triangular(self.lower, cross.T, lower=True, check_finite=False) ** 2).sum(axis=0)
        left = np.maximum(2 + (u * u).sum(axis=1) / 25 - known, 0)
        return self.size * (cross @ self.weights), self.size * np.sqrt(self.variance * left)
