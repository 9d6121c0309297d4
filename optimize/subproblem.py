"""The convex subproblem of MMA, and a primal-dual interior-point method for it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ..reliability.model import Array

# The price of violating a scaled constraint. It keeps every subproblem feasible, and bounds the multipliers.
PENALTY = 1e4
# How far towards an asymptote a step may go.
REACH = 0.9
# Svanberg's two small terms that make each approximation strictly convex: a share of each slope, and a
# share of the mean slope, which is relative here so that it means the same for ten variables and a million.
CONVEXITY = 1.002
FLOOR = 1e-5


@dataclass(frozen=True)
class Subproblem:
    """Minimize function 0 over low <= t <= high, with the others <= 0 as far as they can be.

    Function i is  values_i + sum_j (slopes_ij t_j + bends_ij t_j^2) / (1 - t_j^2),  which is Svanberg's
    r + sum p / (U - x) + q / (x - L) with the asymptotes at t = -1 and t = 1. With a `hessian` in place of
    `bends`, the constraints are linear and the objective is quadratic.
    """

    values: Array  # (1 + m,)
    slopes: Array  # (1 + m, n)
    low: Array
    high: Array
    bends: Array | None = None  # (1 + m, n), no smaller than |slopes|
    hessian: Array | None = None  # (n, n), positive definite

    def at(self, t: Array) -> Array:
        """The value of every function."""
        if self.bends is not None:
            ratio = t / (1 - t * t)
            return np.asarray(self.values + self.slopes @ ratio + self.bends @ (t * ratio))
        values = np.asarray(self.values + self.slopes @ t)
        values[0] += t @ self.hessian @ t / 2
        return values

    def derivatives(self, t: Array, multipliers: Array) -> tuple[Array, Array]:
        """The Jacobian, and the separable part of the Lagrangian's second derivatives."""
        if self.bends is None:
            jacobian = self.slopes.copy()
            jacobian[0] += self.hessian @ t
            return jacobian, np.zeros_like(t)
        square, pole = t * t, 1 / (1 - t * t)
        slope = self.slopes[0] + multipliers @ self.slopes[1:]
        bend = self.bends[0] + multipliers @ self.bends[1:]
        jacobian = self.slopes * ((1 + square) * pole**2) + self.bends * (2 * t * pole**2)
        return jacobian, 2 * (slope * t * (3 + square) + bend * (1 + 3 * square)) * pole**3

    def rows(self, keep: Array) -> "Subproblem":
        """The same problem with only the functions `keep`."""
        bends = None if self.bends is None else self.bends[keep]
        return Subproblem(self.values[keep], self.slopes[keep], self.low, self.high, bends, self.hessian)


def step_within(
    x: Array,
    values: Array,
    jacobian: Array,
    least: Array,
    most: Array,
    unit: Array,
    size: Array,
    *,
    floors: Array | None = None,
    hessian: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Poses and solves a subproblem in t = (move from x) / unit, with each function divided by its `size`.

    It is MMA's with `floors`, each function's extra curvature, or quadratic with a `hessian` in t. Returns
    the new point, its multipliers and the predicted values, in the caller's units.
    """
    free = most > least
    if not free.any():
        return least, np.zeros(len(values) - 1), values
    slopes = jacobian[:, free] * unit[free] / size[:, None]
    scaled = np.concatenate([[0.0], values[1:] / size[1:]])
    low, high = ((bound - x)[free] / unit[free] for bound in (least, most))
    bends = None if floors is None else CONVEXITY * np.abs(slopes) + (floors / size)[:, None]
    hessian = None if hessian is None else hessian[np.ix_(free, free)] / size[0]
    problem = Subproblem(scaled, slopes, low, high, bends, hessian)
    t, multipliers = solve_subproblem(problem)
    point = least.copy()
    point[free] = np.where(t <= low, least[free], np.where(t >= high, most[free], x[free] + t * unit[free]))
    predicted = values + (problem.at(t) - scaled) * size
    return np.clip(point, least, most), multipliers * size[0] / size[1:], predicted


def solve_subproblem(problem: Subproblem) -> tuple[Array, Array]:
    """The minimum and its multipliers.

    Of a truss's many constraints few are active, so it starts with the nearest and adds those that the
    answer violates.
    """
    size = len(problem.low)
    keep = np.ones(len(problem.values), bool)
    keep[1 + np.argsort(-problem.values[1:], kind="stable")[2 * size + 20 :]] = False
    while True:
        part = problem.rows(keep)
        found = _interior_point(part, bold=True) or _interior_point(part, bold=False)
        if found is None:
            raise ArithmeticError("the subproblem of MMA could not be solved")
        missed = ~keep & (problem.at(found[0]) > 0)
        if not missed.any():
            multipliers = np.zeros(len(keep) - 1)
            multipliers[keep[1:]] = found[1]
            return found[0], multipliers
        keep |= missed


def _interior_point(problem: Subproblem, bold: bool) -> tuple[Array, Array] | None:
    """Newton's method on the perturbed KKT conditions of  min f + PENALTY sum y,  g - y + s = 0.

    `gaps` holds t - low, high - t, the slacks s and the violations y; `prices` holds their multipliers.
    Bold steps are Mehrotra's; the others are short, for the rare problem whose curvature defeats those.
    """
    n, m = len(problem.low), len(problem.values) - 1
    lower, upper, slack, excess = slice(n), slice(n, 2 * n), slice(2 * n, 2 * n + m), slice(2 * n + m, None)
    width = problem.high - problem.low
    t = np.clip(0.0, problem.low + 0.2 * width, problem.high - 0.2 * width)
    g = problem.at(t)[1:]
    gaps = np.concatenate([t - problem.low, problem.high - t, np.maximum(-g, 0) + 1, np.maximum(g, 0) + 1])
    prices = np.concatenate([1 / gaps[: 2 * n], 1 / gaps[slack], PENALTY - 1 / gaps[slack]])
    best: tuple[float, Array, Array] = (np.inf, t, prices[slack])
    for _ in range(60 if bold else 600):
        multipliers = prices[slack]
        jacobian, diagonal = problem.derivatives(t, multipliers)
        normals = jacobian[1:]
        stationarity = jacobian[0] + multipliers @ normals - prices[lower] + prices[upper]
        mismatch = problem.at(t)[1:] + gaps[slack] - gaps[excess]
        products = gaps * prices
        weight = 1 + multipliers.max(initial=0)
        residual = max(np.abs(stationarity).max() / weight, np.abs(mismatch).max(initial=0))
        error = max(residual, 100 * products.mean() / weight)
        if error < best[0]:
            at_low, at_high = (gaps[side] < np.minimum(1e-7 * width, prices[side]) for side in (lower, upper))
            snapped = np.where(at_low, problem.low, np.where(at_high, problem.high, t))
            best = (error, snapped, np.where(multipliers > 1e-3 * gaps[slack], multipliers, 0.0))
        if error < 1e-10 or (best[0] < 1e-7 and error > best[0]):
            break
        stiffness = prices / gaps
        give = 1 / stiffness[slack] + 1 / stiffness[excess]
        solve = _newton_system(diagonal + stiffness[lower] + stiffness[upper], problem.hessian, normals, give)
        wanted = -products if bold else max(0.3 * products.mean(), 0.01 * residual) - products
        for corrector in (False, True) if bold else (True,):
            pull, push = wanted / gaps, wanted / prices
            try:
                dt, dm = solve(
                    pull[lower] - pull[upper] - stationarity, push[excess] - push[slack] - mismatch
                )
            except np.linalg.LinAlgError:
                return best[1:] if best[0] < 1e-6 else None
            d_gaps = np.concatenate(
                [dt, -dt, push[slack] - dm / stiffness[slack], push[excess] + dm / stiffness[excess]]
            )
            d_prices = np.concatenate([(pull - stiffness * d_gaps)[: 2 * n], dm, -dm])
            crowding = max((-d_gaps / gaps).max(), (-d_prices / prices).max())
            step = 1 / max(1.0, crowding / (0.995 if bold else 0.7))
            if not corrector:
                reached = ((gaps + step * d_gaps) * (prices + step * d_prices)).mean() / products.mean()
                centre = max(reached**3 * products.mean(), min(1e-3 * residual, 0.5 * products.mean()))
                wanted = centre - products - step * d_gaps * d_prices
        if problem.bends is not None:  # Newton's model of a pole holds for a part of the way to it only
            step = min(step, (0.5 if bold else 0.2) / max((np.abs(dt) / (1 - np.abs(t))).max(), 1e-9))
        t, gaps, prices = t + step * dt, gaps + step * d_gaps, prices + step * d_prices
    return best[1:] if best[0] < 1e-6 else None


def _newton_system(
    diagonal: Array, hessian: Array | None, normals: Array, give: Array
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Solves [diagonal + hessian, normals'; normals, -give] [dt; dm] = [a; b]."""
    n, m = len(diagonal), len(give)
    if hessian is None and n > 2 * m + 50:
        scaled = normals / diagonal
        schur = scaled @ normals.T + np.diag(give)

        def reduced(a: Array, b: Array) -> tuple[Array, Array]:
            dm = np.linalg.solve(schur, scaled @ a - b)
            return (a - dm @ normals) / diagonal, dm

        return reduced

    # Only constraints with room are eliminated: dividing by the give of an active one would lose all digits.
    loose = give > 1e-4
    scaled, tight = normals[loose].T / give[loose], normals[~loose]
    matrix = np.diag(np.concatenate([diagonal, -give[~loose]]))
    matrix[:n, :n] += scaled @ normals[loose] + (0 if hessian is None else hessian)
    matrix[n:, :n], matrix[:n, n:] = tight, tight.T

    factors, pivots, singular = dgetrf(matrix)  # once for the predictor and the corrector

    def augmented(a: Array, b: Array) -> tuple[Array, Array]:
        if singular:
            raise np.linalg.LinAlgError
        both = dgetrs(factors, pivots, np.concatenate([a + scaled @ b[loose], b[~loose]]))[0]
        dm = np.empty(m)
        dm[~loose], dm[loose] = both[n:], both[:n] @ scaled - b[loose] / give[loose]
        return both[:n], dm

    return augmented
