"""The probability of any Boolean event of linearised components, by any of the system methods."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from .cubature import Integral
from .events import AtLeast, Component, Event, all_of, components, units, walk
from .linear import LinearSystem, SystemProbability
from .model import Array
from .msr import PLANNERS, Plan, make_plan
from .reduction import NEGLIGIBLE, rows_of

LINEAR_METHODS = (*PLANNERS,)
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
    plan, found = make_plan(event, system, method)
    result = plan.probability(found)
    if importance and result.pf > 0:
        result = replace(result, importance=_importance(event, system, plan, found, result.pf))
    return result


def _importance(
    event: Event, system: LinearSystem, plan: Plan, found: Integral, pf: float
) -> dict[str, float]:
    """P(unit | event) for each named part of the event."""
    position, reduction = rows_of(event, system), plan.reduction
    dropped = set(reduction.dropped[system.beta[reduction.dropped] > 0].tolist())

    def series(part: Event) -> bool:
        return isinstance(part, AtLeast) and part.k == 1

    sufficient = {id(part) for part in walk(event, stop=lambda part: not series(part))}

    def joint(unit: Event) -> float:
        parts = [part for part in walk(unit, stop=lambda part: not series(part)) if not series(part)]
        if all(isinstance(part, Component) for part in parts):
            rows = [position[index] for index in components(unit)]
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
    event: Event, system: LinearSystem, method: str = "msr"
) -> Callable[[Array], SystemProbability]:
    """P(event) as a function of the betas alone, for a loop that varies them with the alphas fixed.

    The sources and the points are kept, so the function is cheap and its gradient is exact. They are
    chosen anew when the betas have moved too far for them.
    """
    system = _checked(system, method)
    plan, first = make_plan(event, system, method)

    def probability(beta: Array) -> SystemProbability:
        nonlocal plan, first
        beta, reduction = np.asarray(beta, float), plan.reduction
        if np.array_equal(beta, reduction.beta):
            return plan.probability(first)
        kept = beta[reduction.rows]
        if np.all(np.abs(kept - reduction.beta[reduction.rows]) <= _HELD_RANGE) and reduction.repeats_hold(
            beta
        ):
            found = plan.rule.integrate(kept)
            if reduction.neglected(beta) <= 1e3 * NEGLIGIBLE * found.pf and found.error <= max(
                3 * first.error, 3e-3
            ):
                return plan.probability(found)
        plan, first = make_plan(event, replace(system, beta=beta), method)
        return plan.probability(first)

    return probability
