"""Systems of linearised components: component i fails where alpha_i . u >= beta_i."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from .model import Array


class NotApplicable(ValueError):
    """A system method does not apply to this event, or the event is past the method's size limit."""


@dataclass(frozen=True)
class LinearSystem:
    """The tangent planes of the limit states `indices` in standard normal space."""

    indices: Sequence[int]
    beta: Array  # (m,); +inf never fails and -inf always does
    alpha: Array  # (m, random variables), unit rows wherever beta is finite


@dataclass(frozen=True)
class SystemProbability:
    """The probability of an event of linearised components."""

    pf: float
    gradient: Array  # d pf / d beta, in the order of the system's indices
    importance: Mapping[str, float] = field(default_factory=dict)  # P(component | event)
    method: str = "msr"
    error: float | None = None  # of the integration, relative; None where a method cannot know its error
    bounds: tuple[float, float] | None = None
    warnings: tuple[str, ...] = ()
    survival: float | None = None  # 1 - pf, where it is known to more digits than that difference has
    integration: str = ""  # how the integral was taken, in words

    @property
    def beta(self) -> float:
        """The generalized reliability index."""
        if self.survival is not None and self.pf > 0.5:
            return float(ndtri(self.survival))
        return float(-ndtri(self.pf))

    @property
    def beta_gradient(self) -> Array:
        """The derivatives of the system's index in those of its components; zero where it is infinite."""
        height = float(density(self.beta))
        return -self.gradient / height if height > 0 else np.zeros_like(self.gradient)


def density(z: Array | float) -> Array:
    """The standard normal density."""
    return np.asarray(np.exp(-0.5 * np.square(z)) / np.sqrt(2 * np.pi))


def correlation(alpha: Array) -> Array:
    """The correlation matrix of components with these directions."""
    rho: Array = np.clip(alpha @ alpha.T, -1.0, 1.0)
    np.fill_diagonal(rho, 1.0)
    return rho


def principal_axes(alpha: Array, tolerance: float = 1e-7) -> Array:
    """The rows of `alpha` in an orthonormal basis of the space they span, the widest axis first."""
    if alpha.size == 0:
        return np.zeros((len(alpha), 0))
    left, widths, _ = np.linalg.svd(alpha, full_matrices=False)
    axes = (left * widths)[:, widths > tolerance]
    # The decomposition's signs are arbitrary. Fixing them keeps quadrature points from jumping.
    return np.asarray(axes * np.where(np.sqrt(np.arange(2, len(axes) + 2)) @ axes < 0, -1.0, 1.0))


def nearest_point(beta: Array, alpha: Array) -> tuple[Array, Array] | None:
    """The shortest u with alpha u >= beta, and the multipliers in u = alpha' mu. None if there is no u.

    This is Lawson and Hanson's least distance programming, one non-negative least-squares problem.
    """
    from scipy.optimize import nnls

    scale = max(1.0, float(beta.max()))
    matrix = np.vstack([alpha.T, beta / scale])
    weights, _ = nnls(matrix, np.eye(len(matrix))[-1], maxiter=30 * len(beta) + 100)
    slack = 1.0 - matrix[-1] @ weights
    if slack < 1e-10:
        return None
    multipliers = scale * weights / slack
    return alpha.T @ multipliers, multipliers
