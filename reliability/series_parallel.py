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


class ParallelSystems:
    """The significant parallel systems of an event, kept from one design to the next.

    An optimizer holds the set for some iterations and then searches again. The set only grows, so
    the optimizer cannot cycle between designs that each hide one failure mode.
    """

    def __init__(self, event: Event) -> None:
        self._cuts = cut_sets(event, MAX_PARALLEL_SYSTEMS)
        self._names = {part.index: part.name for part in walk(event) if isinstance(part, Component)}
        self._starts: dict[Literals, Array] = {}
        self._searched: tuple[Margins, dict[Literals, JointPoint]] | None = None
        self.held: tuple[Literals, ...] = ()

    def _points(self, margins: Margins, cuts: tuple[Literals, ...]) -> list[JointPoint]:
        if self._searched is not None and self._searched[0] is margins:
            return [self._searched[1][cut] for cut in cuts]
        lone = [cut for cut in cuts if len(cut) == 1]
        starts = np.array([self._starts.get(cut, np.zeros(margins.size)) for cut in lone])
        own = dict(zip(lone, design_points(margins, [cut[0][0] for cut in lone], starts), strict=True))
        points = []
        for cut in cuts:
            indices, fails = np.array(cut).T
            if cut in own:
                points.append(as_joint(own[cut], 2.0 * fails[0] - 1))
            else:
                points.append(joint_point(margins, indices, self._starts.get(cut), 2.0 * fails - 1))
            if points[-1].converged and not points[-1].empty:
                self._starts[cut] = points[-1].u
        return points

    def search(self, margins: Margins) -> bool:
        """Looks at every parallel system at this design, and adds those that matter. True if any is new."""
        cuts = tuple(cut for cut in self._cuts if cut)
        points = self._points(margins, cuts)
        self._searched = margins, dict(zip(cuts, points, strict=True))
        sizes = np.array([parallel_probability(p.beta, p.alpha)[0] if p.converged else 0.0 for p in points])
        order = np.argsort(sizes, kind="stable")
        small = set(order[np.cumsum(sizes[order]) < INSIGNIFICANT * sizes.sum()].tolist())
        found = [cut for row, cut in enumerate(cuts) if row not in small or not points[row].converged]
        new = tuple(cut for cut in found if cut not in self.held)
        self.held += new
        return bool(new)

    def label(self, cut: Literals) -> str:
        """A parallel system as the user would write it."""
        names = (self._names[index] if fails else f"not({self._names[index]})" for index, fails in cut)
        return f"all({', '.join(names)})"

    def estimate(self, margins: Margins, settings: Settings) -> Estimate:
        """The probability that a held parallel system fails, with each replaced by its tangent planes.

        The union of the planes' intersections is integrated as it stands. The series system of equivalent
        elements, which adds an error of its own, is in the details.
        """
        before = margins.tally.calls
        if not self.held:
            self.search(margins)
        if not self.held:
            return Estimate(float(() in self._cuts), METHOD)
        points = self._points(margins, self.held)
        pairs = list(zip(self.held, points, strict=True))
        if failed := [
            f"{self.label(cut)} has no joint design point: {p.reason}" for cut, p in pairs if not p.converged
        ]:
            return Estimate(np.nan, METHOD, False, calls=margins.tally.calls - before, warnings=tuple(failed))
        ends = np.cumsum([len(cut) for cut in self.held])
        groups = np.split(np.arange(ends[-1]), ends[:-1])
        event = any_of(*(all_of(*(Component(int(row), "") for row in rows)) for rows in groups))
        beta, alpha = np.concatenate([p.beta for p in points]), np.vstack([p.alpha for p in points])
        system = LinearSystem(range(len(beta)), beta, alpha)
        plan, found = make_plan(event, system)
        result = plan.probability(found)
        elements = [equivalent_element(point) for point in points]
        listed = [
            {
                "event": self.label(cut),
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
        seen = self._searched[1].items() if self._searched and self._searched[0] is margins else pairs
        notes = tuple(f"{self.label(cut)} counts as impossible: {p.reason}" for cut, p in seen if p.empty)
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
                flat = margins.gradients(np.zeros((1, margins.size)), [self.held[0][0][0]], True).design
                parts = [np.zeros(0 if flat is None else flat.shape[1])]
            estimate = replace(estimate, sensitivity=np.sum(parts, axis=0) if len(parts[0]) else None)
        return replace(estimate, calls=margins.tally.calls - before)


def joint_point_estimate(margins: Margins, event: Event, settings: Settings) -> Estimate:
    """`ParallelSystems.estimate` for one design."""
    try:
        return ParallelSystems(event).estimate(margins, settings)
    except NotApplicable as refusal:
        return Estimate(np.nan, METHOD, False, warnings=(str(refusal),))
