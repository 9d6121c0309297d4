"""Simulation of the targets: to steer a design, and once, with fresh numbers, to verify it."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from scipy.special import ndtri

from ..reliability.estimate import Estimate, Settings
from ..reliability.margins import Margins
from ..reliability.methods import simulate
from .design import Target
from .linearized import linear_estimates
from .outcome import Verdict

# A target is verified by a simulation with at most this c.o.v. that gives at most this multiple of it.
VERIFYING_COV = 0.02
ALLOWANCE = 1.05

# A design that was steered on target at STEERING_COV stands 4.4 standard errors of the two runs together
# inside the allowance. One steered at CHECK_COV stands 3.5, and fails its check once in 3600 times.
CHECK_COV = 0.01
STEERING_COV = 0.005

PILOT_COV = 0.1
PILOT_CALLS = 100_000

# Entropy that keeps the random streams apart.
STEERING, CHECKING = 1, 2


def upper_bound(estimate: Estimate) -> float:
    """The upper end of a simulation's 95 % interval."""
    if estimate.bounds is not None:
        return estimate.bounds[1]
    return math.inf if estimate.cov is None else estimate.pf * (1 + 1.96 * estimate.cov)


def verifies(estimate: Estimate, pf: float) -> bool:
    """Whether a simulation shows that the target `pf` is met."""
    if math.isnan(estimate.pf):
        return False
    precise = estimate.cov is not None and estimate.cov <= VERIFYING_COV
    return (precise and estimate.pf <= ALLOWANCE * pf) or upper_bound(estimate) < pf


def _simulated(margins: Margins, target: Target, settings: Settings, near: Collection[str]) -> Estimate:
    """A simulation to `settings.cov`, unless a short one shows that the target is met by far."""
    if target.name not in near and margins.budget is None and settings.cov < PILOT_COV:
        calls = min(PILOT_CALLS, settings.max_calls)
        short = replace(settings, seed=(*settings.seed, 1), cov=PILOT_COV, max_calls=calls)
        pilot = simulate(margins, target.event, short)
        if upper_bound(pilot) < target.pf / 10 and (pilot.converged or pilot.pf == 0):
            return pilot
    return simulate(margins, target.event, settings)


def simulate_targets(
    margins: Margins,
    targets: Sequence[Target],
    settings: Settings,
    stream: int = 0,
    cov: float = STEERING_COV,
    near: Collection[str] = (),
) -> dict[str, Estimate]:
    """Simulations to steer by. The same `stream` draws the same numbers, and never the check's.

    Targets that are known to be `near` their limit are spared the short run.
    """
    estimates = {}
    for number, target in enumerate(targets):
        own = replace(settings, seed=(*settings.seed, STEERING, stream, number), cov=cov)
        estimates[target.name] = _simulated(margins, target, own, near)
    return estimates


def check_targets(
    margins: Margins, targets: Sequence[Target], settings: Settings, near: Collection[str] = ()
) -> dict[str, Verdict]:
    """The final check. Its numbers are fresh only once: a design must not be adjusted to its result."""
    verdicts = {}
    for number, target in enumerate(targets):
        settings.progress(f"checking {target.name} by simulation")
        seed = (*settings.seed, CHECKING, number)
        fresh = replace(settings, seed=seed, cov=min(settings.cov, CHECK_COV), sensitivity=False)
        check = _simulated(margins, target, fresh, near)
        verdicts[target.name] = Verdict(check, verifies(check, target.pf))
    return verdicts


def aim(target: Target, estimate: Estimate) -> float:
    """The probability to which to steer `estimate`, so that the check does not fail by chance.

    It is the target's, unless the simulation fell short of its c.o.v., as on a dear model. The check
    will then fall short too, and the design must stand three standard errors inside what it accepts.
    """
    if estimate.cov is None or not estimate.cov > CHECK_COV:
        return target.pf
    cov = min(estimate.cov, 0.25)
    accepted = ALLOWANCE if cov <= 0.9 * VERIFYING_COV else 1 / (1 + 1.96 * cov)
    return target.pf * min(1.0, accepted * math.exp(-3 * math.sqrt(2) * cov))


def reserve(target: Target, estimate: Estimate) -> float:
    """How far above the target's beta `aim` lies."""
    return float(-ndtri(aim(target, estimate))) - target.beta


def true_offsets(
    margins: Margins,
    targets: Sequence[Target],
    settings: Settings,
    stream: int = 0,
    cov: float = STEERING_COV,
) -> dict[str, float]:
    """By target, the simulated beta less the linearized one; 0 where either is out of reach."""
    simulated = simulate_targets(margins, targets, settings, stream, cov)
    linear = linear_estimates(margins, targets)
    offsets = {}
    for target in targets:
        found = simulated[target.name]
        offset = found.beta - linear[target.name].beta
        relevant = math.isfinite(offset) and found.pf > target.pf / 10
        offsets[target.name] = offset - reserve(target, found) if relevant else 0.0
    return offsets


def verdict_warnings(targets: Sequence[Target], verdicts: Mapping[str, Verdict]) -> list[str]:
    """Why a target is not verified, and the c.o.v. reached where it is poor."""
    warnings = []
    for target in targets:
        verdict = verdicts[target.name]
        check = verdict.check
        poor = check.cov is None or not check.cov <= VERIFYING_COV
        reached = "no known c.o.v." if check.cov is None else f"a c.o.v. of {100 * check.cov:.2g} %"
        if math.isnan(check.pf):
            warnings.append(f"The target on {target.name} is not verified: its simulation failed.")
        elif not verdict.verified:
            doubt = ", which is too coarse to tell" if poor and check.pf <= ALLOWANCE * target.pf else ""
            warnings.append(
                f"The target on {target.name} is not verified: against {target.pf:.4g}, "
                f"simulation gives {check.pf:.4g} with {reached}{doubt}."
            )
        elif poor and check.pf > target.pf / 10:
            warnings.append(
                f"The check of {target.name} reached only {reached}; "
                "the target is verified by the 95 % upper bound."
            )
        if not verdict.verified or check.undefined > 0:
            warnings.extend(f"Check of {target.name}: {warning}" for warning in check.warnings)
    return warnings
