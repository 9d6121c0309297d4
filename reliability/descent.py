"""Local searches in standard normal space. Many run in lockstep, with one batch of gradients a round."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .margins import Margins
from .model import Array

ROUNDS = 100
HORIZON = 38.0  # Phi(-38) is the smallest probability that a float can hold
TILT = 0.02
EVERY = slice(None)  # while all searches go on, views are several times quicker than lists of rows
SHORTEST = 2.0**-14  # a line search gives up at this fraction of its step


@dataclass
class Trail:
    """Where each of k searches ended."""

    u: Array  # (k, n)
    value: Array  # g there
    alpha: Array  # (k, n): -grad g / |grad g|, or 0 where there is no gradient
    slope: Array  # |grad g|
    converged: Array
    first: Array  # g at the start
    crossed: Array  # whether g was seen with the other sign

    @property
    def beta(self) -> Array:
        """The signed distance from the origin to the tangent plane."""
        with np.errstate(all="ignore"):  # no slope, no plane
            beta: Array = dot(self.alpha, self.u) + self.value / self.slope
        return beta

    def replace(self, rows: Array, other: "Trail", chosen: Array) -> None:
        """Take the ends of the searches `chosen` of `other`, which were made for `rows`."""
        for name in ("u", "value", "alpha", "slope", "converged"):
            getattr(self, name)[rows[chosen]] = getattr(other, name)[chosen]
        self.crossed[rows] |= other.crossed | (np.sign(other.first) == -np.sign(self.first[rows]))


def dot(a: Array, b: Array) -> Array:
    """Row by row."""
    product: Array = np.vecdot(a, b)
    return product


@lru_cache(maxsize=16)
def directions(count: int, size: int, stream: int = 0) -> Array:
    """Fixed unit vectors with no symmetry that a limit state could share."""
    drawn = np.random.default_rng([size, stream]).standard_normal((count, size))
    unit: Array = drawn / np.sqrt(dot(drawn, drawn))[:, None]
    unit.flags.writeable = False
    return unit


def probe(margins: Margins, u: Array, which: Array) -> tuple[Array, Array, Array]:
    """g, alpha and |grad g| at each row. The slope is 0 where the gradient is of no use."""
    found = margins.gradients(u, which)
    with np.errstate(all="ignore"):  # what overflows or is undefined is marked as of no use
        largest = np.abs(found.inputs).max(axis=1, initial=0.0)
        scaled = found.inputs / largest[:, None]
        length = np.sqrt(dot(scaled, scaled))
        slope, alpha = largest * length, scaled / -length[:, None]
        useless = ~(np.isfinite(found.values / slope) & np.isfinite(slope))
    slope[useless], alpha[useless] = 0.0, 0.0
    return np.array(found.values, float), alpha, slope


def _begin(margins: Margins, which: Array, start: Array) -> Trail:
    value, alpha, slope = probe(margins, start, which)
    never = np.zeros(len(which), bool)
    return Trail(np.array(start, float), value, alpha, slope, never, value.copy(), never.copy())


def _tolerances(margins: Margins) -> tuple[float, float]:
    """Across and along the surface. Beta errs by the square of the second; dear models are noisy too."""
    return (1e-7, 1e-5) if margins.budget is None else (1e-3, 1e-2)


def descend(margins: Margins, which: Array, start: Array, rounds: int = ROUNDS, rough: bool = False) -> Trail:
    """Minimize |u| on g = 0 from each row of `start`; only to about 0.01 if `rough`.

    The step is Hasofer and Lind's, with its part along the surface scaled by the curvature that the last
    step met (Barzilai and Borwein). It is halved until |u|^2 / 2 + c |g| falls below its last two values.
    """
    trail = _begin(margins, which, start)
    across, along = (1e-3, 1e-2) if rough else _tolerances(margins)
    count = len(which)
    gain, fraction, beyond = np.ones(count), np.ones(count), np.zeros(count, int)
    last_square, last_value = np.zeros(count), np.zeros(count)
    rows: Array = np.flatnonzero(trail.slope > 0)
    for left in range(rounds, -1, -1):
        live: Array | slice = EVERY if len(rows) == count else rows
        u, value, alpha, slope = trail.u[live], trail.value[live], trail.alpha[live], trail.slope[live]
        gap, height, square = value / slope, dot(alpha, u), dot(u, u)
        tangent = u - height[:, None] * alpha
        aslant = np.sqrt(dot(tangent, tangent))
        off = aslant / np.maximum(1, np.abs(height))
        stuck = (fraction[live] < SHORTEST) | (left == 0)
        # Noise in g ends a search early, and near enough.
        done = (np.abs(gap) <= np.where(stuck, 1e-3, across)) & (off <= np.where(stuck, 1e-2, along))
        trail.converged[live] = done
        saturated = (np.abs(gap) > 1e6) & (square > 25) & ~trail.crossed[live]
        going = ~(done | stuck | saturated | (beyond[live] > 12))
        if not going.all():
            rows, u, value, alpha, slope, gap, height, square, tangent, aslant = (
                part[going] for part in (rows, u, value, alpha, slope, gap, height, square, tangent, aslant)
            )
            live = rows
        if not len(rows):
            break
        radius, distance = np.sqrt(square), np.abs(gap)
        reach = np.maximum(6.0, radius)
        share = reach / np.maximum(distance, reach)
        sideways = np.minimum(gain[live], reach / np.maximum(aslant, 1e-300))
        step = (fraction[live] * share)[:, None] * (gap[:, None] * alpha - sideways[:, None] * tangent)
        if left == rounds and margins.budget is None and not start.any():
            # A search on an axis of symmetry would stay on it, and could end at a saddle of |u|.
            aside = TILT * np.sqrt(u.shape[1]) * directions(1, u.shape[1])
            step += np.minimum(distance, 1)[:, None] * (aside - dot(aside, alpha)[:, None] * alpha)
        trial, stride = u + step, dot(step, step)
        new_value, new_alpha, new_slope = probe(margins, trial, which[live])
        with np.errstate(all="ignore"):  # an undefined or overflowing trial fails the comparisons
            weight = 2 * np.maximum(radius, np.abs(height + gap)) + 1
            merit = square / 2 + weight * distance
            allowed = np.maximum(merit, last_square[live] / 2 + weight * last_value[live] / slope)
            new_merit = dot(trial, trial) / 2 + weight * np.abs(new_value) / slope
            better = (new_merit < allowed - 1e-4 * stride) & (new_slope > 0)
            trail.crossed[live] |= new_value * np.sign(trail.first[live]) < 0
            # The Hessian of the Lagrangian along the step is I - beta * d(alpha)/du.
            moved = step - dot(step, new_alpha)[:, None] * new_alpha
            length = dot(moved, moved)
            bend = 1 - dot(new_alpha, trial) * dot(moved, new_alpha - alpha) / length
            trusted = length > 0.1 * stride
            new_gain = np.where(
                trusted, 1 / np.minimum(np.maximum(bend, 0.05), 1e4), np.minimum(gain[live], 1)
            )
        fraction[live] = np.where(better, np.minimum(1, 4 * fraction[live]), fraction[live] / 2)
        kept, better = (live, EVERY) if better.all() else (rows[better], better)
        last_square[kept], last_value[kept], gain[kept] = (
            square[better],
            np.abs(value[better]),
            new_gain[better],
        )
        trail.u[kept], trail.value[kept] = trial[better], new_value[better]
        trail.alpha[kept], trail.slope[kept] = new_alpha[better], new_slope[better]
        beyond[live] += square > HORIZON**2
    return trail


def quasi_newton(margins: Margins, index: int, start: Array, slope: float) -> Array:
    """A better start for `descend`, by SLSQP: its full Hessian follows a narrow valley without zigzag."""
    from scipy.optimize import minimize

    @lru_cache(maxsize=1)
    def at(key: bytes) -> tuple[float, Array]:
        found = margins.gradients(np.frombuffer(key)[None], [index])
        usable = np.isfinite(found.values[0]) and np.isfinite(found.inputs).all()
        return (found.values[0] / slope, found.inputs[0] / slope) if usable else (1e6, np.ones(len(start)))

    surface = {"type": "eq", "fun": lambda u: at(u.tobytes())[0], "jac": lambda u: at(u.tobytes())[1]}
    options = {"maxiter": 60, "ftol": 1e-12}
    found = minimize(
        lambda u: (u @ u / 2, u), start, method="SLSQP", jac=True, constraints=surface, options=options
    )
    return np.asarray(found.x if np.abs(found.x).max() < 1e3 else start)


def circle(margins: Margins, which: Array, betas: Array, start: Array) -> Trail:
    """Minimize g on the spheres |u| = beta, or maximize it where beta < 0, from points on them.

    The first step is the mean-value method's, u = beta alpha. Later ones follow the curvature met, and are
    halved until g improves, so the search cannot cycle on a concave limit state.
    """
    trail = _begin(margins, which, start)
    along = _tolerances(margins)[1]
    sign, radius = np.sign(betas), np.abs(betas)
    gain, fraction = np.full(len(which), np.nan), np.ones(len(which))
    trail.converged[:] = (radius == 0) & ~np.isnan(trail.value)
    rows: Array = np.flatnonzero((trail.slope > 0) & (radius > 0))
    for left in range(ROUNDS, -1, -1):
        v, downhill = trail.u[rows] / radius[rows, None], sign[rows, None] * trail.alpha[rows]
        facing = dot(v, downhill)
        tangent = downhill - facing[:, None] * v
        off = np.sqrt(dot(tangent, tangent))
        stuck = (fraction[rows] < SHORTEST) | (left == 0)
        trail.converged[rows] = off <= np.where(stuck, 1e-2, along)
        going = ~(trail.converged[rows] | stuck)
        rows = rows[going]
        v, facing, tangent, off = v[going], facing[going], tangent[going], off[going]
        if not len(rows):
            break
        length = np.where(np.isnan(gain[rows]), 1 / np.maximum(facing, 0.3), gain[rows])
        trial = v + (fraction[rows] * np.minimum(length, 3 / off))[:, None] * tangent
        trial /= np.sqrt(dot(trial, trial))[:, None]
        value, alpha, slope = probe(margins, radius[rows, None] * trial, which[rows])
        step = trial - v
        with np.errstate(all="ignore"):  # an undefined trial fails the comparison
            fall = sign[rows] * (trail.value[rows] - value) / (radius[rows] * trail.slope[rows])
            better = fall > 0.1 * dot(step, tangent) - 1e-13
            downhill = sign[rows, None] * alpha
            new_tangent = downhill - dot(trial, downhill)[:, None] * trial
            bend = dot(step, tangent * (trail.slope[rows] / slope)[:, None] - new_tangent) / dot(step, step)
            new_gain = 1 / np.clip(bend, 0.05, 1e4)
        fraction[rows] = np.where(better, 1.0, fraction[rows] / 2)
        kept = rows[better]
        trail.u[kept], trail.value[kept] = radius[kept, None] * trial[better], value[better]
        trail.alpha[kept], trail.slope[kept], gain[kept] = alpha[better], slope[better], new_gain[better]
    return trail
