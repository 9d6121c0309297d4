"""The simulation that needs no settings: it explores, picks a sampler, and checks one against the other."""

from dataclasses import dataclass, replace

import numpy as np

from .descent import HORIZON
from .estimate import Estimate, Settings
from .failure import Failure
from .importance import Proposal, adapt, around_design_points, around_sightings, samples_needed
from .inflation import explore_inflated
from .mixture import Density, Mixture, Standard, blend, normals, stream
from .modes import Atlas
from .sampling import conclude, sample, sums_of
from .subset import Sighting, explore, repeat

CONTENT = 0.015  # the c.o.v. that will do once `WORK` numbers have been drawn and computed
WORK = 300_000_000
NEGLIGIBLE = 1e-12
UNSEEN = 1e-7  # if exploring gets this far and meets no failure, pf is given as 0 with that bound


@dataclass(frozen=True)
class Simulated:
    """An estimate, with a density that covers the surface of `failure`, whose probability is `pf`."""

    estimate: Estimate
    failure: Failure
    density: Density | None
    pf: float


def fresh(settings: Settings, *key: int) -> Settings:
    """The same settings with other random numbers."""
    return replace(settings, seed=(*settings.seed, *key))


def simulation(failure: Failure, atlas: Atlas, settings: Settings, limit: int) -> Simulated:
    """The probability of any event, in at most `limit` points beside those of the design points."""
    rows = int(np.clip(limit // 20, 1, 2000))
    u = normals(stream(settings.seed, 0), rows, failure.size)
    g = failure.values(u)
    failure = failure.scaled_by(g)
    pilot = sums_of(failure, u, g)
    p, limit = pilot.hits / rows, limit - rows
    if p < 0.1 and (pilot.hits < 10 or 1 / p > 60_000 * settings.cov**2) and rows >= 50:
        return rare(failure, atlas, settings, limit)
    certain = p > 0.99 and rows >= 50
    least = 10_000 if certain else int(min(300 / max(1 - p, 0.01), 1 / max(settings.cov, 1e-3) ** 2))
    sums = sample(failure, Standard(failure.size), fresh(settings, 1), limit // (1 + certain), least=least)
    found = conclude(failure, sums, "mc")
    if not certain:
        reason = "failure is common, so plain Monte Carlo is cheap, and it has no blind spot"
        return Simulated(replace(found, reason=reason), failure, Standard(failure.size), found.pf)
    survival = rare(replace(failure, flipped=True), atlas, fresh(settings, 2), limit - sums.rows)
    other = survival.estimate
    low, high = other.bounds or (0.0, 1.0)
    found = replace(
        found,
        pf=1 - other.pf,
        method=other.method,
        cov=None if other.cov is None else other.cov * other.pf / (1 - other.pf),
        bounds=(1 - high, 1 - low),
        reason=f"failure is almost certain, so survival was estimated: {other.reason}",
        details={**other.details, "survival": other.pf},
    )
    return replace(survival, estimate=found)


def measured(failure: Failure, atlas: Atlas) -> Failure:
    """With each limit state that has a design point in units of distance: it is beta at the origin."""
    scales = np.array(np.broadcast_to(failure.scales, failure.which.shape))
    for column, modes in enumerate(atlas.modes(failure.which)):
        if modes and abs(modes[0].beta) > 0.5 and 0 < abs(atlas.origin[modes[0].index]) < np.inf:
            scales[column] = abs(atlas.origin[modes[0].index] / modes[0].beta)
    return replace(failure, scales=scales)


def rare(failure: Failure, atlas: Atlas, settings: Settings, limit: int, checked: bool = True) -> Simulated:
    """Importance sampling if its density is shown to cover the failures; otherwise a slower, safer method.

    Unless `checked`, it is importance sampling in any case, and a series system's design points are trusted.
    """
    tally = failure.margins.tally
    end = tally.calls + limit
    failure = measured(failure, atlas)
    proposal, sightings, needed, least = _prepare(failure, atlas, settings, end, checked)
    left = max(1, end - tally.calls)
    seen = [s for s in sightings if s.pf > 0]
    if proposal is None and not seen:
        return Simulated(_nothing(failure, atlas, sightings, settings, left), failure, None, 0.0)
    density = proposal.density if proposal else around_sightings(seen)
    rough = max([s.pf for s in seen] + [np.exp(proposal.level) if proposal else 0.0])
    content = (WORK // (failure.size + len(failure.which)), CONTENT)
    per_variance = 1 / max(settings.cov, 1e-6) ** 2
    by_chains = (
        30 * (len(sightings[0].ladder) + 1) ** 2 * per_variance if sightings and sightings[0].pf else np.inf
    )
    by_chance = per_variance / max(rough, 1e-200)
    if proposal is not None and (
        not checked or (needed <= min(by_chains, by_chance) and (least <= left or by_chains == np.inf))
    ):
        least_rows = int(min(max(least, 2000), left))
        sums = sample(
            failure,
            proposal.density,
            fresh(settings, 3),
            left,
            least=least_rows,
            level=proposal.level,
            content=content,
        )
        found = conclude(failure, sums, "importance", proposal.level)
        reason = "failure is rare, so a mixture on the design points and failed samples was sampled"
        doubt = (
            "the sampling density misses failures that another run found" if least > 2 * sums.rows else None
        )
    elif by_chance <= by_chains:
        sums = sample(failure, Standard(failure.size), fresh(settings, 4), left, content=content)
        found, doubt = conclude(failure, sums, "mc"), None
        reason = "no mixture covered the failure domain well, so plain Monte Carlo was cheapest"
    else:
        found = repeat(failure, sightings[0], fresh(settings, 5), left, content)
        reason = "no mixture covered the failure domain well, so subset simulation was repeated"
        others = [(s.pf, s.error) for s in sightings[1:]]
        others += [(np.exp(proposal.level), 1 / np.sqrt(proposal.worth))] if proposal else []
        ceiling = (found.bounds or (0, 1))[1]
        missed = any(pf > ceiling * np.exp(3 * error) for pf, error in others if pf > 0)
        doubt = "an independent run found more probability than subset simulation did" if missed else None
    if checked:
        found = replace(
            found,
            reason=f"{reason}; {_cross_check(sightings)}",
            details={**found.details, **_figures(sightings)},
        )
    if doubt:
        bounds = ((found.bounds or (0, 1))[0], min(1.0, 3 * max(rough, found.pf)))
        warning = f"{doubt}: the probability may be as high as {bounds[1]:.2g}"
        found = replace(found, converged=False, bounds=bounds, warnings=(warning,))
    return Simulated(found, failure, density, found.pf)


def _prepare(
    failure: Failure, atlas: Atlas, settings: Settings, end: int, checked: bool
) -> tuple[Proposal | None, list[Sighting], float, float]:
    """Widen the density until exploring runs that it has not seen find nothing that it misses.

    Returns it, the last such runs, and the samples that it needs in all and at least.
    """
    tally, cov = failure.margins.tally, settings.cov
    rng = stream(settings.seed, 1)

    def tuned(start: Mixture | None) -> Proposal | None:
        share = (end - tally.calls) // 6
        rows = int(min(np.clip(20 * failure.size, 2000, 8000), max(share // 2, 20)))
        return None if start is None else adapt(failure, start, rng, cov, rows, share)

    proposal = tuned(around_design_points(failure, atlas))
    if proposal is not None and not checked and failure.series:
        return proposal, [], 0.0, 0.0
    needed, least = np.inf, 0.0
    for attempt in range(4):
        settings.progress("exploring the failure domain")
        pf = np.exp(proposal.level) if proposal else 0.0
        remote = pf < NEGLIGIBLE if proposal else _remote(failure, atlas)
        rarest = max(1e-3 * pf, 1e-22) if proposal or remote else 1e-40
        share = (end - tally.calls) // 6
        rows = 10 * int(np.clip(share // 80, 5, (60 if remote else 200) * 1.5**attempt))
        sightings = [
            explore(failure, rng, rows, share, rarest),
            explore_inflated(failure, rng, rows // 2, share, rarest),
        ]
        if proposal is not None:
            needed, least = samples_needed(proposal, sightings, cov)
        enough = needed < max(20 / max(cov, 1e-6) ** 2, 30_000)
        if enough or attempt == 3 or not any(s.pf for s in sightings):
            break
        _follow(failure, atlas, sightings, proposal, rng)
        points, explained = around_design_points(failure, atlas), 0.0
        if points is not None:
            level = np.log(50 * max(pf, *(s.pf for s in sightings)))
            explained = float(np.mean(points.log_weights(np.concatenate([s.u for s in sightings])) < level))
        start = blend(
            (0.1 + 8 * explained**8, points),
            (1.0, around_sightings(sightings, proposal)),
            (0.5, proposal.density if proposal and len(proposal.density.parts) < 100 else None),
        )
        proposal = tuned(start) or proposal
    return proposal, sightings, needed, least


def _follow(
    failure: Failure,
    atlas: Atlas,
    sightings: list[Sighting],
    proposal: Proposal | None,
    rng: np.random.Generator,
) -> None:
    """Search for design points from the failed points that the density covers poorly."""
    u = np.concatenate([s.u for s in sightings])
    if proposal is not None:
        u = u[proposal.density.log_weights(u) > proposal.level + np.log(50)]
    count = 100 if proposal is not None and not failure.margins.rough.intersection(failure.which) else 12
    u = u[rng.permutation(len(u))[:count]]
    if len(u):
        which = failure.which[failure.deciding(failure.values(u))[0]]
        atlas.search(which, u)
        for index, modes in zip(np.unique(which), atlas.modes(np.unique(which)), strict=True):
            if len(modes) > 5 and failure.series:
                atlas.harvest(int(index), rng)


def _remote(failure: Failure, atlas: Atlas) -> bool:
    """Whether FORM finds every limit state constant, out of reach, or beyond the range of floats."""
    if failure.margins.rough.intersection(failure.which) or atlas.doubtful.intersection(failure.which):
        return False
    return all(point.converged and abs(point.beta) > HORIZON for point in atlas.points(failure.which))


def _nothing(
    failure: Failure, atlas: Atlas, sightings: list[Sighting], settings: Settings, left: int
) -> Estimate:
    """No run has met the event."""
    searched = "subset simulation and sampling with deviations inflated up to 14 times met no failure"
    if _remote(failure, atlas):
        point = atlas.points(failure.which[:1])[0]
        why = point.reason if point.reason and len(failure.which) == 1 else "no limit state can change sign"
        return Estimate(0.0, "subset", bounds=(0.0, 0.0), reason=f"{why}, and {searched}")
    if sightings[0].ceiling < UNSEEN:
        return Estimate(0.0, "subset", bounds=(0.0, sightings[0].ceiling), reason=searched)
    limit = min(left, WORK // 20 // (failure.size + len(failure.which)))
    found = conclude(failure, sample(failure, Standard(failure.size), fresh(settings, 6), limit), "mc")
    return replace(found, reason=f"{searched}, so plain Monte Carlo was left")


def _figures(sightings: list[Sighting]) -> dict[str, dict[str, float]]:
    return {"cross_checks": {"subset": sightings[0].pf, "inflated": sightings[1].pf}}


def _cross_check(sightings: list[Sighting]) -> str:
    subset, inflated = (f"{s.pf:.2g}" if s.pf else "no failure in its range" for s in sightings)
    return (
        f"cross-checked by the failed points of subset simulation ({subset}), which needs no design point, "
        f"and of sampling with inflated deviations ({inflated}), which reads no slope"
    )
