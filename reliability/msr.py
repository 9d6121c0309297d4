"""Matrix-based system reliability: the choice of an integration rule, and its refinement."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from .cubature import Integral, Rule
from .diagram import Diagram, build_diagram
from .events import Event, negation
from .genz import cell_rules
from .linear import LinearSystem, NotApplicable, SystemProbability, correlation, principal_axes
from .lines import line_rules, lone_components, single_line_rule
from .model import Array
from .reduction import NEGLIGIBLE, Reduction, governing_beta, reduce_system
from .sources import (
    LATTICE_SOURCES,
    Sources,
    all_sources,
    exact_sources,
    fit_sources,
    lattice_rule,
    source_rules,
)

TOLERANCE = 3e-3  # refinement stops at this relative error, which is three standard errors
ACCEPTABLE = 1e-2  # a larger error is reported
MAX_GENZ_PLANES = 60_000  # cells times components
MAX_FITTED_SOURCES = 6
_FIRST_POINTS = 256
_FEW_DIRECTIONS = 8  # beyond these, one line catches little of an event
_MAX_TURNING_COST = 2e8
_CHEAP, _DEAR, _MAX_COST = 2e5, 4e6, 6e7

Rules = Callable[[int], Rule]
Planner = Callable[[Event, Diagram, Array, Array, float], tuple[Rule, Integral]]


def _refine(candidates: Iterator[Rules], beta: Array, tolerance: float) -> tuple[Rule, Integral]:
    """Tries the kinds of rule in turn, and gives more points to the one that promises most for its cost."""
    trials: list[tuple[Rules, int, Rule, Integral]] = []
    rules, count = next(candidates), _FIRST_POINTS
    while True:
        rule = rules(count)
        trials.append((rules, count, rule, rule.integrate(beta)))
        # A rule that misses part of the event is low with a small scatter: distrust it beside a higher one.
        floor = max(found.pf * (1 - 2 * min(found.error, 1.0)) for *_, found in trials)
        trusted = [t for t in trials if t[3].pf * (1 + 2 * min(t[3].error, 1e3)) >= floor]
        for *_, rule, found in trusted:
            if found.error <= tolerance * (1 / 3 if rule.cost < _CHEAP else 1 if rule.cost < _DEAR else 2):
                return rule, found
        best = min(trusted, key=lambda trial: trial[3].error * np.sqrt(trial[2].cost))
        rules, count, rule, found = best
        budget = _MAX_COST * (5 if found.error > ACCEPTABLE else 1)
        spent = 2 * rule.cost > budget or count >= 1 << 16
        if (found.error > 6 * tolerance or spent) and (other := next(candidates, None)) is not None:
            rules, count = other, _FIRST_POINTS
        elif spent:
            return rule, found
        else:
            count *= 4 if found.error > 2 * tolerance and 4 * rule.cost < budget else 2
            trials = [trial for trial in trials if trial is not best]


def plan_msr(
    event: Event, diagram: Diagram, beta: Array, alpha: Array, tolerance: float
) -> tuple[Rule, Integral]:
    """Exact common sources where they are few; otherwise the best of the rules for the true correlations."""
    lone = lone_components(alpha)
    if (rule := single_line_rule(event, diagram, alpha, lone)) is not None:
        return rule, rule.integrate(beta)
    planes = diagram.count_paths() * len(beta)
    if (sources := exact_sources(event, alpha)) is not None:
        lattice = lattice_rule(event, diagram, beta, sources, _CHEAP if planes <= 25 else _DEAR)
        if lattice is not None and (lattice[1].error <= tolerance or sources.count == 0):
            return lattice
    axes = principal_axes(alpha)
    shared = principal_axes(alpha[~lone]) if lone.any() else axes
    if not 2 <= shared.shape[1] <= _FEW_DIRECTIONS:
        lone, shared = np.zeros_like(lone), axes
    flat = 1 < shared.shape[1] <= 3 and (shared.shape[1] < len(shared) or np.abs(shared[:, 0]).min() > 0.7)

    def candidates() -> Iterator[Rules]:
        # A few cells are the smoothest rule, unless nearly equal planes make slivers of them.
        early = planes <= 200 or diagram.count_paths() == 1
        if first := early and shared.shape[1] > 2 and (np.abs(correlation(axes)) > 0.995).sum() == len(beta):
            yield cell_rules(diagram, beta, axes)
        if flat:
            yield line_rules(event, diagram, beta, shared, lone)
        if early and not first:
            yield cell_rules(diagram, beta, axes)
        if (exact := sources or all_sources(axes)) is not None:
            yield source_rules(event, diagram, beta, exact)
        if not flat and 1 < shared.shape[1] <= _FEW_DIRECTIONS:
            yield line_rules(event, diagram, beta, shared, lone)
        if not early and planes <= MAX_GENZ_PLANES / 3:
            yield cell_rules(diagram, beta, axes)
        if shared.shape[1] > _FEW_DIRECTIONS:
            yield line_rules(event, diagram, beta, shared, lone)

    rule, found = _refine(candidates(), beta, tolerance)
    if rule.cost > _DEAR and found.pf > 0 and found.error < ACCEPTABLE and axes.shape[1] == len(beta):
        return _fit(event, beta, axes, found, LATTICE_SOURCES) or (rule, found)
    return rule, found


def fitted_rule(
    event: Event, beta: Array, sources: Sources, tolerance: float = TOLERANCE
) -> tuple[Rule, Integral]:
    """The integral for a given Dunnett-Sobel correlation."""
    diagram = build_diagram(event)
    lattice = lattice_rule(event, diagram, beta, sources, _DEAR)
    if lattice is not None and lattice[1].error <= tolerance:
        return lattice
    return _refine(iter([source_rules(event, diagram, beta, sources)]), beta, tolerance)


def _fit(event: Event, beta: Array, alpha: Array, true: Integral, most: int) -> tuple[Rule, Integral] | None:
    """The Dunnett-Sobel fit with the fewest sources whose probability agrees with the true correlations'.

    The residual of a fit does not predict its error in pf, so that error is measured.
    """
    rho = correlation(alpha)
    for count in range(1, min(most, len(beta) - 1) + 1):
        rule, found = fitted_rule(event, beta, fit_sources(rho, count))
        miss = abs(found.pf / true.pf - 1)
        if miss <= TOLERANCE and (error := miss + true.error + found.error) <= ACCEPTABLE:
            return rule, replace(found, error=error)
    return None


def plan_dunnett_sobel(
    event: Event, diagram: Diagram, beta: Array, alpha: Array, tolerance: float
) -> tuple[Rule, Integral]:
    """A fit even where the true correlations are as cheap to integrate; those, if no fit is good enough."""
    rule, found = plan_msr(event, diagram, beta, alpha, tolerance)
    if len(beta) == 1 or found.pf == 0:
        return rule, found
    changed = f"no fit of up to {MAX_FITTED_SOURCES} sources was close enough, so {rule.description}"
    fit = _fit(event, beta, alpha, found, MAX_FITTED_SOURCES)
    return fit or (replace(rule, description=changed), found)


def plan_genz(
    event: Event, diagram: Diagram, beta: Array, alpha: Array, tolerance: float
) -> tuple[Rule, Integral]:
    """Genz's integration alone."""
    if (cells := diagram.count_paths()) * len(beta) > MAX_GENZ_PLANES:
        raise NotApplicable(
            f"Genz's method needs {cells:,} integrals on {len(beta)} components for this event, and the "
            f"limit of their product is {MAX_GENZ_PLANES:,}; msr has no such limit"
        )
    return _refine(iter([cell_rules(diagram, beta, principal_axes(alpha))]), beta, tolerance)


PLANNERS: dict[str, Planner] = {"msr": plan_msr, "genz": plan_genz, "dunnett-sobel": plan_dunnett_sobel}


@dataclass(frozen=True)
class Plan:
    """A rule for the rarer of an event and its complement, on the components that matter."""

    reduction: Reduction
    rule: Rule
    complement: bool
    method: str

    def probability(self, found: Integral) -> SystemProbability:
        """The event's probability from an outcome of the rule."""
        rare = min(found.pf, 1.0)
        pf, survival = (1 - rare, rare) if self.complement else (rare, 1 - rare)
        error = found.error * rare / pf if 0 < pf < rare else found.error
        warnings: tuple[str, ...] = ()
        if error > ACCEPTABLE and (rare > 0 or not self.complement) and error * rare >= ACCEPTABLE * pf:
            size = f"an error of about {error:.1%}" if np.isfinite(error) else "no point in the event"
            warnings = (f"the integration of the linearised system ended with {size}",)
        gradient = self.reduction.expand(-found.gradient if self.complement else found.gradient)
        return SystemProbability(
            pf, gradient, {}, self.method, error, None, warnings, survival, self.rule.description
        )


def _certain(value: bool, count: int) -> tuple[Rule, Integral]:
    found = Integral(float(value), np.zeros(count), np.zeros(count))
    return Rule(lambda beta: found, "no integration: the outcome is certain"), found


def make_plan(
    event: Event, system: LinearSystem, method: str = "msr", tolerance: float = TOLERANCE
) -> tuple[Plan, Integral]:
    """Plans the integration at the system's betas, and integrates.

    Components are dropped against a guess of the probability, and taken back if it proves too high.
    """
    governing = governing_beta(event, system)
    looseness = min(tolerance / TOLERANCE, 10) ** 3
    scale, complement, turned = 0.1 * float(ndtr(-abs(governing))), governing < 0, False
    while True:
        reduction = reduce_system(event, system, scale * looseness)
        beta, alpha = system.beta[reduction.rows], system.alpha[reduction.rows]
        if isinstance(simple := reduction.event, bool):
            rule, found = _certain(simple != complement, 0)
        elif (diagram := build_diagram(rare := negation(simple) if complement else simple)).size == 0:
            rule, found = _certain(bool(diagram.root), len(beta))
        else:
            alpha = alpha / np.linalg.norm(alpha, axis=1, keepdims=True)
            rule, found = PLANNERS[method](rare, diagram, beta, alpha, tolerance)
        if found.pf > 0.9 and not turned:
            complement, turned = not complement, True
        elif scale > 0 and reduction.neglected(system.beta) > 10 * NEGLIGIBLE * looseness * found.pf:
            scale = min(found.pf, scale) / 100
        else:
            return Plan(reduction, rule, complement, method), found


def turning_gradient(plan: Plan, system: LinearSystem, limit: float = _MAX_TURNING_COST) -> Array:
    """d pf / d alpha, each row at right angles to its alpha.

    By Plackett's identity d pf / d rho_ij is the Hessian in beta, so the result is that Hessian times
    alpha: one difference of the rule's gradient for each direction that the alphas span.
    """
    rule, rows = plan.rule, plan.reduction.rows
    beta, alpha = system.beta[rows], system.alpha[rows]
    if len(rows) < 2:
        return np.zeros_like(system.alpha)
    if (cost := 2 * min(alpha.shape) * rule.cost) > limit:
        raise NotApplicable(
            f"the derivatives in the correlations of {len(rows)} components need {cost:.0e} operations, "
            f"and the limit is {limit:.0e}"
        )
    axes, centre = principal_axes(alpha), rule.integrate(beta).gradient[:, None]
    ahead, behind = (
        np.transpose([rule.integrate(beta + side * rule.step * axis).gradient for axis in axes.T])
        for side in (1, -1)
    )
    # Under a shift of u a gradient's logarithm is nearly quadratic, which allows a step far above the noise.
    steady = (np.sign(ahead) * np.sign(centre) > 0) & (np.sign(behind) * np.sign(centre) > 0)
    logs = np.log(np.abs(np.where(steady, ahead, 1.0))) - np.log(np.abs(np.where(steady, behind, 1.0)))
    changes = np.where(steady & (np.abs(logs) < 2 * rule.step * 40), centre * logs, ahead - behind)
    turning = changes / (2 * rule.step) @ np.linalg.pinv(axes) @ alpha
    turning -= (turning * alpha).sum(axis=1, keepdims=True) * alpha
    return plan.reduction.expand(-turning if plan.complement else turning)
