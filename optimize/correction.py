"""What a better estimator adds to a strategy's planes, and a solution with such corrections."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..reliability.estimate import Estimate
from ..reliability.model import Array
from .allocation import Goal
from .program import Correction, Iterate, Program, Solution
from .readings import Reading, plane_readings

Strategy = Callable[[Program, Iterate], Solution]

NEAR = 0.7  # a target with more beta than this to spare is not corrected
COARSE = 0.03  # a reading with a larger error in beta says nothing of slopes


@dataclass(frozen=True)
class Corrected:
    """A solution, the corrected program that it solves, and the readings behind that."""

    program: Program
    solution: Solution
    readings: Mapping[str, Reading]
    stalled: bool = False  # the move limits were closed because the cost no longer fell

    def estimates(self) -> dict[str, Estimate]:
        """The latest readings of the targets, where they can be carried to the solution."""
        design = self.solution.iterate.design
        carried = {
            name: self.readings[name].carried(design)
            for name in self.solution.evaluation.betas
            if name in self.readings
        }
        return {name: estimate for name, estimate in carried.items() if estimate is not None}


def cost_size(program: Program, solution: Solution) -> float:
    """The cost, unless a constant term makes it huge or nearly 0."""
    large = program.cost_scale(solution.evaluation, program.sizes(solution.iterate.design))
    return float(np.clip(abs(solution.evaluation.cost), 0.01 * large, large))


def correction_of(
    program: Program, goal: Goal, design: Array, reach: Array, plane: Reading | None, true: Reading | None
) -> Correction:
    """The correction of one goal at `design`, from its plane reading and its better one."""
    former = program.correction(goal, design)[0]
    target = goal.beta
    if plane is None:
        assert true is not None
        beta, gradient = true.beta - true.reserve, true.gradient
        if gradient is None:  # all samples failed, or none: the planes at the medians show the way
            alone = Program(program.model, (goal,), program.low, program.high)
            rough = plane_readings(alone, Iterate(design))[goal.name]
            gradient = rough.gradient
            beta = (
                min(rough.beta, -3.0)
                if beta < 0
                else max(rough.beta, (target or 6.0) + 1)
                if beta > 30
                else beta
            )
        return Correction(beta, gradient, design, reach)
    if true is None:
        return Correction(former)
    room = math.inf if target is None else plane.beta + former - target
    if target is not None and true.beta > target + NEAR and room > 0.1:
        return Correction(former)
    if not math.isfinite(true.beta):
        agreed = target is None or room < -1
        return Correction(former if agreed else former + math.copysign(1.0, true.beta) - room)
    offset = true.beta - plane.beta
    if true.error > COARSE and offset:  # James and Stein: what may be mere scatter is not believed
        offset *= max(0.0, 1 - (true.error / offset) ** 2)
    offset -= true.reserve
    if true.gradient is None or plane.gradient is None or true.error > COARSE:
        return Correction(offset)
    return Correction(offset, true.gradient - plane.gradient, design, reach)


def failure_of(readings: Mapping[str, Reading]) -> str | None:
    for name, reading in readings.items():
        if reading.estimate is not None and math.isnan(reading.beta):
            cause = " ".join(reading.estimate.warnings).rstrip(".")
            return f"has no estimate of {name} by {reading.estimate.method}" + (
                f" ({cause})" if cause else ""
            )
    return None
