"""Systems that no mixture covers, such as k of n: MSR on the tangent planes, corrected by simulation.

With T the true event and L that of the planes, P(T) = P(L) P(T | L) / P(L | T). Subset simulation supplies
points of each. Its large error in the probabilities drops out, and both shares are near 1 if L is near T.
"""

from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from .callables import standard_variables
from .estimate import Estimate, Settings
from .failure import Failure
from .margins import Margins
from .mean_value import Planes
from .mixture import stream
from .modes import Atlas
from .sampling import interval
from .subset import Sighting, explore
from .system import linear_estimate

FEWEST_RUNS, ROWS = 8, 2000


def bridged(
    failure: Failure, atlas: Atlas, sightings: list[Sighting], settings: Settings, limit: int
) -> Estimate | None:
    """None unless the planes hold most of the failed points in `sightings`, and MSR converges."""
    margins, modes = failure.margins, atlas.modes(failure.which)
    if len(modes) < 2 or failure.flipped or any(len(found) > 1 for found in modes) or not sightings[0].pf:
        return None
    if margins.rough.intersection(failure.which):
        return None
    points = [
        found[0] if found else first for found, first in zip(modes, atlas.points(failure.which), strict=True)
    ]
    if not all(point.converged for point in points):
        return None
    rows, betas = {p.index: row for row, p in enumerate(points)}, np.array([p.beta for p in points])
    planes = Planes(margins.names, rows, betas, -np.array([p.alpha for p in points]), np.zeros(margins.size))
    linear = Failure(Margins(planes, standard_variables(margins.size)), failure.event)
    if any(np.mean(linear(s.u) <= 0) < 0.3 for s in sightings if len(s.u)):
        return None
    exact = linear_estimate("msr", margins, failure.event, settings, points, checked=False)
    cost = ROWS * (len(sightings[0].ladder) + 3)
    if not exact.converged or not exact.pf > 0 or limit < FEWEST_RUNS * cost:
        return None
    shares: list[tuple[float, float]] = []
    error = np.inf
    while (len(shares) < FEWEST_RUNS or error > settings.cov) and (len(shares) + 1) * cost <= limit:
        rng = stream(settings.seed, len(shares))
        in_true, in_linear = (explore(side, rng, ROWS, cost, 0.0).u for side in (failure, linear))
        if not len(in_true) or not len(in_linear):
            return None
        shares.append((float(np.mean(failure(in_linear) <= 0)), float(np.mean(linear(in_true) <= 0))))
        means = np.mean(shares, axis=0)
        if len(shares) >= FEWEST_RUNS:
            if means.min() < 0.1:
                return None
            # Runs that all agree still leave room for one point in a few thousand.
            error = float(np.sqrt((np.var(shares, axis=0, ddof=1) / means**2).sum() / len(shares) + 1e-6))
    ratio = float(means[0] / means[1])
    cov = float(np.hypot(error, (exact.details.get("integration_error") or 0.0) / 3))
    return replace(
        exact,
        pf=exact.pf * ratio,
        method="corrected-msr",
        cov=cov,
        bounds=interval(exact.pf * ratio, cov, float(stdtrit(len(shares) - 1, 0.975))),
        sensitivity=None if exact.sensitivity is None else exact.sensitivity * ratio,
        details={**exact.details, "msr_pf": exact.pf, "runs": len(shares)},
    )
