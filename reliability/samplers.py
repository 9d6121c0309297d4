"""The simulation methods by name, with their sensitivities, and the verdict on their error."""

from collections.abc import Callable
from dataclasses import replace

from .estimate import Estimate, Settings
from .failure import Failure
from .importance import CHAIN_WORTH, around_points
from .inflation import explore_inflated
from .mixture import Density, Standard, normals, stream
from .model import Array
from .modes import Atlas
from .pathwise import pathwise
from .preparation import NEGLIGIBLE
from .sampling import allowance, plain
from .simulation import UNSEEN, Simulated, against, fresh, rare, simulation
from .subset import explore, repeat

MINOR = 0.01  # a member this much less likely than the likeliest event may be known roughly
USABLE = 0.025  # at this c.o.v. the 95 % interval is 5 % wide on each side
Sampler = Callable[[Failure, Atlas, Settings, int], Simulated]


def _covering(failure: Failure, pf: float, failed: Array, settings: Settings, worth: float) -> Density | None:
    if not settings.sensitivity or not len(failed):
        return None
    return Standard(failure.size) if pf > 0.1 else around_points(failed, worth=worth)


def _in_like_units(failure: Failure, settings: Settings, limit: int) -> tuple[Failure, int]:
    """The failure with its limit states scaled alike, and the points that are left."""
    rows = min(200, limit // 10) if len(failure.which) > 1 else 0
    if rows:
        failure = failure.scaled_by(failure.values(normals(stream(settings.seed, 0), rows, failure.size)))
    return failure, limit - rows


def _plain(latin: bool) -> Sampler:
    def run(failure: Failure, atlas: Atlas, settings: Settings, limit: int) -> Simulated:
        if settings.sensitivity:
            failure, limit = _in_like_units(failure, settings, limit)
        found, failed = plain(failure, fresh(settings, 1), limit, latin)
        return Simulated(found, failure, _covering(failure, found.pf, failed, settings, 1.0), found.pf)

    return run


def _subset(failure: Failure, atlas: Atlas, settings: Settings, limit: int) -> Simulated:
    if limit < 200:  # too few for levels
        return _plain(latin=False)(failure, atlas, settings, limit)
    failure, limit = _in_like_units(failure, settings, limit)
    tally = failure.margins.tally
    end = tally.calls + limit
    pilot = explore(failure, stream(settings.seed, 1), 10 * max(2, min(200, limit // 200)), limit // 2)
    others = []
    if settings.cov <= 0.05 and limit >= 200_000:  # then a run that reads no slope adds little to the cost
        others = [explore_inflated(failure, stream(settings.seed, 3), 1000, limit // 8)]
    found = repeat(failure, pilot, fresh(settings, 2), end - tally.calls)
    found = against(found, [(other.pf, other.error) for other in others])
    return Simulated(found, failure, _covering(failure, found.pf, pilot.u, settings, CHAIN_WORTH), found.pf)


def _importance(failure: Failure, atlas: Atlas, settings: Settings, limit: int) -> Simulated:
    before = failure.margins.tally.calls
    modes = atlas.modes(failure.which)
    limit = max(1, limit - (failure.margins.tally.calls - before))
    if failure.series and any(found and found[0].beta < 0 for found in modes):
        # The origin fails, so a design point marks the way out of failure, not into it.
        return simulation(failure, atlas, settings, limit)
    failure, limit = _in_like_units(failure, settings, limit)
    return rare(failure, atlas, settings, limit, checked=False)


SAMPLERS: dict[str, Sampler] = {
    "auto": simulation,
    "mc": _plain(latin=False),
    "lhs": _plain(latin=True),
    "importance": _importance,
    "subset": _subset,
}


def sampled(failure: Failure, atlas: Atlas, method: str, settings: Settings) -> Estimate:
    """The estimate of one of `SAMPLERS`, not yet `judged`."""
    tally, limit = failure.margins.tally, allowance(failure.margins, settings)
    end = tally.calls + limit
    run = SAMPLERS[method](failure, atlas, settings, max(1, limit - limit // 5 * settings.sensitivity))
    found = run.estimate
    if settings.sensitivity and found.sensitivity is None and (run.density is not None or not run.pf):
        density = run.density or Standard(failure.size)
        slopes = pathwise(
            run.failure, density, run.pf, fresh(settings, 9), max(limit // 5, end - tally.calls)
        )
        if slopes is not None:
            found = replace(found, sensitivity=-slopes if run.failure.flipped else slopes)
            if failure.margins.rough.intersection(failure.which):
                note = "it leaves out the movement of the limit state's jumps"
                found = replace(found, details={**found.details, "sensitivity_note": note})
    return found


def judged(found: Estimate, settings: Settings, dear: bool = False, negligible: float = 0.0) -> Estimate:
    """Say so if the error is larger than was asked. A dear model's figure stands up to a c.o.v. of 1/2."""
    high = found.bounds[1] if found.bounds else 1.0
    if high <= negligible or (found.pf == 0 and high < (UNSEEN if found.reason else NEGLIGIBLE)):
        return found
    if found.pf == 0:
        warning = f"no sample failed: the probability is below {high:.2g} with 95 % confidence"
        return replace(found, converged=False, warnings=(*found.warnings, warning))
    if found.cov is None or found.cov <= max(1.001 * settings.cov, USABLE):
        return found
    warning = f"the calls allowed gave a c.o.v. of {found.cov:.1%}, not the {settings.cov:.1%} that was asked"
    converged = found.converged and dear and found.cov <= 0.5
    return replace(found, converged=converged, warnings=(*found.warnings, warning))
