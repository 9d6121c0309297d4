"""The density of importance sampling: a mixture on the design points, which then adapts to the samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from .descent import HORIZON, dot
from .diagram import cut_sets
from .events import Not
from .failure import Failure
from .fitting import effective, fit, pooled, tempered
from .linear import NotApplicable
from .mixture import Gaussian, Mixture, blend, mixture
from .model import Array
from .modes import Atlas
from .subset import Sighting

MOST_CUT_SETS = 600
CHAIN_WORTH = 0.15  # of a state of a Markov chain, in independent points


@dataclass(frozen=True)
class Proposal:
    """A sampling density, with what a pilot sample said of it."""

    density: Mixture
    level: float  # ln pf
    variance: float  # of one sample, over pf^2
    worth: float  # the pilot's effective number of failed points


def around_design_points(failure: Failure, atlas: Atlas) -> Mixture | None:
    """Unit Gaussians on the design points of the event, in proportion to Phi(-|u|)."""
    points = [p for found in atlas.modes(failure.which) for p in found if abs(p.beta) < HORIZON]
    centres = [p.u for p in points]
    if points and not failure.series:
        beyond = np.array([p.u + np.copysign(0.02, p.beta) * p.alpha for p in points])
        centres = [u for u, fails in zip(centres, failure(beyond) <= 0, strict=True) if fails]
        centres += _corners(failure, atlas)
    if not centres:
        return None
    logs = log_ndtr(-np.linalg.norm(centres, axis=1))
    shares = np.exp(logs - logs.max())
    return mixture([Gaussian(u) for u in centres], np.where(shares > 1e-5, shares, 0))


def _corners(failure: Failure, atlas: Atlas) -> list[Array]:
    """The nearest point of each parallel system in the event, with tangent planes for its limit states."""
    try:
        sets = cut_sets(Not(failure.event) if failure.flipped else failure.event, MOST_CUT_SETS)
    except NotApplicable:  # the exploring runs must then do without
        return []
    nearest = {found[0].index: found[0] for found in atlas.modes(failure.which) if found}
    systems = [
        [(nearest[index], 1 if fails else -1) for index, fails in one if index in nearest]
        for one in sets
        if len(one) > 1
        and all(index in nearest or (atlas.origin[index] <= 0) == fails for index, fails in one)
    ]
    width = max(map(len, systems), default=0)
    alpha, beta = np.zeros((width, len(systems), failure.size)), np.zeros((width, len(systems)))
    for column, planes in enumerate(systems):
        for row, (point, sign) in enumerate(planes):
            alpha[row, column], beta[row, column] = sign * point.alpha, sign * point.beta
    # Hildreth's ascent on the multipliers, for all sets at once. A centre need not be exact.
    u, multipliers = np.zeros(alpha.shape[1:]), np.zeros(beta.shape)
    for _ in range(30):
        for row in range(width):
            change = np.maximum(beta[row] - dot(alpha[row], u), -multipliers[row])
            multipliers[row] += change
            u += change[:, None] * alpha[row]
    return list(u[(beta - dot(alpha, u) < 0.3).all(axis=0) & (dot(u, u) < HORIZON**2)])


def around_points(u: Array, log_weights: Array | None = None, worth: float = 1.0) -> Mixture:
    """A mixture for failed points. Wider Gaussians back the fitted ones, whose tails may be too light."""
    weights = np.ones(len(u)) if log_weights is None else tempered(log_weights, max(50, u.shape[1]))
    fitted = fit(u, weights, worth)
    halfway = tuple(
        Gaussian(
            p.mean,
            max(p.spread, p.spread**0.5),
            p.axes,
            None if p.along is None else np.maximum(p.along, p.along**0.5),
        )
        for p in fitted.parts
    )
    unit = tuple(Gaussian(part.mean) for part in fitted.parts)
    if all(part.axes is None and part.spread == 1 for part in fitted.parts):
        return fitted
    return blend((0.55, fitted), (0.3, Mixture(halfway, fitted.shares)), (0.15, Mixture(unit, fitted.shares)))


def around_sightings(sightings: Sequence[Sighting], known: Proposal | None = None) -> Mixture | None:
    """A mixture for the points of exploring runs, with extra parts for those that are poorly covered."""
    found = [s.u for s in sightings if len(s.u)]
    if not found:
        return None
    density = blend(*((1.0, around_points(u, worth=CHAIN_WORTH)) for u in found))
    u = np.concatenate(found)
    so_far = blend((1.0, density), (1.0, known.density if known else None))
    stragglers = fit(u, tempered(so_far.log_weights(u), 20), CHAIN_WORTH, shaped=False)
    # In many dimensions the families of the chains look like clusters, so one part ignores them.
    return blend((0.6, density), (0.2, stragglers), (0.2, pooled(u, 40)))


def adapt(
    failure: Failure, start: Mixture, rng: np.random.Generator, cov: float, rows: int, limit: int
) -> Proposal | None:
    """Refit the density to its own weighted failures (cross entropy) while that pays. None if none fail.

    A share always stays with `start`, so that no mode is lost, and with one wide Gaussian.
    """
    density, best, idle = start, None, 0
    for _ in range(min(10, max(1, limit // rows))):
        u, log_weights = density.draw(rng, rows)
        failed = failure(u) <= 0
        if not failed.any():
            break
        u, log_weights = u[failed], log_weights[failed]
        weights = np.exp(np.maximum(log_weights - log_weights.max(), -200))
        level, worth = float(log_weights.max() + np.log(weights.sum() / rows)), effective(weights)
        trial = Proposal(density, level, rows / worth - 1, worth)
        idle = idle + 1 if best is not None and worth < 1.3 * best.worth else 0
        # A pilot that finds more probability has found something that the earlier ones missed.
        if (
            best is None
            or worth > best.worth
            or level > best.level + 0.1 + 3 / np.sqrt(min(worth, best.worth))
        ):
            best = trial
        if (
            best.worth > 100 and (best.variance < 2 * rows * cov**2 or best.variance < 1.2 or idle)
        ) or idle > 3:
            break
        heavy = fit(u, tempered(2 * log_weights, 20), shaped=False)
        depth = float(ndtri_exp(min(level, -0.7)))
        wide = mixture([Gaussian(np.zeros(failure.size), np.sqrt(1 + depth**2 / failure.size))], [1])
        density = blend((0.75, around_points(u, log_weights)), (0.08, heavy), (0.14, start), (0.03, wide))
    return best


def samples_needed(proposal: Proposal, sightings: Sequence[Sighting], cov: float) -> tuple[float, float]:
    """The samples that reach `cov`, and the fewest that can be trusted, judged by others' failed points.

    Where the density is thin, weights are large and rarely drawn, so its own sample understates both pf
    and its error. The points of an independent run show how much probability lies at which weight. Enough
    samples must be drawn to meet the weights of all but a share of pf that is small against `cov`.
    """
    variance, least = proposal.variance, 0.0
    tolerance = float(np.clip(cov / 2, 0.005, 0.02))
    for sighting in sightings:
        if sighting.pf > 0:
            weights = np.sort(
                np.exp(np.minimum(proposal.density.log_weights(sighting.u) - proposal.level, 200))
            )
            ratio = np.exp(min(np.log(sighting.pf) - proposal.level, 200))
            spared = int(len(weights) * tolerance / max(ratio, 1e-9))
            if spared < len(weights):
                cap = weights[len(weights) - 1 - spared]
                least = max(least, 2 * cap / tolerance)
                variance = max(variance, min(1.0, ratio) * np.minimum(weights, cap).mean() - 1)
    if proposal.worth < 30:  # too few to know the variance
        variance *= 30 / proposal.worth
    return max(variance / max(cov, 1e-6) ** 2, least), least
