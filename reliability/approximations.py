"""FOSM, FORM, SORM and the saddlepoint approximation as estimates, of one limit state or of a system.

Each gives every limit state an index and a direction. A system of them is then integrated by MSR.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from .cumulants import saddlepoint_beta
from .description import describe, described, is_member, nearest_first, with_design_points
from .estimate import Estimate, Settings
from .events import Component, Event, components
from .form import CONSTANT, DesignPoint, beta_gradients, design_points
from .laws import log_density
from .margins import Margins
from .mean_value import at_means
from .preparation import NEGLIGIBLE
from .rationing import Rationed
from .second_order import curvatures, second_order_betas
from .system import SYSTEM_METHODS
from .undefined import undefined_nearby, undefined_probability

APPROXIMATIONS = ("fosm", "form", "sorm", "saddlepoint")


def approximate(
    margins: Margins, events: Mapping[str, Event], method: str, settings: Settings
) -> dict[str, Estimate]:
    """By one of `APPROXIMATIONS`, or by FORM and one of `SYSTEM_METHODS`."""
    which = list(dict.fromkeys(index for event in events.values() for index in components(event)))
    before = margins.tally.calls
    if margins.budget is None:
        found = _flagged(margins, events, _approximate(margins, which, events, method, settings), settings)
    else:
        ration = Rationed(margins, margins.budget * len(events))
        found = _approximate(ration.as_margins(), which, events, method, settings)
        spent = (f"the budget of {margins.budget} calls ran out before {method} was done",)
        found = {
            n: replace(e, warnings=spent) if ration.refused and not e.converged else e
            for n, e in found.items()
        }
    share = (margins.tally.calls - before) // len(events)
    return {name: replace(result, calls=share) for name, result in found.items()}


def _flagged(
    margins: Margins, events: Mapping[str, Event], found: dict[str, Estimate], settings: Settings
) -> dict[str, Estimate]:
    """With the probability of NaN, which these methods do not see, wherever there is some."""
    which = list(dict.fromkeys(index for event in events.values() for index in components(event)))
    betas = [abs(result.beta) for result in found.values() if 0 < result.pf < 1]
    suspects = undefined_nearby(margins, which, float(np.clip(min(betas, default=4) + 1, 4, 7)))
    if not suspects:
        return found
    undefined = undefined_probability(margins, sorted(suspects), settings)
    warning = f"the model is undefined (NaN) with a probability of about {undefined:.2g}, which pf leaves out"
    return {
        name: replace(result, undefined=undefined, warnings=(*result.warnings, warning))
        if undefined > 1e-3 * np.nan_to_num(result.pf) + NEGLIGIBLE
        and suspects.intersection(components(events[name]))
        else result
        for name, result in found.items()
    }


def _approximate(
    margins: Margins, which: list[int], events: Mapping[str, Event], method: str, settings: Settings
) -> dict[str, Estimate]:
    rough = margins.rough
    if method == "fosm":
        if not np.isfinite(margins.variables.stds).all():
            warning = "FOSM needs a finite mean and deviation of every variable"
            return dict.fromkeys(events, Estimate(np.nan, method, converged=False, warnings=(warning,)))
        true, margins = margins, at_means(margins, which)
        first = _unless_flat(true, design_points(margins, which))
    else:
        first = design_points(margins, which)
    refined = {point.index: _refine(margins, point, method) for point in first}
    alone = {event.index for event in events.values() if isinstance(event, Component)}
    label = method if method in APPROXIMATIONS else "form"
    singles = _component_estimates(margins, [p for p in first if p.index in alone], refined, label, settings)
    found = {}
    for name, event in events.items():
        if not isinstance(event, Component):
            points = [refined[index][0] for index in components(event)]
            result = SYSTEM_METHODS.get(method, SYSTEM_METHODS["msr"])(margins, event, settings, points)
            found[name] = result if label == "form" else replace(result, method=method)
        elif event.index in rough:
            warning = f"{event.name} has jumps, which no tangent plane stands for: use a simulation"
            found[name] = replace(singles[event.index], warnings=(*singles[event.index].warnings, warning))
        else:
            found[name] = singles[event.index]
    points_of = {point.index: point for point in first}
    unions = [name for name, event in events.items() if is_member(event) and not isinstance(event, Component)]
    leading = {name: nearest_first(points_of[i] for i in components(events[name])) for name in unions}
    return with_design_points(margins, found, leading)


def _unless_flat(true: Margins, points: list[DesignPoint]) -> list[DesignPoint]:
    """A plane with no slope says nothing of a limit state that is not constant."""
    flat = [point.index for point in points if point.reason == CONSTANT]
    varying = {point.index for point in design_points(true, flat) if point.reason != CONSTANT}
    reason = "its gradient is zero at the means"
    return [
        replace(p, beta=np.nan, converged=False, reason=reason) if p.index in varying else p for p in points
    ]


def _refine(margins: Margins, point: DesignPoint, method: str) -> tuple[DesignPoint, dict[str, Any]]:
    """The point with the method's generalized index for beta, and the figures behind it."""
    if not point.converged or not abs(point.beta) < 38 or method not in ("sorm", "saddlepoint"):
        return point, {}
    if method == "saddlepoint":
        return replace(point, beta=saddlepoint_beta(margins, point)), {}
    kappa = curvatures(margins, point)
    betas = second_order_betas(point.beta, kappa)
    if not betas:
        reason = "the surface bends too sharply there for a second-order formula, or is undefined beside it"
        return replace(point, converged=False, reason=reason), {}
    formula = next(iter(betas))
    details = {"formula": formula, **{name: float(ndtr(-beta)) for name, beta in betas.items()}}
    return replace(point, beta=betas[formula]), {**details, "curvatures": kappa.tolist()}


def _component_estimates(
    margins: Margins,
    points: Sequence[DesignPoint],
    refined: Mapping[int, tuple[DesignPoint, dict[str, Any]]],
    method: str,
    settings: Settings,
) -> dict[int, Estimate]:
    """The estimate of each limit state from FORM's point, with the index and details of `refined`."""
    finite = [p for p in points if p.converged and np.isfinite(p.beta) and refined[p.index][0].converged]
    fields = dict(zip((p.index for p in finite), describe(margins, finite), strict=True))
    slopes = beta_gradients(margins, points) if settings.sensitivity else np.zeros((len(points), 0))
    found = {}
    for row, first in enumerate(points):
        point, details = refined[first.index]
        name = margins.names[point.index]
        if not point.converged:
            warning = f"{method.upper() if len(method) == 4 else method} failed on {name}: {point.reason}"
            found[point.index] = Estimate(np.nan, method, converged=False, warnings=(warning,))
            continue
        sensitivity = -np.exp(log_density(np.array(point.beta))) * slopes[row] if slopes.shape[1] else None
        reason = point.reason and f"{name} {'never' if point.beta > 0 else 'always'} fails: {point.reason}"
        result = Estimate(
            float(ndtr(-point.beta)), method, sensitivity=sensitivity, reason=reason, details=details
        )
        found[point.index] = described(result, fields[point.index]) if point.index in fields else result
    return found
