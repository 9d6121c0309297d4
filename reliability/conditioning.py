"""Two approximations of a parallel system that factor out one component at a time.

Each takes the rarest component first, and replaces the others' laws given its failure by normal ones.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from .genz import hazard
from .model import Array

# From the first threshold (cases, 1), the other thresholds and their correlations with the first (cases, m):
# the new thresholds, and factors (a, b) of the new correlations a_i a_j + b_i b_j (rho_ij - r_i r_j).
Step = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


def conditional_marginals(first: Array, beta: Array, r: Array) -> tuple[Array, Array, Array]:
    """The product of conditional marginals (Pandey): match the truncated variable's mean and variance."""
    mean = hazard(first)
    variance = np.clip(1 - mean * (mean - first), 1e-12, 1.0)
    deviation = np.sqrt(1 - r**2 + r**2 * variance)
    return (beta - r * mean) / deviation, r * np.sqrt(variance) / deviation, 1 / deviation


def hohenbichler(first: Array, beta: Array, r: Array) -> tuple[Array, Array, Array]:
    """FORM on Z_i = r_i h(v) + s_i w_i, with h(v) the first variable given its failure.

    The design point has v s^2 = (beta - r h) r h'. A grid finds its basin, and bisection the point itself.
    """
    s = np.sqrt(np.maximum(1 - r**2, 1e-12))
    tail = log_ndtr(-first)

    def surface(v: Array) -> tuple[Array, Array]:
        """w on the surface Z_i = beta_i, and r h'."""
        h = -ndtri_exp(np.minimum(tail + log_ndtr(-v), -1e-300))
        return (beta - r * h) / s, r * hazard(v) / hazard(h)

    grid = np.arange(-37.0, 37.5)[:, None, None] + np.zeros_like(beta)
    v = (grid**2 + surface(grid)[0] ** 2).argmin(axis=0) - 37.0
    for halving in range(1, 45):
        w, slope = surface(v)
        v = v + np.where(v * s < w * slope, 1.0, -1.0) * 2.0**-halving
    w, slope = surface(v)
    length = np.hypot(slope, s)
    return (slope * v + s * w) / length, slope / length, 1 / length


def condition(beta: Array, rho: Array, step: Step) -> tuple[float, Array]:
    """The logarithm of P(all Z >= beta), and its gradient, by central differences run side by side."""
    m, move = len(beta), 1e-5
    order = np.argsort(-beta, kind="stable")
    cases = beta[order] + move * np.vstack([np.zeros(m), np.eye(m), -np.eye(m)])
    correlations = rho[np.ix_(order, order)][None]
    logs = log_ndtr(-cases[:, 0])
    for _ in range(m - 1):
        r = np.broadcast_to(correlations[:, 0, 1:], cases[:, 1:].shape)
        cases, a, b = step(cases[:, :1], cases[:, 1:], r)
        cases = np.clip(cases, -37.0, 37.0)
        partial = correlations[:, 1:, 1:] - r[:, :, None] * r[:, None]
        correlations = np.clip(a[:, :, None] * a[:, None] + b[:, :, None] * b[:, None] * partial, -1.0, 1.0)
        logs += log_ndtr(-cases[:, 0])
    gradient = np.empty(m)
    gradient[order] = (logs[1 : m + 1] - logs[m + 1 :]) / (2 * move)
    return float(logs[0]), gradient
