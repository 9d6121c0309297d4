"""The first-order reliability method: design points, and their inverse."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .descent import HORIZON, Trail, circle, descend, directions, dot, probe, quasi_newton
from .margins import Margins
from .model import Array, Indices

CONSTANT = "it depends on no random variable"
OUT_OF_REACH = "it is out of reach of the random variables"


@dataclass(frozen=True)
class DesignPoint:
    """The point of g = 0 nearest the origin. To first order, g <= 0 where alpha . u >= beta.

    A limit state that cannot change sign has converged, with an infinite beta and a `reason`. A search that
    has not converged says why, and its figures are only those of its last tangent plane: beta may be NaN.
    """

    index: int
    u: Array
    beta: float
    alpha: Array  # a unit vector, if there are random variables
    slope: float  # |grad g|
    converged: bool = True
    reason: str | None = None


@dataclass(frozen=True)
class InversePoint:
    """The point of the sphere |u| = beta where g is lowest; for a negative beta, highest."""

    index: int
    u: Array
    value: float
    alpha: Array
    slope: float
    converged: bool = True
    reason: str | None = None


def design_points(margins: Margins, which: Indices, start: Array | None = None) -> list[DesignPoint]:
    """The design point of each limit state in `which`, searched from the rows of `start` or the origin."""
    indices = np.asarray(which, int)
    if not len(indices):
        return []
    if start is None or not margins.size or not np.any(start):
        return _from_origin(margins, indices)
    trail = descend(margins, indices, np.nan_to_num(start))
    good = trail.converged.copy()
    # A warm start can end on the far side of a failure domain, where beta has the wrong sign.
    negative = np.flatnonzero(good & (trail.beta < 0))
    if len(negative):
        good[negative] = margins.values(np.zeros((1, margins.size)), indices[negative])[0] <= 0
    again = iter(design_points(margins, indices[~good]))
    return [point if ok else next(again) for point, ok in zip(as_points(indices, trail), good, strict=True)]


def as_points(indices: Array, trail: Trail) -> list[DesignPoint]:
    """The ends of searches, taken at face value."""
    ends = zip(indices, trail.u, trail.beta, trail.alpha, trail.slope, trail.converged, strict=True)
    return [DesignPoint(int(i), u, float(beta), a, float(s), bool(ok)) for i, u, beta, a, s, ok in ends]


def _from_origin(margins: Margins, indices: Array) -> list[DesignPoint]:
    trail = descend(margins, indices, np.zeros((len(indices), margins.size)))
    trail.converged &= ~(trail.beta * np.sign(trail.first) < -1e-6)
    settled: dict[int, str] = {}
    if not trail.converged.all():
        settled = _recover(margins, indices, trail)
    points = as_points(indices, trail)
    for row in np.flatnonzero(~trail.converged).tolist():
        point = points[row]
        alpha = point.alpha if point.slope > 0 else np.eye(1, margins.size)[0]
        if row in settled:
            beta = np.inf if trail.first[row] > 0 else -np.inf
            points[row] = DesignPoint(point.index, point.u, beta, alpha, point.slope, True, settled[row])
        else:
            beta = point.beta if np.isfinite(point.beta) else np.nan
            points[row] = DesignPoint(point.index, point.u, beta, alpha, point.slope, False, _why(trail, row))
    return points


def _recover(margins: Margins, indices: Array, trail: Trail) -> dict[int, str]:
    """Start failed searches again elsewhere, and return those that have no design point, with the reason."""
    size, dear = margins.size, margins.budget is not None
    rows = np.flatnonzero(~trail.converged)
    scouts = directions(2 if dear else 12, size) * np.sqrt(size) if size else np.zeros((1, 0))
    scouts = np.concatenate([radius * side * scouts for radius in (0.5, 2.0, 6.0) for side in (1, -1)])
    seen = margins.values(scouts, indices[rows])
    trail.crossed[rows] |= (np.sign(seen) == -np.sign(trail.first[rows])).any(axis=0)
    constant = (seen == trail.first[rows]).all(axis=0) & (trail.slope[rows] == 0)
    settled = dict.fromkeys(rows[constant].tolist(), CONSTANT)
    rows, seen = rows[~constant], seen[:, ~constant]
    attempts = 2 if dear else 5
    for attempt in range(attempts + 1):
        open_ = ~trail.converged[rows] & ~_out_of_reach(margins, indices, trail, rows)
        settled |= dict.fromkeys(rows[~open_ & ~trail.converged[rows]].tolist(), OUT_OF_REACH)
        rows, seen = rows[open_], seen[:, open_]
        if not len(rows) or attempt == attempts:
            break
        # The nearest scouts that tell something new come first.
        dull = ~np.isfinite(seen) | (seen == trail.first[rows])
        starts = scouts[np.argsort(dull, axis=0, kind="stable")[attempt * len(scouts) // 8]]
        if attempt == 0 and size <= 200 and not dear:
            for n, row in enumerate(rows):
                if trail.slope[row] > 0 and indices[row] not in margins.rough:
                    starts[n] = quasi_newton(margins, indices[row], trail.u[row], trail.slope[row])
        other = descend(margins, indices[rows], starts, rounds=50)
        other.converged &= ~(other.beta * np.sign(trail.first[rows]) < -1e-6)
        trail.replace(rows, other, other.converged | (trail.slope[rows] == 0))
    return settled


def _out_of_reach(margins: Margins, indices: Array, trail: Trail, rows: Array) -> Array:
    """Whether searches ran far out with no change of sign, and the corner that they made for has none."""
    u, sign = trail.u[rows], np.sign(trail.first[rows])
    with np.errstate(invalid="ignore"):  # NaN is not far
        far = ~trail.converged[rows] & ~trail.crossed[rows] & (dot(u, u) > 25)
        far &= sign * trail.beta[rows] > HORIZON
    ahead = np.flatnonzero(far & (dot(u, u) < HORIZON**2))
    if len(ahead):
        corner = HORIZON * np.sign(u[ahead])
        far[ahead] = margins.gradients(corner, indices[rows[ahead]]).values * sign[ahead] > 0
    result: Array = far
    return result


def _why(trail: Trail, row: int) -> str:
    value, slope = trail.value[row], trail.slope[row]
    if np.isnan(value):
        return "the limit state is undefined (NaN) wherever the search started"
    if slope == 0:
        return "the limit state has no usable gradient wherever the search started"
    if abs(value / slope) < 0.05:
        return "the search stalled on the surface g = 0, which has a corner, a jump or noise there"
    if not trail.crossed[row]:
        return f"the search stalled at g = {value:.3g} and never saw g change sign"
    return f"the search stalled at g = {value:.3g}, short of the surface g = 0"


def inverse_points(
    margins: Margins, which: Indices, betas: Sequence[float] | Array, start: Array | None = None
) -> list[InversePoint]:
    """Inverse FORM: `value` is >= 0 where, to first order, the limit state's index is at least its beta."""
    indices = np.asarray(which, int)
    if not len(indices):
        return []
    radii = np.broadcast_to(np.asarray(betas, float), indices.shape) * (margins.size > 0)
    heading = np.zeros((len(indices), margins.size)) if start is None else np.nan_to_num(start)
    cold = ~heading.any(axis=1)
    if cold.any() and margins.size:
        downhill = np.sign(radii[cold, None]) * probe(margins, heading[cold], indices[cold])[1]
        # The slight tilt keeps the search off an axis of symmetry, where it would stay on a saddle.
        heading[cold] = downhill + 1e-3 * directions(1, margins.size)
    lengths = np.maximum(np.sqrt(dot(heading, heading)), 1e-300)
    trail = circle(margins, indices, radii, heading * (np.abs(radii) / lengths)[:, None])
    points = []
    for row, index in enumerate(indices):
        value, slope = float(trail.value[row]), float(trail.slope[row])
        alpha = trail.alpha[row] if slope > 0 else np.eye(1, margins.size)[0]
        converged = bool(trail.converged[row]) or (slope == 0 and not np.isnan(value))
        reason = (
            None if converged else "the search stalled: the limit state has a corner, a jump or noise there"
        )
        if np.isnan(value):
            reason = "the limit state is undefined (NaN) where the search started"
        points.append(InversePoint(int(index), trail.u[row], value, alpha, slope, converged, reason))
    return points


def beta_gradients(margins: Margins, points: Sequence[DesignPoint]) -> Array:
    """d beta / d design = (dg / d design) / |grad g|: shape (points, design variables).

    A point with no finite beta has a row of zeros.
    """
    if not points:
        return np.zeros((0, 0))
    usable = np.array([np.isfinite(point.beta) and point.slope > 0 for point in points])
    u = np.where(usable[:, None], [point.u for point in points], 0.0)
    design = margins.gradients(u, [point.index for point in points], design=True).design
    if design is None:
        return np.zeros((len(points), 0))
    slopes = np.where(usable, [point.slope for point in points], 1.0)
    return np.where(usable[:, None], design / slopes[:, None], 0.0)
