"""Design sensitivities of a linearised system, whose planes both move and turn with the design.

Let Q depend on the planes through w_i = dQ/d beta_i and v_i = dQ/d alpha_i. With N_i = |grad g_i| and P_i
the projection onto plane i,

    dQ = sum w_i dg_i / N_i + c_i . d(grad g_i),    c_i = (w_i g_i alpha_i / N_i - P_i (w_i u + v_i)) / N_i,

where dg_i is at fixed u, and d(grad g_i) includes H_i du. The point's move du follows from the derivative
of its optimality conditions (Sorensen and Thoft-Christensen). The adjoint of that system takes one
solve whatever the number of design variables, and Hessians are needed only as products, which are
differences of gradients.
"""

from collections.abc import Sequence

import numpy as np

from .form import DesignPoint
from .joint import JointPoint
from .margins import Margins
from .model import Array

_STEP = 1e-3  # in standard normal space; large enough for gradients that are themselves differences


def as_joint(point: DesignPoint, sign: float = 1.0) -> JointPoint:
    """A design point as the joint point of one element, whose multiplier may be negative."""
    alpha = sign * point.alpha[None]
    # A second-order method may have put its own index in the place of the distance.
    beta = alpha @ point.u if np.isfinite(point.beta) else np.array([sign * point.beta])
    slope, signs = np.array([point.slope]), np.array([sign])
    return JointPoint((point.index,), signs, point.u, beta, alpha, slope, beta, point.converged, point.reason)


def design_gradient(margins: Margins, point: JointPoint, w: Array, v: Array) -> Array:
    """dQ / d design, from dQ / d beta (m,) and dQ / d alpha (m, n) of the planes at `point`."""
    rows = np.flatnonzero(np.isfinite(point.beta) & (point.slope > 0))
    which, signs, u = np.array(point.indices)[rows], point.signs[rows], point.u
    alpha, slope, size = point.alpha[rows], point.slope[rows], float(np.abs(w).sum()) or 1.0
    w, v, mu = w[rows] / size, v[rows] / size, point.multipliers[rows] / slope
    active = (mu != 0) | (np.abs(point.beta[rows] - alpha @ u) < 1e-9)

    def along(directions: Array, design: bool) -> Array:
        """The sum over elements of the derivative of a gradient along the element's row of `directions`."""
        lengths = np.linalg.norm(directions, axis=1)
        used = np.flatnonzero(lengths * slope > 1e-9)
        if not len(used):
            return np.zeros(() if design else len(u))
        moves = _STEP * directions[used] / lengths[used, None]
        found = margins.gradients(np.vstack([u + moves, u - moves]), np.tile(which[used], 2), design)
        weights = signs[used] * lengths[used] / (2 * _STEP)
        return np.asarray(np.concatenate([weights, -weights]) @ (found.design if design else found.inputs))

    plain = margins.gradients(np.tile(u, (len(rows), 1)), which, True).design if len(rows) else None
    if plain is None:
        return np.zeros(0)
    pull = w[:, None] * u + v
    gap = point.beta[rows] - alpha @ u
    c = (((pull * alpha).sum(axis=1) + w * gap)[:, None] * alpha - pull) / slope[:, None]
    # The adjoint [I + sum mu_i H_i, G; G', 0] [p; q] = [sum H_i c_i; 0], by conjugate gradients on G' p = 0.
    inverse = np.linalg.pinv(alpha[active], rcond=1e-6)
    residual, p = along(c, False), np.zeros(len(u))
    direction = tangent = residual - inverse @ (alpha[active] @ residual)
    for _ in range(min(len(u), 30)):
        if (squared := tangent @ tangent) < 1e-10:
            break
        image = direction + along(np.outer(mu, direction), False)
        if (curvature := direction @ image) <= 1e-3 * (direction @ direction):
            break  # the point is not isolated, and can move this way at no cost
        p, residual = p + squared / curvature * direction, residual - squared / curvature * image
        tangent = residual - inverse @ (alpha[active] @ residual)
        direction = tangent + (tangent @ tangent) / squared * direction
    weights = w.copy()
    weights[active] += residual @ inverse
    return np.asarray(size * ((signs * weights / slope) @ plain + along(c - np.outer(mu, p), True)))


def plane_misfit(margins: Margins, points: Sequence[DesignPoint], gradient: Array, turning: Array) -> Array:
    """For each component, the change of pf if its plane went through the true surface where it matters.

    That place is the centroid of the part of the plane which bounds the event, and d pf / d alpha is
    -(d pf / d beta) times the centroid. In a parallel system it is far from the component's own design point.
    """
    size = np.abs(gradient)
    rows = np.flatnonzero((size > 0.01 * size.max()) & (np.linalg.norm(turning, axis=1) < 40 * size))
    misfit = np.zeros(len(points))
    if len(rows):
        chosen = [points[row] for row in rows.tolist()]
        u = np.array([point.u for point in chosen]) - turning[rows] / gradient[rows, None]
        found = margins.gradients(u, [point.index for point in chosen])
        slopes = np.maximum(np.linalg.norm(found.inputs, axis=1), [point.slope for point in chosen])
        misfit[rows] = size[rows] * np.nan_to_num(np.abs(found.values) / slopes)
    return misfit
