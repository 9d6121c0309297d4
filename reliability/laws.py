"""Standardized laws as maps h(u) of a standard normal variable, exact in both far tails.

A named distribution is x = location + scale * h(u, *shape). The shape parameters may be arrays, so that
all variables of one law are mapped at once. Nothing here forms 1 - cdf.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .model import Array

LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))


class Law(NamedTuple):
    value: Callable[..., Array]  # h(u)
    slope: Callable[..., Array]  # dh / du
    inverse: Callable[..., Array]  # u(h)


def log_density(u: Array) -> Array:
    """ln phi(u)."""
    return -0.5 * u * u - LOG_ROOT_2PI


def by_tail(u: Array, lower: Callable[..., Array], upper: Callable[..., Array], *shape: Array) -> Array:
    """A quantile from `lower(*shape, cdf)` below the median, and from `upper(*shape, survival)` above it."""
    u, *shapes = np.broadcast_arrays(u, *shape)
    result = np.empty(u.shape)
    above = u > 0
    for side, quantile in ((~above, lower), (above, upper)):
        if side.any():
            result[side] = quantile(*(s[side] for s in shapes), special.ndtr(-np.abs(u[side])))
    return result


def from_tails(cdf: Array, survival: Array) -> Array:
    """u from whichever of the two probabilities is the more exact."""
    return np.asarray(np.where(cdf < survival, special.ndtri(cdf), -special.ndtri(survival)))


def _loglog(u: Array) -> Array:
    """ln(-ln Phi(u)), from which all extreme-value laws follow."""
    result: Array = np.log(-special.log_ndtr(np.minimum(u, 30)))
    far = u > 30  # -ln Phi(u) = Phi(-u) there, which is about to underflow
    if far.any():
        result[far] = special.log_ndtr(-u[far])
    return result


def _loglog_rate(u: Array) -> Array:
    """-d/du of `_loglog`."""
    rate: Array = np.exp(log_density(u) - special.log_ndtr(u) - _loglog(u))
    return rate


def _from_loglog(w: Array) -> Array:
    return np.asarray(np.where(w < -40, -special.ndtri_exp(np.minimum(w, 0)), special.ndtri_exp(-np.exp(w))))


def _quantile_slope(u: Array, log_pdf: Array) -> Array:
    """phi(u) / f(x); 0 where x has reached the end of its range."""
    return np.where(np.isfinite(log_pdf), np.exp(log_density(u) - log_pdf), 0.0)


def _gamma(u: Array, k: Array) -> Array:
    return by_tail(np.minimum(u, 37.5), special.gammaincinv, special.gammainccinv, k)


def _gamma_slope(u: Array, k: Array) -> Array:
    h = _gamma(u, k)
    return _quantile_slope(u, special.xlogy(k - 1, h) - h - special.gammaln(k))


def _beta_lower(a: Array, b: Array, p: Array) -> Array:
    """The lower quantile. Deep in the tail scipy's search gives up, and the leading term is exact."""
    leading = np.exp((np.log(p) + np.log(a) + special.betaln(a, b)) / a)
    exact = leading * (a + b) < 1e-15
    return np.asarray(np.where(exact, leading, special.betaincinv(a, b, np.where(exact, 0.5, p))))


def _beta(u: Array, a: Array, b: Array) -> Array:
    return by_tail(u, _beta_lower, lambda a, b, p: 1 - _beta_lower(b, a, p), a, b)


def _beta_slope(u: Array, a: Array, b: Array) -> Array:
    near, far = np.where(u > 0, b, a), np.where(u > 0, a, b)
    gap = _beta_lower(near, far, special.ndtr(-np.abs(u)))
    log_pdf = special.xlogy(near - 1, gap) + special.xlog1py(far - 1, -gap) - special.betaln(a, b)
    return _quantile_slope(u, log_pdf)


LAWS = {
    "normal": Law(lambda u: u, np.ones_like, lambda h: h),
    "lognormal": Law(lambda u, s: np.exp(s * u), lambda u, s: s * np.exp(s * u), lambda h, s: np.log(h) / s),
    "gumbel": Law(lambda u: -_loglog(u), _loglog_rate, lambda h: _from_loglog(-h)),
    "weibull": Law(
        lambda u, k: np.exp(_loglog(-u) / k),
        lambda u, k: np.exp(_loglog(-u) / k) * _loglog_rate(-u) / k,
        lambda h, k: -_from_loglog(k * np.log(h)),
    ),
    "frechet": Law(
        lambda u, k: np.exp(-_loglog(u) / k),
        lambda u, k: np.exp(-_loglog(u) / k) * _loglog_rate(u) / k,
        lambda h, k: _from_loglog(-k * np.log(h)),
    ),
    "exponential": Law(
        lambda u: -special.log_ndtr(-u),
        lambda u: np.exp(log_density(u) - special.log_ndtr(-u)),
        lambda h: -special.ndtri_exp(-h),
    ),
    "gamma": Law(
        _gamma, _gamma_slope, lambda h, k: from_tails(special.gammainc(k, h), special.gammaincc(k, h))
    ),
    "beta": Law(
        _beta, _beta_slope, lambda h, a, b: from_tails(special.betainc(a, b, h), special.betaincc(a, b, h))
    ),
    "uniform": Law(special.ndtr, lambda u: np.exp(log_density(u)), special.ndtri),
}
