"""A sampling density that is widened until exploring runs, which it has not seen, find nothing it misses."""

from dataclasses import dataclass

import numpy as np

from .descent import HORIZON
from .estimate import Settings
from .failure import Failure
from .importance import Proposal, adapt, around_design_points, around_sightings, samples_needed
from .inflation import explore_inflated, explore_wide
from .mixture import Mixture, blend
from .modes import Atlas
from .subset import Sighting, explore

NEGLIGIBLE = 1e-12
ATTEMPTS = 4


@dataclass(frozen=True)
class Prepared:
    proposal: Proposal | None
    sightings: list[Sighting]  # of subset simulation, of shrinking inflation, and of one wide sample
    needed: float = 0.0  # samples, to reach the c.o.v.
    least: float = 0.0  # samples, before their own c.o.v. can be believed


def tuned(
    failure: Failure, start: Mixture, rng: np.random.Generator, cov: float, end: int
) -> Proposal | None:
    """`start` adapted, with a small share of the calls that are left until the count `end`."""
    share = (end - failure.margins.tally.calls) // 6
    rows = int(min(np.clip(20 * failure.size, 2000, 8000), max(share // 2, 20)))
    return adapt(failure, start, rng, cov, rows, share)


def prepare(
    failure: Failure, atlas: Atlas, rng: np.random.Generator, settings: Settings, end: int, checked: bool
) -> Prepared:
    """Unless `checked`, the design points of a series system are taken to be all."""
    tally, cov = failure.margins.tally, settings.cov
    points = around_design_points(failure, atlas)
    proposal = None if points is None else tuned(failure, points, rng, cov, end)
    if proposal is not None and not checked and failure.series:
        return Prepared(proposal, [])
    needed, least = np.inf, 0.0
    for attempt in range(1, ATTEMPTS + 1):
        settings.progress("exploring the failure domain")
        pf = float(np.exp(proposal.level)) if proposal else 0.0
        far = pf < NEGLIGIBLE if proposal else remote(failure, atlas)
        rarest = max(1e-3 * pf, 1e-22) if proposal or far else 1e-40
        share = (end - tally.calls) // 6
        rows = 10 * int(np.clip(share // 80, 5, (60 if far else 200) * 1.5 ** (attempt - 1)))
        sightings = [
            explore(failure, rng, rows, share, rarest),
            explore_inflated(failure, rng, rows // 2, share, rarest),
            explore_wide(failure, rng, 3 * rows),
        ]
        if proposal is not None:
            needed, least = samples_needed(proposal, sightings, cov)
        enough = needed < max(20 / max(cov, 1e-6) ** 2, 30_000)
        last = attempt == ATTEMPTS or end - tally.calls < 20 * rows
        if enough or last or not any(s.pf for s in sightings):
            break
        proposal = (
            tuned(failure, widened(failure, atlas, sightings, proposal, rng, end), rng, cov, end) or proposal
        )
    return Prepared(proposal, sightings, needed, least)


def widened(
    failure: Failure,
    atlas: Atlas,
    sightings: list[Sighting],
    proposal: Proposal | None,
    rng: np.random.Generator,
    end: int,
) -> Mixture:
    """A density that also covers these failed points, and the design points to which they lead."""
    u = np.concatenate([s.u for s in sightings])
    level = np.log(50 * max(s.pf for s in sightings))
    missed = u if proposal is None else u[proposal.density.log_weights(u) > proposal.level + np.log(50)]
    left = end - failure.margins.tally.calls
    cheap = (
        left > 100_000 and failure.margins.budget is None and failure.margins.rough.isdisjoint(failure.which)
    )
    count = 100 if proposal is not None and cheap else int(np.clip(left // 1000, 0, 12))
    starts = missed[rng.permutation(len(missed))[:count]]
    if len(starts):
        which = failure.which[failure.deciding(failure.values(starts))[0]]
        atlas.search(which, starts)
        for index, modes in zip(np.unique(which), atlas.modes(np.unique(which)), strict=True):
            if len(modes) > 5 and failure.series and cheap:
                atlas.harvest(int(index), rng)
    points = around_design_points(failure, atlas)
    explained = 0.0 if points is None else float(np.mean(points.log_weights(u) < level))
    return blend(
        (0.1 + 8 * explained**8, points),
        (1.0, around_sightings(sightings, proposal)),
        (0.5, proposal.density if proposal and len(proposal.density.parts) < 100 else None),
    )


def remote(failure: Failure, atlas: Atlas) -> bool:
    """Whether FORM finds every limit state constant, out of reach, or beyond the range of floats."""
    if failure.margins.rough.intersection(failure.which) or atlas.doubtful.intersection(failure.which):
        return False
    return all(point.converged and abs(point.beta) > HORIZON for point in atlas.points(failure.which))
