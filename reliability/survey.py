"""Quick estimates for the many members of a large system: FORM, corrected by line sampling.

On a line through a random point along alpha, failure begins at some distance t, and pf = E[Phi(-t)]. For a
nearly plane surface a few dozen lines settle that. Whatever they cannot settle is left to a full simulation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from .descent import dot
from .description import is_member
from .estimate import Estimate, Settings
from .events import Event, components
from .form import DesignPoint, beta_gradients
from .laws import log_density
from .linear import LinearSystem
from .margins import Margins
from .mixture import stream
from .model import Array
from .modes import Atlas
from .pathwise import design_count
from .preparation import NEGLIGIBLE
from .sampling import interval
from .system import system_probability
from .undefined import undefined_probability

FEW = 5  # up to this many members get a full simulation each
MOST_MODES = 32  # limit states in one member
FEWEST_PAIRS, MOST_PAIRS = 16, 1000


@dataclass(frozen=True)
class _Mode:
    point: DesignPoint
    pf: float
    cov: float | None = None  # None if it is FORM's figure
    sensitivity: Array | None = None


def survey(atlas: Atlas, events: Mapping[str, Event], settings: Settings) -> dict[str, Estimate]:
    """Estimates of those events that are small series systems of smooth limit states, if there are many."""
    margins = atlas.margins
    members = {
        name: which
        for name, event in events.items()
        if len(which := components(event)) <= MOST_MODES
        and is_member(event)
        and margins.rough.isdisjoint(which)
    }
    if len(members) <= FEW:
        return {}
    indices = list(dict.fromkeys(index for which in members.values() for index in which))
    settings.progress(f"design points of {len(indices)} limit states")
    found = _modes(atlas, indices, settings)
    suspects = sorted(atlas.undefined.intersection(indices))
    undefined = undefined_probability(margins, suspects, settings) if suspects else 0.0
    estimates = {}
    for name, which in members.items():
        if all(index in found for index in which):
            result = _combine(events[name], [found[index] for index in which])
            if atlas.undefined.isdisjoint(which) or undefined <= max(0.01 * result.pf, NEGLIGIBLE):
                estimates[name] = result
    return estimates


def _modes(atlas: Atlas, indices: list[int], settings: Settings) -> dict[int, _Mode]:
    """The limit states that one design point describes."""
    margins = atlas.margins
    points = []
    for first, modes in zip(atlas.points(indices), atlas.modes(indices), strict=True):
        tails = ndtr(-np.abs([p.beta for p in modes]))
        single = len(modes) < 2 or tails[1:].sum() <= 0.003 * tails[0] or tails[0] < NEGLIGIBLE
        if single and first.index not in atlas.doubtful and (modes or first.converged):
            points.append(modes[0] if modes else first)
    count = design_count(margins, indices[0]) if settings.sensitivity and points else 0
    slopes = beta_gradients(margins, points) if count else None
    base = stream(settings.seed, 7).standard_normal((MOST_PAIRS, margins.size))
    found = {}
    for row, point in enumerate(points):
        height = np.exp(log_density(np.array(point.beta)))
        mode: _Mode | None = _Mode(
            point, float(ndtr(-point.beta)), None, None if slopes is None else -height * slopes[row]
        )
        assert mode is not None
        if ndtr(-abs(point.beta)) > NEGLIGIBLE / 100:
            mode = _along_lines(margins, mode, base, settings)
        if mode is not None:
            found[point.index] = mode
    return found


def _along_lines(margins: Margins, first: _Mode, base: Array, settings: Settings) -> _Mode | None:
    """Line sampling on pairs of opposite lines; None if the surface is too far from a plane for it."""
    point, pairs = first.point, FEWEST_PAIRS
    wanted = max(settings.cov, 1e-3) if first.pf > 1e-9 else max(settings.cov, 0.1)
    while True:
        feet = base[:pairs] - np.outer(base[:pairs] @ point.alpha, point.alpha)
        feet = np.concatenate([feet, -feet])
        t = _crossings(margins, point, feet)
        if t is None:
            return None
        means = ndtr(-t).reshape(2, pairs).mean(axis=0)
        pf = float(means.mean())
        cov = (
            float(np.hypot(means.std(ddof=1) / pf / np.sqrt(pairs), 1e-4)) if pf > 0 else np.inf
        )  # and the roots
        # A few lines can miss the skew of a bent surface, so they must do better than asked.
        needed = pairs * (cov / wanted) ** 2 * (4 if pairs == FEWEST_PAIRS else 1)
        if needed <= pairs:
            break
        if pairs == MOST_PAIRS or needed > 8 * MOST_PAIRS:
            return None
        pairs = int(min(MOST_PAIRS, max(2 * pairs, 1.2 * needed)))
    sensitivity = first.sensitivity
    if sensitivity is not None and np.abs(t - point.beta).max() > 0.01:
        found = margins.gradients(feet + np.outer(t, point.alpha), np.full(len(t), point.index), design=True)
        assert found.design is not None
        sensitivity = np.exp(log_density(t)) / dot(found.inputs, point.alpha) @ found.design / len(t)
    return _Mode(point, pf, cov, sensitivity)


def _crossings(margins: Margins, point: DesignPoint, feet: Array) -> Array | None:
    """Where the lines feet + t alpha cross g = 0, by the secant method; None unless all do so downhill."""
    t, slope = np.full(len(feet), point.beta), np.full(len(feet), point.slope)
    rows, last, step = np.arange(len(feet)), np.zeros(0), np.zeros(0)
    for _ in range(12):
        g = margins.values(feet[rows] + np.outer(t[rows], point.alpha), [point.index])[:, 0]
        if not np.isfinite(g).all():
            return None
        if len(last):
            slope[rows] = (last - g) / step
        if (slope <= 0).any():
            return None
        step = np.clip(g / slope[rows], -3, 3)
        t[rows] += step
        going = np.abs(step) > (2e-3 if len(last) else 2e-4)
        rows, last, step = rows[going], g[going], step[going]
        if not len(rows):
            return t
    return None


def _combine(event: Event, modes: list[_Mode]) -> Estimate:
    """A member's estimate from those of the ways in which it fails."""
    pfs = np.array([mode.pf for mode in modes])
    leading = modes[int(pfs.argmax())]
    pf, weights = float(min(1.0, pfs.sum())), np.ones(len(modes))
    if pf > 1.002 * leading.pf and pf > NEGLIGIBLE:
        betas, points = -ndtri(pfs), [mode.point for mode in modes]
        system = LinearSystem([p.index for p in points], betas, np.array([p.alpha for p in points]))
        joint = system_probability(event, system, importance=False)
        pf, weights = joint.pf, -joint.gradient / np.maximum(np.exp(log_density(betas)), 1e-300)
    sensitivity = None if leading.sensitivity is None else weights @ np.array([m.sensitivity for m in modes])
    result = Estimate(pf, "form", sensitivity=sensitivity)
    if leading.cov is None:
        outcome = "negligible" if pf < 0.5 else "certain"
        return replace(
            result, reason=leading.point.reason or f"FORM finds it {outcome}, and so did the scouts"
        )
    return replace(
        result,
        method="line-sampling",
        cov=leading.cov,
        bounds=interval(pf, leading.cov, float(stdtrit(FEWEST_PAIRS - 1, 0.975))),
        reason="one of many members, with one design point: FORM was corrected by line sampling, "
        "and cross-checked by scouts with inflated deviations, which found no other way to fail",
    )
