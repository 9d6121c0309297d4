"""The distribution of one random variable, from its moments or from scipy.stats."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from .laws import LAWS, Law, by_tail, from_tails, log_density
from .model import Array

DISTRIBUTIONS = tuple(LAWS)
POSITIVE = ("lognormal", "weibull", "frechet", "gamma")
SCIPY_NAMES = {"norm": "normal", "lognorm": "lognormal", "gumbel_r": "gumbel"}


@dataclass(frozen=True)
class Marginal:
    """x = location + scale * law.value(u, *shape), with u standard normal."""

    dist: str
    mean: float
    std: float
    law: Law = field(compare=False, repr=False)
    location: float = 0.0
    scale: float = 1.0
    shape: tuple[float, ...] = ()
    given: Mapping[str, float] = field(default_factory=dict)  # the arguments of `marginal`
    discrete: bool = False

    def to_x(self, u: Array) -> Array:
        return self.location + self.scale * self.law.value(np.atleast_1d(u), *self.shape)


def marginal(
    dist: str,
    *,
    mean: float | None = None,
    std: float | None = None,
    low: float | None = None,
    high: float | None = None,
) -> Marginal:
    """A named law. `gumbel` and `frechet` are laws of maxima, and `exponential` starts at mean - std.

    `uniform` takes its ends or its moments; `beta` takes both, and lies in [0, 1] unless told otherwise.
    A deviation of 0 gives a constant.
    """
    if dist not in LAWS:
        raise ValueError(f"unknown distribution {dist!r}; the choices are {', '.join(DISTRIBUTIONS)}")
    arguments = {"mean": mean, "std": std, "low": low, "high": high}
    given = {name: float(value) for name, value in arguments.items() if value is not None}
    for name, value in given.items():
        if not math.isfinite(value):
            raise ValueError(f"{name} must be a finite number, not {value}")
    if low is not None or high is not None:
        if dist == "uniform":
            return _uniform(given)
        if dist != "beta":
            raise ValueError(f"a {dist} variable takes no low or high; only uniform and beta ones do")
    if dist == "exponential" and mean is not None and std is None:
        if mean <= 0:
            raise ValueError(f"an exponential variable with no std needs a positive mean, not {mean:g}")
        std = mean
    if mean is None or std is None:
        ends = ", or low and high" if dist == "uniform" else ""
        raise ValueError(f"a {dist} variable needs a mean and a std or cov{ends}")
    if std < 0:
        raise ValueError(f"the standard deviation cannot be negative, but is {std:g}")
    if std == 0:
        return Marginal(dist, mean, 0.0, LAWS["normal"], mean, 0.0, (), given)
    if dist in POSITIVE and mean <= 0:
        raise ValueError(f"a {dist} variable needs a positive mean, not {mean:g}")
    location, scale, *shape = _fit(dist, mean, std, given.get("low", 0.0), given.get("high", 1.0))
    return Marginal(dist, mean, std, LAWS[dist], location, scale, tuple(shape), given)


def _uniform(given: dict[str, float]) -> Marginal:
    if set(given) != {"low", "high"}:
        raise ValueError("a uniform variable takes either low and high, or a mean and a std or cov")
    low, width = given["low"], given["high"] - given["low"]
    if width < 0:
        raise ValueError(f"low ({low:g}) must be below high ({given['high']:g})")
    return Marginal("uniform", low + width / 2, width / math.sqrt(12), LAWS["uniform"], low, width, (), given)


def _fit(dist: str, mean: float, std: float, low: float, high: float) -> tuple[float, ...]:
    """The location, scale and shape parameters that give these moments."""
    match dist:
        case "normal":
            return mean, std
        case "lognormal":
            variance = math.log1p((std / mean) ** 2)
            return 0.0, mean * math.exp(-variance / 2), math.sqrt(variance)
        case "gumbel":
            scale = std * math.sqrt(6) / math.pi
            return mean - np.euler_gamma * scale, scale
        case "weibull" | "frechet":
            power = _extreme_power(std / mean, 1 if dist == "weibull" else -1)
            return 0.0, mean / math.gamma(1 + power), 1 / abs(power)
        case "exponential":
            return mean - std, std
        case "gamma":
            return 0.0, std * std / mean, (mean / std) ** 2
        case "uniform":
            return mean - math.sqrt(3) * std, math.sqrt(12) * std
    if not low < mean < high:
        raise ValueError(f"the mean ({mean:g}) must lie between low ({low:g}) and high ({high:g})")
    widest = math.sqrt((mean - low) * (high - mean))
    if std >= widest:
        raise ValueError(
            f"a beta variable with this mean and range needs a std below {widest:g}, not {std:g}"
        )
    total, share = (widest / std) ** 2 - 1, (mean - low) / (high - low)
    return low, high - low, total * share, total * (1 - share)


@lru_cache(maxsize=4096)
def _extreme_power(cov: float, sign: int) -> float:
    """The power t of a unit exponential variable that has this c.o.v.: Weibull if t > 0, else Frechet.

    It solves ln Gamma(1 + 2t) - 2 ln Gamma(1 + t) = ln(1 + cov^2) by bisection, to the last digit.
    """
    if cov > 1e3:
        raise ValueError(f"a c.o.v. of {cov:g} is out of reach of this distribution")
    wanted = math.log1p(cov * cov)
    series = [(n, float(special.zeta(n)) * (2**n - 2) / n) for n in range(2, 10)]
    low, high = 0.0, 20.0 if sign > 0 else -0.5
    while (t := (low + high) / 2) not in (low, high):
        if abs(t) < 0.005:  # the logarithms cancel
            spread = sum(factor * (-t) ** n for n, factor in series)
        else:
            spread = math.lgamma(1 + 2 * t) - 2 * math.lgamma(1 + t)
        low, high = (t, high) if spread < wanted else (low, t)
    return t


def as_marginal(source: Any) -> Marginal:
    """`source` itself, or the marginal of a scipy.stats distribution, frozen or of the newer kind."""
    if isinstance(source, Marginal):
        return source
    if hasattr(source, "isf") and not callable(source):
        lower, upper, survival, std = source.ppf, source.isf, source.sf, source.std()
        discrete = hasattr(source, "pmf")
    elif hasattr(source, "iccdf") and not isinstance(source, type):
        lower, upper, survival, std = source.icdf, source.iccdf, source.ccdf, source.standard_deviation()
        discrete = bool(source.pmf(source.median()) > 0) if hasattr(source, "pmf") else False
    else:
        raise ValueError(f"expected a frozen scipy.stats distribution, such as norm(10, 2), not {source!r}")
    middle = lower(0.5)
    if np.ndim(middle) or not np.isfinite(middle):
        raise ValueError("a scipy.stats distribution must have valid parameters, each a single number")

    # A call of scipy.stats has a large overhead, which the common laws are spared.
    name = getattr(getattr(source, "dist", None), "name", None)
    if name in SCIPY_NAMES and (name != "lognorm" or source.support()[0] == 0):
        return marginal(SCIPY_NAMES[name], mean=source.mean(), std=std)

    def value(u: Array) -> Array:
        return by_tail(np.clip(u, -37.5, 37.5), lower, upper)

    def slope(u: Array) -> Array:
        if discrete:
            return np.zeros_like(u)
        log_pdf = source.logpdf(value(u))
        return np.where(np.isfinite(log_pdf), np.exp(log_density(u) - log_pdf), 0.0)

    law = Law(value, slope, lambda x: from_tails(source.cdf(x), survival(x)))
    return Marginal("scipy", float(source.mean()), float(std), law, discrete=discrete)
