"""Gathers all that is known of one design into a result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..optimize.outcome import Verdict
from ..reliability.estimate import Estimate, Settings
from ..reliability.events import components
from ..reliability.model import Array
from .parts.part import Delivery, Part
from .problem import Problem
from .result import EventResult, json_data

HOLDS = 1e-3  # the largest violation, as a share of a constraint's size, that is reported as met


@dataclass(frozen=True)
class Findings:
    """A design with the estimates of its events."""

    problem: Problem
    design: Array
    estimates: Mapping[str, Estimate]
    verdicts: Mapping[str, Verdict]
    settings: Settings

    def events(self) -> dict[str, EventResult]:
        targets = {target.name: target.pf for target in self.problem.targets}
        found = {}
        for name in sorted(self.estimates, key=lambda name: name not in targets):
            entry = replace(self._entry(self.estimates[name]), target=targets.get(name))
            if verdict := self.verdicts.get(name):
                check = verdict.check
                brief = Estimate(
                    check.pf, check.method, cov=check.cov, bounds=check.bounds, calls=check.calls
                )
                brief = replace(brief, undefined=check.undefined, reason=check.reason)
                entry = replace(entry, check=self._entry(brief), verified=bool(verdict.verified))
            found[name] = entry
        return found

    def warnings(self) -> list[str]:
        """Each once, with the events that it concerns."""
        concerned: dict[str, dict[str, None]] = {}
        checks = [(name, verdict.check) for name, verdict in self.verdicts.items()]
        for name, estimate in [*self.estimates.items(), *checks]:
            for warning in estimate.warnings:
                concerned.setdefault(warning, {})[name] = None
        return [
            f"{', '.join(list(names)[:5])}{f' and {len(names) - 5} more' * (len(names) > 5)}: {warning}"
            for warning, names in concerned.items()
        ]

    def deliveries(self) -> dict[Part, Delivery]:
        problem = self.problem
        point = problem.point(self.design)
        margins = problem.model.at(self.design).margins
        variables = margins.variables
        points = np.array([variables.means, self._critical(variables.means)]).reshape(2, variables.size)
        found = {}
        for part in problem.parts:
            inputs = problem.inputs(part, point, variables)
            nominal, critical = inputs.model.values(points, range(len(part.inputs)))
            density = point.density if part.cells else None
            found[part] = Delivery(
                inputs, nominal, critical, density, self.estimates, problem.title, margins, self.settings
            )
        return found

    def _critical(self, means: Array) -> Array:
        """The design point of the likeliest limit state, of those in a target if there are any."""
        watched = {index for target in self.problem.targets for index in components(target.event)}
        ranked = [
            (watched.issuperset(components(self.problem.events[name])), estimate.pf, name)
            for name, estimate in self.estimates.items()
            if estimate.design_point and estimate.pf > 0
        ]
        point = self.estimates[max(ranked)[2]].design_point if ranked else None
        return (
            means
            if point is None
            else np.array(
                [point.get(name, mean) for name, mean in zip(self.problem.random.laws, means, strict=True)]
            )
        )

    def _entry(self, estimate: Estimate) -> EventResult:
        slopes = estimate.sensitivity
        names = self.problem.named.names
        entry: dict[str, Any] = {
            "pf": estimate.pf,
            "beta": estimate.beta,
            "method": estimate.method,
            "cov": estimate.cov,
            "bounds": estimate.bounds,
            "importance": estimate.importance,
            "sensitivity": None if slopes is None or not names else dict(zip(names, slopes, strict=False)),
            "design_point": estimate.design_point,
            "alpha": estimate.alpha,
            "undefined": estimate.undefined or None,
            "reason": estimate.reason,
            "calls": estimate.calls or None,
        }
        details = dict(estimate.details) | ({} if estimate.converged else {"converged": False})
        return EventResult(**json_data(entry), details=json_data(details))


def constraint_table(names: tuple[str, ...], violations: Array) -> dict[str, dict[str, Any]]:
    """By constraint the worst of its parts."""
    worst: dict[str, float] = {}
    for name, violation in zip(names, violations.tolist(), strict=True):
        worst[name] = max(worst.get(name, -math.inf), math.inf if math.isnan(violation) else violation)
    return {name: {"violation": json_data(value), "holds": value <= HOLDS} for name, value in worst.items()}
