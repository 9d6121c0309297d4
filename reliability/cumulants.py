"""The first-order saddlepoint approximation (Du and Sudjianto).

FORM's map to normal variables bends a limit state that is linear in x. Here g is linearized in x at the
design point, and Lugannani and Rice's formula gives the tail of that sum from its cumulant generating
function K. Variables that are correlated, or whose K has no closed form, are linearized in u.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from .distributions import Marginal
from .form import DesignPoint
from .margins import Margins

Cumulants = tuple[float, float, float]  # K, K' and K''; infinite outside the domain of K
OUTSIDE = (np.inf, np.inf, np.inf)


def _gamma(t: float, shape: float = 1.0) -> Cumulants:
    return (-shape * np.log1p(-t), shape / (1 - t), shape / (1 - t) ** 2) if t < 1 else OUTSIDE


def _gumbel(t: float) -> Cumulants:
    return (special.gammaln(1 - t), -special.digamma(1 - t), special.zeta(2, 1 - t)) if t < 1 else OUTSIDE


def _uniform(t: float) -> Cumulants:
    if abs(t) < 1e-2:
        return t / 2 + t**2 / 24 - t**4 / 2880, 0.5 + t / 12 - t**3 / 720, 1 / 12 - t**2 / 240
    size = abs(t)
    rest = -np.expm1(-size)
    slope = 1 / rest - 1 / size
    return max(t, 0) + np.log(rest / size), slope if t > 0 else 1 - slope, size**-2 - np.exp(-size) / rest**2


GENERATING: dict[str, Callable[..., Cumulants]] = {
    "gamma": _gamma,
    "exponential": _gamma,
    "gumbel": _gumbel,
    "uniform": _uniform,
}


def saddlepoint_beta(margins: Margins, point: DesignPoint) -> float:
    """The generalized index of a limit state from its design point."""
    variables, correlation = margins.variables, margins.variables.correlation
    free = np.ones(margins.size, bool) if correlation is None else np.count_nonzero(correlation, axis=0) == 1
    # The demand y = offset + sum weight h(u) + (a normal term) fails where it is >= 0.
    terms: list[tuple[float, Marginal]] = []
    offset, variance = -point.beta, 1.0
    for i in np.flatnonzero(free & (point.alpha != 0)):
        found, u, alpha = variables.marginals[i], point.u[i : i + 1], point.alpha[i]
        if found.dist in GENERATING and found.std > 0:
            weight = alpha / found.law.slope(u, *found.shape)[0]
            terms.append((weight, found))
            offset += alpha * u[0] - weight * found.law.value(u, *found.shape)[0]
            variance = max(0.0, variance - alpha**2)
    if not terms:
        return point.beta

    def cumulants(t: float) -> Cumulants:
        total = np.array([offset * t + variance * t * t / 2, offset + variance * t, variance])
        for weight, found in terms:
            own = GENERATING[found.dist](weight * t, *found.shape)
            if own is OUTSIDE:
                return np.inf, np.copysign(np.inf, t), np.inf
            total += np.array(own) * (1, weight, weight**2)
        return total[0], total[1], total[2]

    def index(t: float) -> float:
        """Barndorff-Nielsen's form of the formula, w + ln(v / w) / w, at the level whose saddlepoint is t."""
        k, slope, bend = cumulants(t)
        w = np.copysign(np.sqrt(2 * (t * slope - k)), t)
        return float(w + np.log(t * np.sqrt(bend) / w) / w)

    low, high = -1e12, 1e12
    for _ in range(110):  # K' rises
        t = (low + high) / 2
        low, high = (t, high) if cumulants(t)[1] < 0 else (low, t)
    near = 0.02 / np.sqrt(cumulants(0.0)[2])  # the formula is 0 / 0 at the mean
    return index(t) if abs(t) > near else float(np.interp(t, (-near, near), (index(-near), index(near))))
