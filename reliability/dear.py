"""Dear models: the probability of a cheap surrogate, corrected by a few samples of the true limit states."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .callables import standard_variables
from .descent import descend, dot
from .estimate import Estimate, Settings
from .events import Event, components
from .failure import Failure
from .fitting import fit
from .learning import Learner
from .margins import Margins
from .mean_value import Planes
from .mixture import Standard, stream
from .model import Array, serial
from .modes import Atlas
from .pathwise import surface
from .rationing import Rationed
from .samplers import judged
from .sampling import allowance, interval, plain
from .simulation import Simulated, fresh, simulation

MOST_VARIABLES, MOST_MODELS = 15, 12  # beyond these, tangent planes serve better than Kriging
GRADIENTS = 4  # that a sensitivity may take


def by_surrogate(
    margins: Margins, events: Mapping[str, Event], method: str, settings: Settings
) -> dict[str, Estimate]:
    """`kriging` trusts its models. `auto` and `importance` correct theirs, which makes the result unbiased."""
    which = list(dict.fromkeys(index for event in events.values() for index in components(event)))
    learner, planes, found = Learner(margins, which), None, {}
    # The largest event comes first, as its points serve its parts.
    for name in sorted(events, key=lambda name: -len(components(events[name]))):
        failure, before = Failure(margins, events[name]), margins.tally.calls
        limit = allowance(failure, settings)
        reserve = min(limit // 5, GRADIENTS * (margins.size + 1)) * settings.sensitivity
        limit -= reserve
        small = margins.size <= MOST_VARIABLES and len(failure.which) <= MOST_MODELS
        affordable = 0.6 * limit >= (margins.size + 1) * (1 + 2 * len(which))
        if limit < margins.size + 4:
            found[name] = judged(plain(failure, settings, max(limit, 1))[0], settings)
            continue
        if method == "kriging" or not affordable or (small and method == "auto"):
            share = limit if method == "kriging" else max(limit // 2, margins.size + 2)
            doubt = learner.learn(failure, settings, share)
            run = _on(learner.surrogate(), failure.event, settings)
            source = f"Kriging on {len(learner.u)} points"
            result = _of_kriging(run, learner, doubt, settings)
            spent = margins.tally.calls - before
        else:
            ration = Rationed(margins, int(0.6 * limit))
            planes = planes or _planes(ration.as_margins(), which)
            run, source = _on(planes, failure.event, settings), "FORM's tangent planes"
            result, spent = replace(run.estimate, method="importance"), int(0.6 * limit) - ration.left
        if method != "kriging":
            result = _corrected(failure, run, result, fresh(settings, 12), limit - spent)
            reason = f"calls are dear, so {source} guided importance sampling of the true limit states"
            result = replace(
                result, reason=f"{reason}, which measured and removed the error of that surrogate"
            )
        if settings.sensitivity:
            result = replace(result, sensitivity=_sensitivity(margins, run, result.pf, settings, reserve))
        found[name] = replace(
            judged(result, settings, dear=method != "kriging"), calls=margins.tally.calls - before
        )
    return found


def _on(surrogate: Margins, event: Event, settings: Settings) -> Simulated:
    quiet = Settings(seed=settings.seed, cov=max(settings.cov, 0.01) / 2, map=serial)
    return simulation(Failure(surrogate, event), Atlas(surrogate), quiet, 400_000)


def _planes(margins: Margins, which: list[int]) -> Margins:
    """The tangent planes at the ends of FORM's searches. Any plane will do, as its error is then measured."""
    trail = descend(margins, np.array(which), np.zeros((len(which), margins.size)), rough=True)
    slopes = -trail.alpha * trail.slope[:, None]
    levels = np.nan_to_num(trail.value, nan=-1.0) - dot(slopes, trail.u)
    rows = {index: row for row, index in enumerate(which)}
    return Margins(
        Planes(margins.names, rows, levels, slopes, np.zeros(margins.size)), standard_variables(margins.size)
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
    """pf = the surrogate's + E[(true failure - the surrogate's) weight].

    While the two have never differed, the sample variance is 0 and says nothing. So the error always
    includes one more difference of typical weight.
    """
    if limit < 1:
        return guess
    if run.density is None or run.pf == 0:
        return _unseen(failure, guess, settings, limit)
    surrogate, unit = run.failure, run.pf
    true = replace(failure, flipped=surrogate.flipped)
    pf = 1 - unit if surrogate.flipped else unit
    differences, undefined, cov = np.zeros(0), 0.0, np.inf
    weights, fails = _weighted(run, settings, 0, 2000)[1:]
    typical = float(np.mean(weights[fails] ** 2)) if fails.any() else 1.0
    while len(differences) < limit and cov > settings.cov:
        count = len(differences)
        wanted = count * (cov / max(settings.cov, 1e-3) - 1) + 5 if count else 30
        u, weights, fails = _weighted(
            run, settings, count + 1, int(min(wanted, max(count, 30), limit - count))
        )
        g = true.values(u)
        undefined += unit * float(weights @ true.undefined(g))
        differences = np.append(differences, weights * ((true.margin(g) <= 0).astype(float) - fails))
        count = len(differences)
        side = unit * max(1 + differences.mean(), 1 / count)
        pf = float(np.clip(1 - side if surrogate.flipped else side, 1e-300, 1))
        error = unit * np.sqrt(count * differences.var() + typical) / count / pf
        cov = float(np.hypot(error, run.estimate.cov or 0.0))
        settings.progress(f"{count} calls of the true model, c.o.v. {cov:.1%}")
        if error < 0.005:  # what is left is the error of sampling the surrogate
            break
    details = {**guess.details, "surrogate_pf": guess.pf, "disagreements": int(np.count_nonzero(differences))}
    details.pop("cross_checks", None)
    shown = undefined / count or guess.undefined
    return replace(
        guess, pf=pf, cov=cov, bounds=interval(pf, min(cov, 3), 2.3), undefined=shown, details=details
    )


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
