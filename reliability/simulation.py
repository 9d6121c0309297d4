"""The simulation that needs no settings: it explores, picks a sampler, and checks one against the other."""

from dataclasses import dataclass, replace

import numpy as np

from .bridge import bridged
from .estimate import Estimate, Settings
from .failure import Failure
from .importance import Proposal, around_sightings
from .mixture import Density, Standard, normals, stream
from .modes import Atlas
from .preparation import Prepared, prepare, remote, tuned, widened
from .sampling import conclude, sample, sums_of
from .subset import Sighting, repeat

CONTENT = 0.015  # the c.o.v. that will do once `WORK` numbers have been drawn and computed
WORK = 300_000_000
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

    Unless `checked`, it is importance sampling in any case.
    """
    tally = failure.margins.tally
    end = tally.calls + limit
    failure = measured(failure, atlas)
    ready = prepare(failure, atlas, stream(settings.seed, 1), settings, end, checked)
    proposal, sightings, left = ready.proposal, ready.sightings, max(1, end - tally.calls)
    if proposal is None and not any(s.pf for s in sightings):
        return Simulated(_nothing(failure, atlas, sightings, settings, left), failure, None, 0.0)
    density: Density | None = proposal.density if proposal else around_sightings(sightings)
    others = [(s.pf, s.error) for s in sightings[1:] if s.pf]
    # The pilot was the best of several, and its weights are skewed, so its error counts double.
    others += [(float(np.exp(proposal.level)), 2 / np.sqrt(proposal.worth))] if proposal else []
    rough = max([s.pf for s in sightings[:1]] + [pf for pf, _ in others])
    # What each method would cost, in calls.
    per_variance = 1 / max(settings.cov, 1e-6) ** 2
    chained = bool(sightings and sightings[0].pf)
    by_chains = 30 * (len(sightings[0].ladder) + 1) ** 2 * per_variance if chained else np.inf
    by_chance = per_variance / max(rough, 1e-200)
    by_weights = np.inf if chained and ready.least > left else ready.needed
    found = None
    if checked and min(by_weights, by_chance) > 100 * per_variance:
        found = bridged(failure, atlas, sightings, fresh(settings, 2), min(left, _content(failure)[0]))
        reason = "no mixture covered the failure domain well, so MSR was corrected by simulation"
        left = max(1, end - tally.calls)
    if found is None and proposal is not None and (not checked or by_weights <= min(by_chains, by_chance)):
        found, density, rows = _weighted(failure, atlas, ready, proposal, settings, end)
        reason = "failure is rare, so a mixture on the design points and failed samples was sampled"
        if ready.least > 2 * rows:
            found = _doubted(found, rough, "the sampling density misses failures that another run found")
    elif found is None and by_chance <= by_chains:
        sums = sample(failure, Standard(failure.size), fresh(settings, 4), left, content=_content(failure))
        found = conclude(failure, sums, "mc")
        reason = "no mixture covered the failure domain well, so plain Monte Carlo was cheapest"
    else:
        if found is None:
            found = repeat(failure, sightings[0], fresh(settings, 5), left, _content(failure))
            reason = "no mixture covered the failure domain well, so subset simulation was repeated"
        found = against(found, others)
    if checked:
        figures = dict(zip(("subset", "inflated"), (s.pf for s in sightings), strict=False))
        details = {**found.details, "cross_checks": figures}
        found = replace(found, reason=f"{reason}; {_cross_check(sightings)}", details=details)
    return Simulated(found, failure, density, found.pf)


def against(found: Estimate, others: list[tuple[float, float]]) -> Estimate:
    """Subset simulation's figure, doubted if another run's (pf, deviation of ln pf) is clearly higher."""
    ceiling = (found.bounds or (0, 1))[1]
    higher = [pf for pf, error in others if pf > ceiling * np.exp(min(3 * error, 50))]
    cause = "an independent run found more probability than subset simulation did"
    return _doubted(found, max(higher), cause) if higher else found


def _doubted(found: Estimate, rough: float, cause: str) -> Estimate:
    bounds = (found.bounds or (0, 1))[0], min(1.0, 3 * max(rough, found.pf))
    warning = f"{cause}: the probability may be as high as {bounds[1]:.2g}"
    return replace(found, converged=False, bounds=bounds, warnings=(warning,))


def _content(failure: Failure) -> tuple[int, float]:
    return WORK // (failure.size + len(failure.which)), CONTENT


def _weighted(
    failure: Failure, atlas: Atlas, ready: Prepared, proposal: Proposal, settings: Settings, end: int
) -> tuple[Estimate, Density, int]:
    """Importance sampling, its density and its size. It starts anew if it meets unforeseen weights."""
    tally, rng = failure.margins.tally, stream(settings.seed, 2)
    needed = max(ready.needed, proposal.variance / max(settings.cov, 1e-6) ** 2, 2000)
    for attempt in range(3):
        left = max(1, end - tally.calls)
        limit = left if attempt == 2 or 16 * needed > left else int(6 * needed)
        sums = sample(
            failure,
            proposal.density,
            fresh(settings, 3, attempt),
            limit,
            least=int(min(max(ready.least, 2000), limit)),
            level=proposal.level,
            content=_content(failure),
        )
        found = conclude(failure, sums, "importance", proposal.level)
        if limit == left or sums.rows < limit or not found.pf:
            break
        heavy = rng.choice(
            sums.failed, len(sums.failed), p=sums.heaviest**2 / (sums.heaviest @ sums.heaviest)
        )
        start = widened(failure, atlas, [Sighting(found.pf, heavy, 1.0, sums.cov)], proposal, rng, end)
        proposal = tuned(failure, start, rng, settings.cov, end) or proposal
        needed *= 3
    return found, proposal.density, sums.rows


def _nothing(
    failure: Failure, atlas: Atlas, sightings: list[Sighting], settings: Settings, left: int
) -> Estimate:
    """No run has met the event."""
    searched = "subset simulation and sampling with deviations inflated up to 14 times met no failure"
    if remote(failure, atlas):
        point = atlas.points(failure.which[:1])[0]
        why = point.reason if point.reason and len(failure.which) == 1 else "no limit state can change sign"
        return Estimate(0.0, "subset", bounds=(0.0, 0.0), reason=f"{why}, and {searched}")
    if sightings[0].ceiling < UNSEEN:
        return Estimate(0.0, "subset", bounds=(0.0, sightings[0].ceiling), reason=searched)
    limit = min(left, WORK // 20 // (failure.size + len(failure.which)))
    found = conclude(failure, sample(failure, Standard(failure.size), fresh(settings, 6), limit), "mc")
    return replace(found, reason=f"{searched}, so plain Monte Carlo was left")


def _cross_check(sightings: list[Sighting]) -> str:
    subset, inflated = (f"{s.pf:.2g}" if s.pf else "no failure in its range" for s in sightings[:2])
    return (
        f"cross-checked by the failed points of subset simulation ({subset}), which needs no design point, "
        f"and of sampling with inflated deviations ({inflated}), which reads no slope"
    )
