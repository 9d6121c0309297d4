"""Dear models: the probability of a cheap surrogate, corrected by a few samples of the true limit states."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .callables import standard_variables
from .descent import descend, dot
from .description import with_design_points
from .estimate import Estimate, Settings
from .events import Component, Event, components
from .failure import Failure
from .fitting import fit
from .learning import Learner
from .margins import Margins
from .mean_value import Planes
from .mixture import Standard, stream
from .model import Array
from .modes import Atlas
from .pathwise import surface
from .rationing import Rationed
from .samplers import MINOR, judged
from .sampling import allowance, interval, plain
from .simulation import Simulated, fresh, simulation

MOST_VARIABLES, MOST_MODELS = 15, 12  # beyond these, tangent planes serve better than Kriging
GRADIENTS = 4  # that a sensitivity may take


def by_surrogate(
    margins: Margins, events: Mapping[str, Event], method: str, settings: Settings
) -> dict[str, Estimate]:
    """`kriging` trusts its models. `auto` and `importance` correct theirs, and so are unbiased.

    Systems come first. Their parts then use the same surrogates, and share one further budget.
    """
    members = {name: set(components(event)) for name, event in events.items()}
    which = sorted(set().union(*members.values()))
    learner, planes = Learner(margins, which), None
    found: dict[str, Estimate] = {}
    limit, price = allowance(margins, settings), margins.size + 1
    small = margins.size <= MOST_VARIABLES and len(which) <= MOST_MODELS
    affordable = 0.6 * limit >= price * (1 + 2 * len(which))
    for name in sorted(events, key=lambda name: -len(members[name])):
        failure, before = Failure(margins, events[name]), margins.tally.calls
        part = any(members[name] < members[other] for other in found)
        left = limit // len(events) if part else limit
        reserve = min(left // 5, GRADIENTS * price) * settings.sensitivity
        left -= reserve
        if method == "kriging" or (small and (method == "auto" or not affordable) and limit > 3 * price):
            trusted = method == "kriging" or part
            doubt = learner.learn(failure, settings, left if trusted else left // 2)
            run, source = (
                _on(learner.surrogate(), failure.event, settings),
                f"Kriging on {len(learner.u)} points",
            )
            result, left = (
                _of_kriging(run, learner, doubt, settings),
                0 if trusted else left - (margins.tally.calls - before),
            )
        elif affordable:
            ration = Rationed(margins, int(0.6 * left))
            planes = planes or _planes(ration.as_margins(), which)
            run, source = _on(planes, failure.event, settings), "FORM's tangent planes"
            result = replace(run.estimate, method="form", cov=None, bounds=None, reason="calls are dear")
            left -= int(0.6 * left) - ration.left
        else:
            result = replace(
                plain(failure, settings, max(left, 1))[0], reason="the budget is too small for FORM"
            )
            found[name] = replace(judged(result, settings, dear=True), calls=margins.tally.calls - before)
            continue
        if left >= (10 if part else 1):
            result = _corrected(failure, run, result, fresh(settings, 12), left)
            reason = f"calls are dear, so {source} guided importance sampling of the true limit states"
            result = replace(result, reason=f"{reason}, which measured and removed that surrogate's error")
        if settings.sensitivity:
            result = replace(result, sensitivity=_sensitivity(margins, run, result.pf, settings, reserve))
        systems = [found[other].pf for other in found if members[name] < members[other]]
        result = judged(result, settings, method != "kriging", MINOR * max(systems, default=0.0))
        found[name] = replace(result, calls=margins.tally.calls - before)
        if isinstance(failure.event, Component):
            found = with_design_points(
                margins, found, {name: Atlas(run.failure.margins).modes(failure.which)[0]}
            )
    return found


def _on(surrogate: Margins, event: Event, settings: Settings) -> Simulated:
    quiet = Settings(seed=settings.seed, cov=max(settings.cov / 3, 0.004))
    return simulation(Failure(surrogate, event), Atlas(surrogate), quiet, 400_000)


def _planes(margins: Margins, which: list[int]) -> Margins:
    """The tangent planes at the ends of FORM's searches: in u or in x, whichever foretell g at the origin.

    Any plane will do, as its error is then measured.
    """
    variables, origin = margins.variables, np.zeros(margins.size)
    trail = descend(margins, np.array(which), np.zeros((len(which), margins.size)), rough=True)
    slopes, values = -trail.alpha * trail.slope[:, None], np.nan_to_num(trail.value, nan=-1.0)
    rows = {index: row for row, index in enumerate(which)}
    in_u = Planes(margins.names, rows, values - dot(slopes, trail.u), slopes, origin)
    spreads, centre = variables.spreads(trail.u), variables.to_x(origin[None])[0]
    slopes = variables.unmixed(slopes) / np.where(spreads > 0, spreads, np.inf)
    in_x = Planes(margins.names, rows, values - dot(slopes, variables.to_x(trail.u) - centre), slopes, centre)
    errors = [
        np.nansum(np.abs(p.levels - trail.first) / np.where(trail.slope > 0, trail.slope, 1))
        for p in (in_u, in_x)
    ]
    return (
        Margins(in_x, variables) if errors[1] < errors[0] else Margins(in_u, standard_variables(margins.size))
    )


def _of_kriging(run: Simulated, learner: Learner, doubt: float, settings: Settings) -> Estimate:
    """The models' figure. Its error is the sampling's and, as four deviations, the probability in doubt."""
    found = replace(
        run.estimate, method="kriging", reason=None, details={"points": len(learner.u), "in_doubt": doubt}
    )
    if found.pf == 0:
        if doubt > 0:
            warning = "the Kriging models show no failure, but are too uncertain to rule it out"
            return replace(found, converged=False, bounds=(0.0, 1.0), warnings=(warning,))
        return replace(found, reason="the Kriging models rule out failure")
    cov = float(np.hypot(found.cov or 0.0, min(doubt / 4, 3.0)))
    undefined = 0.0
    if run.density is not None and np.isnan(learner.g).any():
        u, log_weights = run.density.draw(stream(settings.seed, 13), 4000)
        inside = (run.failure(u) <= 0) & learner.near_undefined(u, run.failure.which)
        undefined = float(np.mean(inside * (1.0 if log_weights is None else np.exp(log_weights))))
    return replace(found, cov=cov, bounds=interval(found.pf, cov), undefined=min(undefined, found.pf))


def _corrected(failure: Failure, run: Simulated, guess: Estimate, settings: Settings, limit: int) -> Estimate:
    """Importance sampling of the true limit states, with the surrogate's failure as a control variate.

    While the two have never differed, the sample variance is 0 and says nothing. So the error always
    includes one more difference of typical weight.
    """
    if run.density is None or run.pf == 0:
        return _unseen(failure, guess, settings, limit)
    true = replace(failure, flipped=run.failure.flipped)
    weights, fails = _weighted(run, settings, 0, 2000)[1:]
    typical = float(np.mean(weights[fails] ** 2)) if fails.any() else 1.0
    real, foretold, undefined, error = np.zeros(0), np.zeros(0), 0.0, np.inf
    floor = (run.estimate.cov or 0.0) * (run.estimate.pf / run.pf)  # of sampling the surrogate
    goal = max(np.sqrt(max(settings.cov**2 - floor**2, 0)), 0.004)
    while len(real) < limit and error > goal:
        count = len(real)
        rows = min(count * (error / goal - 1) + 5, count) if count else 30
        u, weights, fails = _weighted(run, settings, count + 1, int(min(rows, limit - count)))
        g = true.values(u)
        undefined += run.pf * float(weights @ true.undefined(g))
        real, foretold = (
            np.append(real, weights * (true.margin(g) <= 0)),
            np.append(foretold, weights * fails),
        )
        count, spread = len(real), foretold.var()
        gain = np.clip(np.mean((real - real.mean()) * foretold) / spread, 0, 1) if spread > 0 else 0.0
        terms = real - gain * (foretold - 1)
        ratio = max(float(terms.mean()), 1 / count)
        error = float(np.sqrt(count * terms.var() + typical * min(ratio, 1)) / count / ratio)
        settings.progress(f"{count} calls of the true model, c.o.v. {error:.1%}")
    side, cov = min(1.0, run.pf * ratio), float(np.hypot(error, floor))
    pf, (low, high) = side, interval(side, min(cov, 3), 2.3)
    if true.flipped:
        pf, cov, low, high = 1 - side, cov * side / max(1 - side, 1e-3), 1 - high, 1 - low
    differing = int(np.count_nonzero(real != foretold))
    found = replace(
        guess,
        pf=pf,
        method="importance" if guess.method == "form" else guess.method,
        cov=cov,
        bounds=(low, high),
        undefined=min(pf, undefined / count or guess.undefined),
        details={"surrogate_pf": guess.pf, "samples": count, "disagreements": differing},
    )
    if differing > 0.4 * count or not 0.25 < ratio < 4:
        warning = (
            f"the surrogate is poor (it misjudged {differing} of {count} samples), so it may have led them "
            "away from a part of the failure domain: allow more calls"
        )
        return replace(found, converged=False, bounds=(low, 1.0), warnings=(warning,))
    return found


def _weighted(run: Simulated, settings: Settings, key: int, rows: int) -> tuple[Array, Array, Array]:
    """Points, their weights over the surrogate's pf, and whether the surrogate fails there."""
    assert run.density is not None
    u, log_weights = run.density.draw(stream(settings.seed, key), rows)
    return (
        u,
        np.exp((np.zeros(rows) if log_weights is None else log_weights) - np.log(run.pf)),
        run.failure(u) <= 0,
    )


def _unseen(failure: Failure, guess: Estimate, settings: Settings, limit: int) -> Estimate:
    """The surrogate has only one outcome. The true model must agree, with the deviations inflated."""
    u = 3 * Standard(failure.size, latin=True).draw(stream(settings.seed, 0), min(max(limit // 2, 1), 30))[0]
    if guess.converged and ((failure(u) <= 0) == (guess.pf > 0.5)).all():
        return guess
    return plain(failure, settings, max(1, limit - len(u)))[0]


def _sensitivity(margins: Margins, run: Simulated, pf: float, settings: Settings, limit: int) -> Array | None:
    """True gradients at the centres of the main patches of the surrogate's surface."""
    count = limit // (margins.size + 1)
    if run.density is None or not count or not 0 < run.pf < 1:
        return None
    found = surface(run.failure, run.density, run.pf, settings.seed, 3000, 100_000)
    if found is None:
        return None
    patches = []
    for index, sign in {(int(i), float(np.sign(c))) for i, c in zip(found[1], found[2], strict=True) if c}:
        own = (found[1] == index) & (np.sign(found[2]) == sign)
        u, factors = found[0][own], np.abs(found[2][own])
        parts = fit(u, factors / factors.max(), shaped=False)
        patches += [
            (share * factors.sum(), sign, index, p.mean)
            for p, share in zip(parts.parts, parts.shares, strict=True)
        ]
    patches.sort(key=lambda patch: (-patch[0], patch[2]))
    masses, signs, which, centres = (np.array(part) for part in zip(*patches[:count], strict=True))
    # The surrogate may measure g in other units than the model does, but both share the surface.
    slopes = np.linalg.norm(run.failure.margins.gradients(centres, which).inputs, axis=1)
    true = margins.gradients(centres, which, design=True)
    if true.design is None:
        return None
    units = slopes / np.maximum(np.linalg.norm(true.inputs, axis=1), 1e-300)
    scale = sum(patch[0] for patch in patches) / masses.sum() * (-1 if run.failure.flipped else pf / run.pf)
    return np.asarray(scale * (masses * signs * units) @ true.design)
