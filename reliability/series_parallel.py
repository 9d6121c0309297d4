"""Series systems of parallel systems, each linearised at its own joint design point."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from .diagram import Literals, cut_sets
from .estimate import Estimate, Settings
from .events import Component, Event, all_of, any_of, walk
from .form import design_points
from .joint import JointPoint, joint_point
from .linear import LinearSystem, NotApplicable, SystemProbability, density
from .margins import Margins
from .model import Array
from .msr import make_plan, turning_gradient
from .parallel import parallel_probability
from .turning import as_joint, design_gradient

METHOD = "joint-point"
MAX_PARALLEL_SYSTEMS = 500
INSIGNIFICANT = 1e-4  # the share of the sum that the parallel systems left out may have together


@dataclass(frozen=True)
class EquivalentElement:
    """The linear element with a parallel system's probability and the same response to a shift of u."""

    beta: float
    alpha: Array


def equivalent_element(point: JointPoint) -> EquivalentElement:
    """beta from the system's probability; alpha along sum w_i alpha_i, with w_i = -dP / d beta_i."""
    pf, gradient = parallel_probability(point.beta, point.alpha)
    direction = -(gradient / (np.abs(gradient).max() or 1.0)) @ np.nan_to_num(point.alpha)
    length = np.linalg.norm(direction)
    return EquivalentElement(float(-ndtri(pf)), direction / length if length else np.eye(1, len(point.u))[0])


def equivalent_gradient(margins: Margins, point: JointPoint) -> Array:
    """The derivative of the equivalent element's beta in the design, with the joint point's move."""
    system = LinearSystem(range(len(point.beta)), point.beta, point.alpha)
    plan, found = make_plan(all_of(*(Component(row, "") for row in system.indices)), system)
    result = plan.probability(found)
    slopes = design_gradient(margins, point, result.gradient, turning_gradient(plan, system))
    return -slopes / (float(density(result.beta)) or np.inf)


def equivalent_series(elements: list[EquivalentElement]) -> SystemProbability:
    """The series system of equivalent elements."""
    system = LinearSystem(
        range(len(elements)), np.array([e.beta for e in elements]), np.array([e.alpha for e in elements])
    )
    plan, found = make_plan(any_of(*(Component(row, "") for row in system.indices)), system)
    return plan.probability(found)


def _joint_points(margins: Margins, cuts: list[Literals]) -> dict[Literals, JointPoint]:
    lone = [cut for cut in cuts if len(cut) == 1]
    own = dict(zip(lone, design_points(margins, [cut[0][0] for cut in lone]), strict=True))
    points = {}
    for cut in cuts:
        indices, fails = np.array(cut).T
        signs = 2.0 * fails - 1
        points[cut] = (
            as_joint(own[cut], signs[0]) if cut in own else joint_point(margins, indices, None, signs)
        )
    return points


def _significant(points: dict[Literals, JointPoint]) -> list[Literals]:
    """The parallel systems that matter at this design, and those of which that is not known."""
    sizes = np.array(
        [parallel_probability(p.beta, p.alpha)[0] if p.converged else 0.0 for p in points.values()]
    )
    order = np.argsort(sizes, kind="stable")
    small = set(order[np.cumsum(sizes[order]) < INSIGNIFICANT * sizes.sum()].tolist())
    return [cut for row, (cut, point) in enumerate(points.items()) if row not in small or not point.converged]


def _of_parallel_systems(margins: Margins, event: Event, settings: Settings) -> Estimate:
    """The probability that a significant parallel system fails, with each replaced by its tangent planes.

    The union of the planes' intersections is integrated as it stands. The series system of equivalent
    elements, which adds an error of its own, is in the details.
    """
    before, cuts = margins.tally.calls, cut_sets(event, MAX_PARALLEL_SYSTEMS)
    names = {part.index: part.name for part in walk(event) if isinstance(part, Component)}

    def label(cut: Literals) -> str:
        return f"all({', '.join(names[index] if fails else f'not({names[index]})' for index, fails in cut)})"

    searched = _joint_points(margins, [cut for cut in cuts if cut])
    held = _significant(searched)
    if not held:
        return Estimate(float(() in cuts), METHOD)
    points = [searched[cut] for cut in held]
    pairs = list(zip(held, points, strict=True))
    if failed := [
        f"{label(cut)} has no joint design point: {p.reason}" for cut, p in pairs if not p.converged
    ]:
        return Estimate(np.nan, METHOD, False, calls=margins.tally.calls - before, warnings=tuple(failed))
    ends = np.cumsum([len(cut) for cut in held])
    groups = np.split(np.arange(ends[-1]), ends[:-1])
    event = any_of(*(all_of(*(Component(int(row), "") for row in rows)) for rows in groups))
    beta, alpha = np.concatenate([p.beta for p in points]), np.vstack([p.alpha for p in points])
    system = LinearSystem(range(len(beta)), beta, alpha)
    plan, found = make_plan(event, system)
    result = plan.probability(found)
    elements = [equivalent_element(point) for point in points]
    listed = [
        {
            "event": label(cut),
            "pf": float(ndtr(-element.beta)),
            "joint_point": dict(
                zip(margins.variables.names, margins.variables.to_x(p.u[None])[0].tolist(), strict=True)
            ),
            "alpha": dict(zip(margins.variables.names, element.alpha.tolist(), strict=True)),
        }
        for (cut, p), element in zip(pairs, elements, strict=True)
        if np.isfinite(element.beta)
    ]
    details = {"parallel_systems": listed, "equivalent_elements_pf": equivalent_series(elements).pf}
    notes = tuple(f"{label(cut)} counts as impossible: {p.reason}" for cut, p in searched.items() if p.empty)
    estimate = Estimate(
        result.pf, METHOD, not result.warnings, warnings=result.warnings + notes, details=details
    )
    if settings.sensitivity:
        turning = turning_gradient(plan, system)
        parts = [
            design_gradient(margins, point, result.gradient[rows], turning[rows])
            for point, rows in zip(points, groups, strict=True)
            if result.gradient[rows].any()
        ]
        if not parts:
            flat = margins.gradients(np.zeros((1, margins.size)), [held[0][0][0]], True).design
            parts = [np.zeros(0 if flat is None else flat.shape[1])]
        estimate = replace(estimate, sensitivity=np.sum(parts, axis=0) if len(parts[0]) else None)
    return replace(estimate, calls=margins.tally.calls - before)


def joint_point_estimate(margins: Margins, event: Event, settings: Settings) -> Estimate:
    """The probability of an event from the joint design points of its significant cut sets."""
    try:
        return _of_parallel_systems(margins, event, settings)
    except NotApplicable as refusal:
        return Estimate(np.nan, METHOD, False, warnings=(str(refusal),))
