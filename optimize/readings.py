"""Each goal's reliability index at one design: as a strategy's planes give it, and by a better estimator."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ..reliability.estimate import Estimate, Settings
from ..reliability.methods import estimate
from ..reliability.model import Array
from .allocation import Goal, Systems, density
from .check import STEERING, reserve, simulate_targets
from .design import Target
from .program import Iterate, Program
from .single_loop import Position, measured


@dataclass(frozen=True)
class Reading:
    """An index, which is infinite where the estimator saw no failure or nothing else."""

    beta: float
    gradient: Array | None = None
    error: float = 0.0  # a simulation's standard error, in units of beta
    reserve: float = 0.0  # how far beyond its target the index must stand for the check to pass
    estimate: Estimate | None = None
    design: Array | None = None  # where the estimate was made

    def smoothed(self, plane: "Reading") -> "Reading":
        """With the gradient of the planes, which has no scatter, if this reading bears it out."""
        if self.gradient is None or plane.gradient is None or not abs(self.beta - plane.beta) <= 0.03:
            return self
        agrees = np.abs(self.gradient - plane.gradient) <= 0.3 * np.abs(plane.gradient)
        return replace(self, gradient=np.where(agrees, plane.gradient, self.gradient))

    def carried(self, design: Array) -> Estimate | None:
        """The estimate at another design, if that is so near that the gradient bridges the step."""
        found = self.estimate
        if found is None or self.gradient is None or self.design is None:
            return None
        shift = float(self.gradient @ (design - self.design))
        if not abs(shift) < 0.1:
            return None
        ratio = float(ndtr(-self.beta - shift)) / found.pf
        bounds = found.bounds and (ratio * found.bounds[0], ratio * found.bounds[1])
        sensitivity = -density(self.beta + shift) * self.gradient
        return replace(found, pf=ratio * found.pf, bounds=bounds, sensitivity=sensitivity)


def plane_readings(program: Program, iterate: Iterate) -> dict[str, Reading]:
    """The uncorrected indices of the goals that have slots, from one batch of model calls."""
    if not len(program.slots.which):
        return {}
    position, _, short = measured(program, Position.starting(program, iterate))
    betas = program.levels(position.design, position.free) - short.values
    held, readings = Systems(program.slots, position.directions.alpha), {}
    for goal in program.goals:
        if goal.name not in program.unmodelled:
            system = program.slots.system(goal.name)
            beta, weights = held.index(goal.name, betas)
            readings[goal.name] = Reading(beta, -weights @ short.design[system.slots])
    return readings


def _target(goal: Goal) -> Target:
    """A risk counts as a target that is never met by far."""
    return Target(goal.name, goal.event, 0.0 if goal.beta is None else float(ndtr(-goal.beta)))


@dataclass(frozen=True)
class Estimator:
    """One of the methods of analysis; or, without a name, the simulation that checks optima."""

    method: str | None
    settings: Settings
    near: frozenset[str] = frozenset()  # targets that are known to be active

    def heeds(self, goal: Goal, planes: Mapping[str, Reading]) -> bool:
        """Only the checking simulation is asked about targets that the planes find met by far."""
        if self.method is None or goal.beta is None or goal.name not in planes:
            return True
        return planes[goal.name].beta < goal.beta + 3

    def estimates(
        self, program: Program, goals: Sequence[Goal], design: Array, stream: int, cov: float, slopes: bool
    ) -> dict[str, Estimate]:
        """The same `stream` draws the same random numbers at every design."""
        margins = program.model.at(design).margins
        settings = replace(self.settings, sensitivity=slopes)
        if self.method is None:
            return simulate_targets(
                margins, [_target(goal) for goal in goals], settings, stream, cov, self.near
            )
        settings = replace(settings, seed=(*settings.seed, STEERING, stream), cov=cov)
        return {goal.name: estimate(margins, goal.event, self.method, settings) for goal in goals}

    def _differences(
        self, program: Program, goal: Goal, design: Array, cov: float, at: Estimate
    ) -> Array | None:
        """The index's gradient for a method that gives none; a simulation needs long steps."""
        steps = program.sizes(design) * (1e-5 if at.cov is None else 1e-2)
        steps = np.where(design + steps > program.model.space.high, -steps, steps)
        gradient = np.zeros(len(design))
        for j in np.flatnonzero(steps):
            moved = design + steps * (np.arange(len(design)) == j)
            gradient[j] = (
                self.estimates(program, [goal], moved, 0, cov, False)[goal.name].beta - at.beta
            ) / steps[j]
        return gradient if np.isfinite(gradient).all() else None

    def read(
        self, program: Program, goals: Sequence[Goal], design: Array, stream: int, cov: float, slopes: bool
    ) -> dict[str, Reading]:
        readings = {}
        found = self.estimates(program, goals, design, stream, cov, slopes)
        for goal in goals:
            own = found[goal.name]
            beta = -math.inf if own.pf > 0.999 else math.inf if own.pf < 1e-290 else own.beta
            if not math.isfinite(beta):
                readings[goal.name] = Reading(beta, estimate=own)
                continue
            gradient = None
            if slopes and own.sensitivity is not None and np.isfinite(own.sensitivity).all():
                gradient = np.pad(-own.sensitivity / density(beta), (0, len(design) - len(own.sensitivity)))
            elif slopes and (goal.name in program.unmodelled or (self.method and own.cov is None)):
                gradient = self._differences(program, goal, design, cov, own)
            spare = reserve(_target(goal), own) if self.method is None and goal.beta is not None else 0.0
            error = (own.cov or 0.0) * own.pf / density(beta)
            readings[goal.name] = Reading(beta, gradient, error, spare, own, design)
        return readings
