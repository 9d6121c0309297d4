"""Probabilities that two or three correlated normal variables all exceed their thresholds.

Only positive terms are summed, so the results keep their relative accuracy far into the tails, where
formulas with an absolute tolerance (Owen's T, scipy's multivariate normal) return rounding noise.
"""

import numpy as np
from scipy.special import expit, ndtr, ndtri

from .model import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
# Bunched at both ends, where nearly dependent variables have a thin layer.
_ANGLES = np.sin(np.pi * (_NODES + 1) / 4) ** 2
_ANGLE_WEIGHTS = _WEIGHTS * np.pi / 4 * np.sin(np.pi * (_NODES + 1) / 2)

# The tanh-sinh rule on (0, 1), which follows an integrand that lives at one end.
_STEPS = np.arange(-20, 17) / 6
_FRACTIONS = expit(np.pi * np.sinh(_STEPS))
_FRACTION_WEIGHTS = np.pi * np.cosh(_STEPS) * _FRACTIONS * expit(-np.pi * np.sinh(_STEPS)) / 6
_FAR = 40.0


def _slope(a: Array, b: Array, angle: Array) -> Array:
    """d P / d angle, where the correlation is sin(angle) (Plackett)."""
    sine = np.sin(angle)
    exponent = np.square(a - sine * b) / np.maximum(np.cos(angle) ** 2, 1e-300) + np.square(b)
    return np.asarray(np.exp(-exponent / 2) / (2 * np.pi))


def bivariate(a: Array | float, b: Array | float, rho: Array | float) -> Array:
    """P(Z1 >= a and Z2 >= b), elementwise: Plackett's slope, integrated from a correlation of 0 or -1."""
    a, b, rho = np.broadcast_arrays(np.clip(a, -_FAR, _FAR), np.clip(b, -_FAR, _FAR), np.clip(rho, -1, 1))
    opposed = np.maximum(ndtr(-np.maximum(a, b)) - ndtr(np.minimum(a, b)), 0.0)
    start = np.where(rho < 0, -np.pi / 2, 0.0)
    span = np.arcsin(rho) - start
    slopes = _slope(a[..., None], b[..., None], start[..., None] + span[..., None] * _ANGLES)
    total = np.where(rho < 0, opposed, ndtr(-a) * ndtr(-b)) + span * (slopes @ _ANGLE_WEIGHTS)
    return np.asarray(np.minimum(total, ndtr(-np.maximum(a, b))))


def given(a: Array | float, b: Array | float, rho: Array | float) -> Array:
    """P(Z2 >= b | Z1 = a). Times -phi(a), it is the derivative of `bivariate` in a."""
    return np.asarray(ndtr((rho * a - b) / np.sqrt(np.maximum(1 - np.square(rho), 1e-16))))


def trivariate(b: Array, opposite: Array) -> Array:
    """P(Z >= b) for each column of `b` (3, k); `opposite[i]` is the correlation of the two other than i."""
    order = np.argsort(-b, axis=0)
    b, (r23, r13, r12) = np.take_along_axis(b, order, 0), np.take_along_axis(opposite, order, 0)[..., None]
    rarest = ndtr(-b[0])
    z = -ndtri(np.maximum(rarest[:, None] * _FRACTIONS, 1e-320))
    s2, s3 = np.sqrt(np.maximum(1 - np.square([r12, r13]), 1e-16))
    rest = bivariate(
        (b[1, :, None] - r12 * z) / s2, (b[2, :, None] - r13 * z) / s3, (r23 - r12 * r13) / s2 / s3
    )
    return np.asarray(rarest * (rest @ _FRACTION_WEIGHTS))


def matching_correlation(a: Array, b: Array, target: Array) -> Array:
    """The correlation at which `bivariate(a, b, rho)` is `target`, or the end of [-1, 1] that is nearest.

    Newton's method on the logarithm, kept inside a bracket that bisection alone would close in time.
    """
    low, high = np.full(target.shape, -np.pi / 2), np.full(target.shape, np.pi / 2)
    angle = np.where(target >= (1 - 1e-10) * ndtr(-np.maximum(a, b)), np.pi / 2, 0.0)
    active = np.flatnonzero(angle == 0)
    for _ in range(60):
        if not len(active):
            break
        now = angle[active]
        value = np.maximum(bivariate(a[active], b[active], np.sin(now)), 1e-300)
        misfit = np.log(value / np.maximum(target[active], 1e-300))
        low[active], high[active] = (
            np.where(misfit < 0, now, low[active]),
            np.where(misfit > 0, now, high[active]),
        )
        new = now - misfit * value / np.maximum(_slope(a[active], b[active], now), 1e-300)
        inside = (new >= low[active]) & (new <= high[active])
        angle[active] = np.where(inside, new, (low[active] + high[active]) / 2)
        active = active[np.abs(angle[active] - now) > 1e-7]
    return np.asarray(np.sin(angle))
