"""Genz's separation of variables, with Botev's tilt for the tails, on the disjoint cells of an event.

A cell is an intersection of half-spaces a_k . u >= b_k. In a basis that makes the a_k triangular, each
coordinate in turn is confined to an interval. Drawing it from there with a fixed quasi-random number
leaves a smooth product of interval probabilities. Planes that add no new direction narrow the interval
of the last coordinate they depend on, so singular systems need nothing special.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erfcx, ndtr, ndtri

from .cubature import CHUNK, REPLICATES, Integral, Rule, pool, uniform_points
from .diagram import Diagram
from .linear import density, nearest_point
from .model import Array
from .orthant import bivariate

_DEPENDENT = 1e-7  # a plane whose normal leaves the span of the earlier ones by less adds no direction
_FAR = 38.0  # the normal tail underflows here


def hazard(t: Array) -> Array:
    """phi(t) / Phi(-t): the mean of a standard normal variable beyond t."""
    return np.asarray(np.sqrt(2 / np.pi) / erfcx(np.maximum(t, -30.0) / np.sqrt(2)))


@dataclass(frozen=True)
class Cell:
    """The triangular form of one cell. Rows `ends[j - 1]` to `ends[j]` bound coordinate j."""

    rows: Array  # the planes, in the order of integration
    factor: Array  # (planes, coordinates)
    basis: Array  # (coordinates, variables)
    ends: list[int]
    tilt: Array  # the mean of each coordinate's sampling density


def triangulate(b: Array, a: Array) -> Cell:
    """Orders the planes, the least likely first given the expected earlier coordinates (Genz and Bretz)."""
    rest, left = np.array(a, float), np.arange(len(b))
    gap = np.array(b, float)
    rows: list[int] = []
    basis, ends = [], []
    norms = np.linalg.norm(rest, axis=1)
    while len(left):
        pivot = int(np.argmax(gap / norms))
        threshold = gap[pivot] / norms[pivot]
        basis.append(axis := rest[pivot] / norms[pivot])
        along = rest @ axis
        rest, gap = rest - np.outer(along, axis), gap - along * hazard(threshold)
        norms = np.linalg.norm(rest, axis=1)
        free = norms > _DEPENDENT
        rows += [left[pivot], *(row for row in left[~free] if row != left[pivot])]
        ends.append(len(rows))
        left, rest, gap, norms = left[free], rest[free], gap[free], norms[free]
    stage = np.searchsorted(ends, np.arange(len(b)), side="right")
    factor = a[rows] @ np.transpose(basis) * (np.arange(len(ends)) <= stage[:, None])
    return Cell(np.array(rows), factor, np.array(basis), ends, _tilt(b[rows], factor, stage))


def _tilt(b: Array, factor: Array, stage: Array) -> Array:
    """Botev's minimax tilt, by Newton's method on the planes' multipliers.

    With d the triangle's diagonal, d_k lam_k = hazard((b - R lam)_k / d_k + d_k lam_k). Any tilt leaves
    the integral unbiased, so dependent planes are softened, and a failure means no tilt.
    """
    m, rank = factor.shape
    if rank == 1 or (m > 40 and (b > 0).sum() < 2):
        return np.zeros(rank)
    d = np.abs(factor[np.arange(m), stage])
    soft = np.where(np.diff(stage, prepend=-1) > 0, np.maximum(d, 0.02), 0.2)
    rho = factor @ factor.T + np.diag(np.maximum(soft**2 - d**2, 0.0))
    lam = np.zeros(m)
    for _ in range(60):
        t = (b - rho @ lam) / soft + soft * lam
        mean = hazard(t)
        if np.abs(misfit := soft * lam - mean).max() < 1e-6:
            tilt = lam @ (factor * (np.arange(rank) < stage[:, None]))
            # A thin cell asks for a tilt so far from its coordinates that their intervals would underflow.
            centre = lam @ factor
            return np.asarray(np.clip(tilt, centre - 25, centre + 25) * (np.abs(centre).max() < _FAR))
        slope = np.clip(mean * (mean - t), 0.0, 1 - 1e-8)
        lam -= np.linalg.solve(np.diag((1 - slope) * soft) + (slope / soft)[:, None] * rho, misfit)
    return np.zeros(rank)


def sweep(cell: Cell, b: Array, uniform: Array) -> tuple[Array, Array, Array]:
    """For each column of `uniform`: its weight, the weight's derivatives in `b`, and the point drawn."""
    factor, count = cell.factor, uniform.shape[1]
    b = b[cell.rows]
    y = np.empty((len(cell.ends), count))
    logs = np.zeros(count)
    columns = np.arange(count)
    stages = []
    for j, (start, end) in enumerate(zip([0, *cell.ends], cell.ends, strict=False)):
        w, tilt, own = uniform[j], cell.tilt[j], factor[start:end, j]
        bounds = (b[start:end, None] - factor[start:end, :j] @ y[:j]) / own[:, None] - tilt
        if end - start == 1:
            edges = [(start, np.clip(bounds[0], -_FAR, _FAR), w, -1.0)]
            mass = ndtr(-edges[0][1])
            z = -ndtri(w * mass)
        else:
            lows = np.where(own[:, None] > 0, bounds, -np.inf)
            highs = np.where(own[:, None] < 0, bounds, np.inf)
            first, last = lows.argmax(axis=0), highs.argmin(axis=0)
            low, high = np.clip([lows[first, columns], highs[last, columns]], -_FAR, _FAR)
            edges = [(start + first, low, w, -1.0), (start + last, high, 1 - w, 1.0)]
            side = np.where(low + high > 0, -1.0, 1.0)  # work in the tail that the interval lies in
            at_low, at_high = ndtr(side * low), ndtr(side * high)
            mass = np.maximum(side * (at_high - at_low), 0.0)
            z = side * ndtri(w * at_low + (1 - w) * at_high)
        alive = mass > 1e-300
        z, mass = np.where(alive, np.clip(z, -37.0, 37.0), 0.0), np.where(alive, mass, 1.0)
        logs += np.where(alive, np.log(mass), -np.inf) - tilt * (z + tilt / 2)
        y[j] = z + tilt
        stages.append((end, edges, mass, z))
    slopes = np.zeros((len(b), count))  # of the weight's logarithm, by reverse differentiation
    weight = np.exp(logs)
    for j, (end, edges, mass, z) in reversed(list(enumerate(stages))):
        pull = (-factor[end:, j] @ slopes[end:] - cell.tilt[j]) * (weight > 0) / density(z)
        for row, edge, share, sign in edges:
            slopes[row, columns] += (
                density(edge) * (sign * (weight > 0) / mass + pull * share) / factor[row, j]
            )
    gradient = np.empty_like(slopes)
    gradient[cell.rows] = slopes * weight
    return weight, gradient, y


def cell_integral(b: Array, a: Array, count: int = 128) -> tuple[float, Array]:
    """The probability of one cell and its gradient in `b`, with `count` points in each replicate."""
    cell = triangulate(b, a)
    weight, gradient, _ = sweep(cell, b, uniform_points(len(cell.ends), count))
    return min(float(weight.mean()), 1.0), gradient.mean(axis=1)


def cell_rules(diagram: Diagram, beta: Array, alpha: Array) -> Callable[[int], Rule]:
    """Rules of any size that sum over the diagram's paths. The likelier cells get more of the points."""
    series = bool(np.all(diagram.high[2:] == 1))  # then a component's failure is the event's
    cells = []
    for path in diagram.paths():
        rows, fails = np.array(path).T
        signs = 2.0 * fails - 1
        cells.append((rows, signs, triangulate(signs * beta[rows], signs[:, None] * alpha[rows])))

    def one(number: int, beta: Array, count: int) -> list[Array]:
        """One cell's probability, gradient and joint probabilities, for each replicate."""
        rows, signs, cell = cells[number]
        uniform = uniform_points(len(cell.ends), count, number)
        others = np.setdiff1d(np.arange(0 if series else len(beta)), rows, assume_unique=True)
        known = alpha[others] @ cell.basis.T
        spread = np.sqrt(np.maximum(1 - np.square(known).sum(axis=1), 1e-16))[:, None]
        pf, (gradient, joint) = np.zeros(REPLICATES), np.zeros((2, len(beta), REPLICATES))
        step = max(64, CHUNK // len(beta))
        for start in range(0, uniform.shape[1], step):
            weight, slopes, y = sweep(cell, signs * beta[rows], uniform[:, start : start + step])
            replicate = (start + np.arange(len(weight)))[:, None] // count == np.arange(REPLICATES)
            mean = replicate / count
            pf += weight @ mean
            gradient[rows] += signs[:, None] * (slopes @ mean)
            joint[others] += (ndtr((known @ y - beta[others, None]) / spread) * weight) @ mean
        joint[rows[signs > 0]] = pf
        return [pf, gradient, joint]

    # Points can miss a thin cell altogether. It holds no more than the half-space at its nearest point,
    # or than any two of its planes do.
    sizes, ceilings = np.zeros((2, len(cells)))
    for number, (rows, signs, _) in enumerate(cells):
        pilot = one(number, beta, 16)[0]
        sizes[number] = pilot.mean()
        if pilot.min() <= 0.2 * pilot.max():
            nearest = nearest_point(signs * beta[rows] + 1e-6, signs[:, None] * alpha[rows])
            if nearest is not None:
                b, a = signs * beta[rows], signs[:, None] * alpha[rows]
                pairs = bivariate(b[-8:, None], b, a[-8:] @ a.T).min()
                ceilings[number] = min(pairs, ndtr(-np.linalg.norm(nearest[0])) if nearest[0].any() else 1.0)
    sizes = np.maximum(sizes, np.minimum(0.1 * ceilings, sizes.max())) + 1e-300
    halvings = (0.6 * np.log2(sizes.max() / sizes)).astype(int)

    def rule(count: int) -> Rule:
        count >>= min(len(cells) // 10, 7).bit_length()  # the errors of many cells average out
        counts = np.maximum(16, count >> np.minimum(halvings, 30)).tolist()

        def integrate(beta: Array) -> Integral:
            parts = [one(number, beta, n) for number, n in enumerate(counts)]
            total = pool(*(np.sum(column, axis=0) for column in zip(*parts, strict=True)))
            missed = np.array([not part[0].any() for part in parts])
            unseen = float(np.sum(missed * ceilings / counts)) / REPLICATES
            error = total.error + unseen / total.pf if total.pf else np.inf if unseen else 0.0
            return replace(total, joint=ndtr(-beta) if series else total.joint, error=error)

        cost = sum(
            (REPLICATES * n + 500) * ((len(cell.rows) if series else len(beta)) + 2 * len(cell.ends))
            for (_, _, cell), n in zip(cells, counts, strict=True)
        )
        return Rule(integrate, "Genz's integration of the event's disjoint cells", cost)

    return rule
