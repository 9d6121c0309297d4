"""The second-order reliability method: the paraboloid that osculates g = 0 at the design point."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from .descent import directions
from .form import DesignPoint
from .laws import log_density
from .margins import Margins
from .model import Array

FORMULAS = ("tvedt", "hohenbichler", "breitung")  # the most accurate first


def curvatures(margins: Margins, point: DesignPoint) -> Array:
    """The principal curvatures in the variables that g depends on; positive ones shrink the failure domain.

    Gradients are differenced in standard normal space, where one step suits variables of any units.
    """
    step = 1e-3 if margins.budget is None else 0.1
    used = np.arange(margins.size)
    if margins.size > 10:
        aside = margins.gradients(point.u + 0.5 * directions(1, margins.size), [point.index]).inputs[0]
        used = np.flatnonzero((aside != 0) | (point.alpha != 0))
        if np.linalg.norm(aside / np.linalg.norm(aside) + point.alpha) < 1e-12:
            return np.zeros(len(used) - 1)
    if len(used) < 2:
        return np.zeros(0)
    tangents = np.zeros((len(used) - 1, margins.size))
    tangents[:, used] = np.linalg.qr(point.alpha[used, None], mode="complete")[0][:, 1:].T
    moved = point.u + step * np.concatenate([tangents, -tangents])
    ahead, behind = np.split(margins.gradients(moved, np.full(len(moved), point.index)).inputs, 2)
    if not np.isfinite([ahead, behind]).all():
        return np.full(len(tangents), np.nan)
    hessian = (ahead - behind) @ tangents.T / (2 * step * point.slope)
    return np.linalg.eigvalsh((hessian + hessian.T) / 2)


def second_order_betas(beta: float, kappa: Array) -> dict[str, float]:
    """The generalized index by each of `FORMULAS` that holds for these curvatures.

    With D(t) = prod (1 + t kappa)^(-1/2) and psi = phi(beta) / Phi(-beta), pf / Phi(-beta) is D(beta) after
    Breitung and D(psi) after Hohenbichler. Tvedt adds (beta - psi) [D(beta) - D(beta + 1)] and
    (beta + 1) (beta - psi) [D(beta) - Re D(beta + i)] to the first.
    """
    if beta < 0:  # the formulas hold for the side that is away from the origin
        return {name: -index for name, index in second_order_betas(-beta, -kappa).items()}
    log_pf = float(log_ndtr(-beta))
    psi = float(np.exp(log_density(np.array(beta)) - log_pf))

    def shrink(t: complex) -> float:
        if not np.all(1 + t.real * kappa > 1e-3):
            return np.nan
        with np.errstate(over="ignore", invalid="ignore"):  # such a factor is refused below
            return float(np.exp(-0.5 * np.log(1 + t * kappa).sum()).real)

    first = shrink(beta)
    tvedt = first + (beta - psi) * (first - shrink(beta + 1) + (beta + 1) * (first - shrink(beta + 1j)))
    factors = dict(zip(FORMULAS, (tvedt, shrink(psi), first), strict=True))
    logs = {name: log_pf + np.log(factor) for name, factor in factors.items() if factor > 0}
    return {name: float(-ndtri_exp(log)) for name, log in logs.items() if log < 0}
