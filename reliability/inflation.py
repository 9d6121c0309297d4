"""A search for failure that reads no slope of the limit states, only whether points fail.

All deviations are inflated by a factor s until failure is common. Then s shrinks to 1 in steps: the points
u for which s u still fails seed Markov chains, as in subset simulation. A slope that points the wrong way,
a plateau or a jump cannot mislead it. The product of the surviving shares is pf if failure persists along
rays, and less than pf otherwise.
"""

from functools import partial

import numpy as np
from scipy.special import ndtri

from .failure import Failure
from .mixture import Gaussian, mixture, normals
from .model import Array
from .subset import Sighting, grow, pick

FACTORS = (1.5, 2.2, 3.3, 5.0, 8.0, 14.0)
STEPS = 5
MOST_WIDE = 12


def _inflated(failure: Failure, factor: float, u: Array) -> Array:
    return failure(factor * u)


def explore_inflated(
    failure: Failure, rng: np.random.Generator, rows: int, limit: int, rarest: float = 1e-40
) -> Sighting:
    """One run with `rows` points a level, which ends at `limit` points or at the probability `rarest`."""
    tally = failure.margins.tally
    end = tally.calls + limit
    nothing = Sighting(0.0, np.zeros((0, failure.size)), 1.0, np.inf)
    u, factor = nothing.u, 1.0
    for trial in FACTORS:
        if len(u) >= rows / 10 or tally.calls + rows > end:
            break
        drawn = normals(rng, rows, failure.size)
        failed = drawn[failure(trial * drawn) <= 0]
        if len(failed) > 1.5 * len(u):
            u, factor = failed, trial
    probability, stages, pace, widths = len(u) / rows, 1, 1.0, np.full(failure.size, 1.5)
    while len(u) and probability > rarest and tally.calls + 2 * rows <= end:
        seeds = u[pick(np.arange(len(u)), rows // STEPS, rng)]
        u, _, widths = grow(
            partial(_inflated, failure, factor), 0.0, seeds, np.zeros(len(seeds)), widths, rng, STEPS
        )
        while tally.calls + rows <= end:
            # For a plane at the distance b, ln pf falls by about b^2 + 1 for each unit of ln s.
            step = 1.5 * pace / (1 + ndtri(min(probability, 0.5)) ** 2)
            smaller = max(1.0, factor * np.exp(-step))
            kept = failure(smaller * u) <= 0
            share = float(kept.mean())
            pace *= float(np.clip(1.5 / -np.log(np.clip(share, 1e-3, 0.9)), 0.25, 2))
            if share > 0.05:
                u, factor, probability, stages = u[kept], smaller, probability * share, stages + 1
                break
            if pace < 1e-3:  # failure has an edge that the factor cannot pass
                return nothing
        if factor == 1:
            return Sighting(probability, u, 1.0, float(np.sqrt(20 * stages / rows)))
    return nothing


def explore_wide(failure: Failure, rng: np.random.Generator, rows: int) -> Sighting:
    """One sample of a wide density. It finds small islands of failure, which inflation steps over.

    Its weights are of use in few dimensions only.
    """
    if failure.size > MOST_WIDE:
        return Sighting(0.0, np.zeros((0, failure.size)), 1.0, np.inf)
    spreads = np.sqrt(1 + np.array([9, 20]) / failure.size)
    u, log_weights = mixture([Gaussian(np.zeros(failure.size), s) for s in spreads], [1, 1]).draw(rng, rows)
    failed = failure(u) <= 0
    u, weights = u[failed], np.exp(log_weights[failed])
    if not weights.sum():
        return Sighting(0.0, u[:0], 1.0, np.inf)
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(400) + 0.5) / 400 * weights.sum())
    return Sighting(
        float(weights.sum() / rows), u[chosen], 1.0, float(np.linalg.norm(weights / weights.sum()))
    )
