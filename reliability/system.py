"""The probability of any Boolean event of linearised components, by any of the system methods."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from .bounds import BOUNDS
from .cubature import Integral
from .estimate import Estimate, Settings
from .events import AtLeast, Component, Event, all_of, components, units, walk
from .form import DesignPoint, beta_gradients, design_points
from .linear import LinearSystem, NotApplicable, SystemProbability
from .margins import Margins
from .model import Array
from .msr import PLANNERS, TOLERANCE, Plan, make_plan, turning_gradient
from .parallel import APPROXIMATIONS, approximate_event
from .reduction import NEGLIGIBLE, governing_beta, reduce_system
from .series_parallel import joint_point_estimate
from .turning import as_joint, design_gradient, plane_misfit

LINEAR_METHODS = (*PLANNERS, *APPROXIMATIONS, *BOUNDS)
_POOR = 0.2  # the change of pf from the limit states' curvature at which a warning is due
_CHECK_COST = 1e7
_CLOSE = 0.05  # an approximation that is further than this from the integral says so
_HELD_RANGE = 0.5  # how far a beta may move before the points are placed anew


def _checked(system: LinearSystem, method: str) -> LinearSystem:
    if method not in LINEAR_METHODS:
        raise ValueError(f"unknown system method {method!r}; choose from {', '.join(LINEAR_METHODS)}")
    return LinearSystem(system.indices, np.asarray(system.beta, float), np.asarray(system.alpha, float))


def system_probability(
    event: Event, system: LinearSystem, method: str = "msr", *, importance: bool = True
) -> SystemProbability:
    """P(event), its derivatives in the components' betas and, from an integration, P(component | event).

    Raises `NotApplicable` if the method does not fit the event or the event is past its size limit.
    """
    system = _checked(system, method)
    if method not in PLANNERS:
        return _without_integration(event, system, method)
    plan, found = make_plan(event, system, method)
    result = plan.probability(found)
    if importance and result.pf > 0:
        result = replace(result, importance=_importance(event, system, plan, found, result.pf))
    return result


def _without_integration(event: Event, system: LinearSystem, method: str) -> SystemProbability:
    """An approximation or a bound, on the components that matter."""
    scale = 0.1 * float(ndtr(-abs(governing_beta(event, system))))
    while True:
        reduction = reduce_system(event, system, scale)
        beta, alpha = system.beta[reduction.rows], system.alpha[reduction.rows]
        if isinstance(simple := reduction.event, bool):
            bounds = (float(simple),) * 2 if method in BOUNDS else None
            found = SystemProbability(float(simple), beta, method=method, bounds=bounds)
        elif method in BOUNDS:
            found = BOUNDS[method](simple, beta, alpha)
        else:
            found = approximate_event(simple, beta, alpha, method)
        if (neglected := reduction.neglected(system.beta)) <= 10 * NEGLIGIBLE * found.pf:
            break
        scale = min(found.pf, scale) / 100
    if found.bounds is not None:
        bounds = max(found.bounds[0] - neglected, 0.0), min(found.bounds[1] + neglected, 1.0)
        found = replace(found, pf=bounds[1], bounds=bounds)
    return replace(found, gradient=reduction.expand(found.gradient))


def _importance(
    event: Event, system: LinearSystem, plan: Plan, found: Integral, pf: float
) -> dict[str, float]:
    """P(unit | event) for each named part of the event."""
    position, reduction = {index: row for row, index in enumerate(system.indices)}, plan.reduction
    dropped = set(reduction.dropped[system.beta[reduction.dropped] > 0].tolist())

    def series(part: Event) -> bool:
        return isinstance(part, AtLeast) and part.k == 1

    sufficient = {id(part) for part in walk(event, stop=lambda part: not series(part))}

    def joint(unit: Event) -> float:
        parts = [part for part in walk(unit, stop=lambda part: not series(part)) if not series(part)]
        if parts and all(isinstance(part, Component) for part in parts):
            rows = [position[part.index] for part in parts if isinstance(part, Component)]
            live = [row for row in rows if row not in dropped]
            if len(live) <= 1:
                row = min(rows, key=lambda row: system.beta[row])
                alone = float(ndtr(-system.beta[row]))
                if id(unit) in sufficient:
                    return alone
                if not live:
                    return 0.0
                if reduction.source[row] >= 0:
                    both = found.joint[reduction.source[row]]
                    both = both if reduction.sign[row] > 0 else found.pf - both
                    return float(alone - both if plan.complement else both)
        both_occur = unit if id(unit) in sufficient else all_of(event, unit)
        return system_probability(both_occur, system, importance=False).pf

    return {name: float(np.clip(joint(unit) / pf, 0.0, 1.0)) for name, unit in units(event).items()}


def hold_directions(
    event: Event, system: LinearSystem, method: str = "msr", *, tolerance: float = TOLERANCE
) -> Callable[[Array], SystemProbability]:
    """P(event) as a function of the betas alone, for a loop that varies them with the alphas fixed.

    The sources and the points are kept, so the function is cheap and its gradient is exact. They are
    chosen anew when the betas have moved too far for them. A wider `tolerance`, the relative error
    that is aimed at, costs fewer points.
    """
    system = _checked(system, method)
    if method not in PLANNERS:
        return lambda beta: system_probability(event, replace(system, beta=beta), method)
    plan, first = make_plan(event, system, method, tolerance)

    def probability(beta: Array) -> SystemProbability:
        nonlocal plan, first
        beta, reduction = np.asarray(beta, float), plan.reduction
        if np.array_equal(beta, reduction.beta):
            return plan.probability(first)
        old, new = reduction.beta[reduction.rows], beta[reduction.rows]
        # A component that is rare before and after may move as far as it likes.
        nearer = np.where(old * new > 0, np.minimum(np.abs(old), np.abs(new)), 0.0)
        moved = ndtr(-nearer[np.abs(new - old) > _HELD_RANGE]).sum()
        if moved <= tolerance * first.pf and reduction.repeats_hold(beta):
            found = plan.rule.integrate(new)
            complete = reduction.neglected(beta) <= tolerance / 10 * found.pf
            if complete and found.error <= max(3 * first.error, tolerance):
                return plan.probability(found)
        plan, first = make_plan(event, replace(system, beta=beta), method, tolerance)
        return plan.probability(first)

    return probability


def linear_estimate(
    method: str,
    margins: Margins,
    event: Event,
    settings: Settings,
    points: Sequence[DesignPoint] | None = None,
    checked: bool = True,
) -> Estimate:
    """FORM on each component, unless `points` holds its design point, and then the system method.

    If `checked`, the planes are held against the limit states where the event occurs.
    """
    before = margins.tally.calls
    known = {point.index: point for point in points or ()}
    indices = components(event)
    known |= {p.index: p for p in design_points(margins, [index for index in indices if index not in known])}
    used = [known[index] for index in indices]

    def failure(*reasons: str) -> Estimate:
        return Estimate(np.nan, method, False, calls=margins.tally.calls - before, warnings=reasons)

    if failed := [point for point in used if not point.converged]:
        return failure(
            *(f"FORM found no design point of {margins.names[p.index]}: {p.reason}" for p in failed)
        )
    system = LinearSystem(indices, np.array([p.beta for p in used]), np.array([p.alpha for p in used]))
    try:
        if method in PLANNERS:
            plan, found = make_plan(event, system, method)
            result = plan.probability(found)
            importance = _importance(event, system, plan, found, result.pf) if result.pf > 0 else None
            details = {"integration": result.integration, "integration_error": result.error}
        else:
            plan, importance, details = None, None, {}
            result = system_probability(event, system, method)
        warnings = list(result.warnings)
        if method in APPROXIMATIONS:
            details["msr_pf"] = exact = system_probability(event, system, importance=False).pf
            if abs(result.pf - exact) > _CLOSE * exact:
                warnings.append(
                    f"{method} gives {result.pf:.3g} where msr, on the same planes, gives {exact:.3g}"
                )
    except NotApplicable as refusal:
        return failure(str(refusal))
    if rough := [margins.names[index] for index in indices if index in margins.rough]:
        warnings.append(f"a tangent plane is a poor stand-in for {', '.join(rough)}, which can jump")
    if checked and margins.budget is None and result.pf > 0:
        warnings += _poor_planes(margins, event, system, used)
    sensitivity = None
    if settings.sensitivity:
        turning = None
        # A dear model's calls are not spent on second derivatives.
        if plan is not None and margins.budget is None:
            try:
                turning = turning_gradient(plan, system)
            except NotApplicable as refusal:
                warnings.append(f"the sensitivities hold the correlations fixed: {refusal}")
        sensitivity = _sensitivity(margins, used, result.gradient, turning)
    return Estimate(
        result.pf,
        method,
        converged=not result.warnings,
        bounds=result.bounds,
        importance=importance,
        sensitivity=sensitivity,
        calls=margins.tally.calls - before,
        warnings=tuple(warnings),
        details=details,
    )


def _poor_planes(
    margins: Margins, event: Event, system: LinearSystem, points: list[DesignPoint]
) -> list[str]:
    """A warning if curved limit states have left their planes where the event occurs."""
    if all(part.k == 1 if isinstance(part, AtLeast) else isinstance(part, Component) for part in walk(event)):
        return []  # a series system fails at its components' own design points
    try:
        plan, found = make_plan(event, system, tolerance=10 * TOLERANCE)
        turning = turning_gradient(plan, system, _CHECK_COST)
    except NotApplicable:
        return []
    misfit = plane_misfit(margins, points, (result := plan.probability(found)).gradient, turning)
    if misfit.sum() <= _POOR * result.pf:
        return []
    names = ", ".join(
        margins.names[p.index] for p, one in zip(points, misfit, strict=True) if one > misfit.max() / 10
    )
    return [
        f"where the event occurs, the planes at the design points miss {names}, so pf may be "
        f"off by {min(misfit.sum() / result.pf, 9.99):.0%} or more: use joint-point or auto"
    ]


def _sensitivity(
    margins: Margins, points: list[DesignPoint], gradient: Array, turning: Array | None
) -> Array | None:
    """d pf / d design. Only planes whose turning matters are worth the calls for their second derivatives."""
    pull = np.zeros(len(points)) if turning is None else np.linalg.norm(turning, axis=1)
    turns = pull > 1e-5 * np.abs(gradient).sum()
    rows = [row for row in range(len(points)) if gradient[row] != 0 and not turns[row]] or [0]
    total = (gradient * ~turns)[rows] @ beta_gradients(margins, [points[row] for row in rows])
    if not len(total):
        return None
    if turning is not None:
        for row in np.flatnonzero(turns):
            total += design_gradient(margins, as_joint(points[row]), gradient[[row]], turning[[row]])
    return np.asarray(total)


SYSTEM_METHODS: Mapping[str, Callable[[Margins, Event, Settings, Sequence[DesignPoint] | None], Estimate]] = {
    **{method: partial(linear_estimate, method) for method in LINEAR_METHODS},
    "joint-point": lambda margins, event, settings, points: joint_point_estimate(margins, event, settings),
}
