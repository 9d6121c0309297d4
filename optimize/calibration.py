"""The last stage of `auto`: precise simulations put the active targets on their true probabilities."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from .allocation import Goal, density
from .check import CHECK_COV, STEERING_COV
from .correction import NEAR, Corrected, Strategy, correction_of, cost_size, failure_of
from .program import Correction, Program, Solution
from .readings import Estimator, Reading, plane_readings

MAX_CALIBRATIONS = 6
COST_ERROR = 7e-4  # the standard error that simulation may leave in the cost
FINEST_COV = 0.001


def _needed_cov(program: Program, solution: Solution) -> float:
    """The c.o.v. of pf at which the cost is right to `COST_ERROR`, and the check all but sure to pass."""
    scale = cost_size(program, solution)
    elasticities = [
        solution.price(goal.name) / scale * ndtr(-goal.beta) / density(goal.beta)
        for goal in program.goals
        if goal.beta is not None
    ]
    coarsest = CHECK_COV if len(program.goals) == len(elasticities) == 1 else STEERING_COV
    return float(np.clip(COST_ERROR / max(math.hypot(*elasticities), 1e-9), FINEST_COV, coarsest))


def _suffices(found: Corrected, goal: Goal, cov: float) -> bool:
    """Whether the latest reading of a target leaves nothing to calibrate."""
    reading, own = found.readings.get(goal.name), found.program.corrections.get(goal.name, Correction(0.0))
    if reading is None or reading.estimate is None or goal.beta is None or own.slope is not None:
        return False
    if reading.beta > goal.beta + NEAR:
        return found.solution.evaluation.betas[goal.name] > goal.beta + 0.1
    return (reading.estimate.cov or math.inf) <= cov and abs(reading.beta - goal.beta) <= 0.03


def _widened(program: Program) -> Program:
    """The same with move limits four times as wide."""
    space, centre = program.model.space, (program.low + program.high) / 2
    radius = 2 * (program.high - program.low)
    corrections = {
        name: own if own.reach is None else replace(own, reach=6 * own.reach)
        for name, own in program.corrections.items()
    }
    low, high = np.maximum(space.low, centre - radius), np.minimum(space.high, centre + radius)
    return replace(program, corrections=corrections, low=low, high=high)


def calibrate(
    found: Corrected, goals: list[Goal], strategy: Strategy, estimator: Estimator, dear: bool
) -> Corrected:
    """Puts the active targets on their true probabilities by precise simulations, with the slopes held."""
    program, solution = found.program, found.solution
    count = solution.iterations
    cov = _needed_cov(program, solution)
    if all(_suffices(found, goal, cov) for goal in goals):
        return found
    for number in range(1, MAX_CALIBRATIONS + 1):
        design = solution.iterate.design
        estimator.settings.progress(f"calibration {number}: simulation to a c.o.v. of {100 * cov:.2g} %")
        planes = plane_readings(program, solution.iterate)
        readings = estimator.read(program, goals, design, number, cov, not dear)
        if (failure := failure_of(readings)) is not None:
            return replace(found, solution=replace(solution, iterations=count, trouble=failure))
        corrections, largest = {}, 0.0
        for goal in goals:
            plane, true = planes.get(goal.name, Reading(0.0)), readings[goal.name]
            shift = (
                correction_of(program, goal, design, design, plane, true).offset
                - program.correction(goal, design)[0]
            )
            former = program.corrections.get(goal.name, Correction(0.0))
            corrections[goal.name] = replace(former, offset=former.offset + shift)
            largest = max(largest, min(abs(shift), abs(shift + true.reserve)) - 2 * true.error)
        program = program.corrected(corrections)
        iterate = solution.iterate
        for attempt in range(4):
            program = _widened(program) if attempt else program
            solution = strategy(program, iterate)
            count += solution.iterations
            if solution.feasible:
                break
        found = Corrected(program, replace(solution, iterations=count), readings, found.stalled)
        # The error of a shift is of second order in it, so a small one needs no further simulation.
        if largest <= (0.1 if dear else 0.03) or solution.trouble or not solution.feasible:
            return found
    trouble = f"did not settle in {MAX_CALIBRATIONS} calibrations by simulation"
    return replace(found, solution=replace(found.solution, trouble=trouble))
