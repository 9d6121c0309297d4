"""Moves a strategy's optimum to that of a better estimator than its own planes.

Each cycle reads the goals' indices and gradients by the estimator, adds the differences to the planes'
as a `Correction`, and solves again under move limits. The corrected program agrees with the estimator
to first order at the cycle's design, so a design that no longer moves is the estimator's optimum. A
goal without planes, such as collapse, has the correction alone, which makes this sequential convex
programming. A system estimator looks for its significant cut sets again in every cycle.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from ..reliability.estimate import Estimate
from ..reliability.model import Array
from .allocation import Goal, density
from .check import CHECK_COV, STEERING_COV
from .checkpoints import Checkpoint
from .outcome import Monitor
from .program import FEASIBLE, Correction, Iterate, Program, Solution
from .readings import Estimator, Reading, plane_readings
from .single_loop import Position

Strategy = Callable[[Program, Iterate], Solution]

MAX_CYCLES, MAX_CALIBRATIONS = 50, 6
NEAR = 0.7  # a target with more beta than this to spare is not corrected
WIDEST = 0.3  # move limit, as a share of a variable's size
COST_ERROR, FINEST_COV = 7e-4, 0.001


@dataclass(frozen=True)
class Corrected:
    """A solution, the corrected program that it solves, and the readings behind that."""

    program: Program
    solution: Solution
    readings: Mapping[str, Reading]
    cycles: int = 0

    def estimates(self) -> dict[str, Estimate]:
        """The latest readings of the targets, carried over the last small step of the design."""
        estimates = {}
        for name, beta in self.solution.evaluation.betas.items():
            reading = self.readings.get(name)
            if (
                reading is None
                or reading.estimate is None
                or not abs(beta - reading.beta) < 0.1 + reading.reserve
            ):
                continue
            found = reading.estimate
            ratio = float(ndtr(-beta - reading.reserve)) / found.pf
            bounds = found.bounds and (ratio * found.bounds[0], ratio * found.bounds[1])
            estimates[name] = replace(found, pf=ratio * found.pf, bounds=bounds)
        return estimates


def _scale(program: Program, solution: Solution) -> float:
    """The cost, unless a constant term makes it huge or nearly 0."""
    large = program.cost_scale(solution.evaluation, program.sizes(solution.iterate.design))
    return float(np.clip(abs(solution.evaluation.cost), 0.01 * large, large))


def _correction(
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
    offset = true.beta - true.reserve - plane.beta
    if true.gradient is None or plane.gradient is None or true.error > 0.03:
        return Correction(offset)
    return Correction(offset, true.gradient - plane.gradient, design, reach)


def _failure(readings: Mapping[str, Reading]) -> str | None:
    for name, reading in readings.items():
        if reading.estimate is not None and math.isnan(reading.beta):
            cause = " ".join(reading.estimate.warnings).rstrip(".")
            return f"has no estimate of {name} by {reading.estimate.method}" + (
                f" ({cause})" if cause else ""
            )
    return None


def _shortfalls(program: Program, readings: Mapping[str, Reading]) -> dict[str, float]:
    """By target, how much beta the readings lack."""
    return {
        goal.name: goal.beta + readings[goal.name].reserve - float(np.clip(readings[goal.name].beta, -10, 40))
        for goal in program.goals
        if goal.beta is not None and goal.name in readings
    }


def _limits(shares: Array, step: Array, previous: Array) -> Array:
    """Move limits narrow where a variable turned back, and widen where it kept on."""
    turned = np.clip(0.6 * np.maximum(np.abs(step), np.abs(previous)), 0.3 * shares, 0.6 * shares)
    kept = np.where(np.abs(step) > 0.2 * shares, np.minimum(1.5 * shares, WIDEST), shares)
    significant = np.minimum(np.abs(step), np.abs(previous)) > 1e-6
    return np.where((step * previous < 0) & significant, turned, kept)


def _saved(
    position: Position, offsets: list[float], shares: Array, step: Array, counts: list[int]
) -> dict[str, Array]:
    return position.to_arrays() | {
        "offsets": np.array(offsets),
        "shares": shares,
        "step": step,
        "counts": np.array(counts),
    }


def explore(
    base: Program,
    start: Solution | Iterate,
    goals: list[Goal],
    strategy: Strategy,
    estimator: Estimator,
    monitor: Monitor,
) -> Corrected:
    """Cycles until the estimator's readings promise no further gain. Only `goals` are corrected."""
    iterate, count = (start, 0) if isinstance(start, Iterate) else (start.iterate, start.iterations)
    program, number, hopeless = base, 0, 0
    shares = np.full(base.width, 0.1 if base.unmodelled else WIDEST)
    previous = np.zeros(base.width)
    checkpoint = Checkpoint(monitor, "correction", base, iterate.design)
    if (saved := checkpoint.recall()) is not None:
        position = Position.from_arrays(saved)
        iterate = Iterate(position.design, position.free, position.directions)
        program = base.corrected(
            {g.name: Correction(float(o)) for g, o in zip(goals, saved["offsets"], strict=True)}
        )
        shares, previous, (number, count, hopeless) = saved["shares"], saved["step"], saved["counts"].tolist()
    cov = max(estimator.settings.cov, CHECK_COV)
    while True:
        design, sizes = iterate.design, base.sizes(iterate.design)
        planes = plane_readings(program, iterate)
        # Only the checking simulation is asked about targets that the planes find far off.
        asked = [
            goal
            for goal in goals
            if estimator.method is None
            or goal.beta is None
            or goal.name not in planes
            or planes[goal.name].beta < goal.beta + 3
        ]
        estimator.settings.progress(f"correction {number + 1}: {estimator.method or 'simulation'}")
        readings = estimator.read(program, asked, design, 0, cov, True)
        if (failure := _failure(readings)) is not None:
            stay = strategy(replace(base, low=design, high=design), iterate)
            return Corrected(base, replace(stay, iterations=count, trouble=failure), {}, number)
        radius = shares * sizes
        reach = np.where(radius > 0, 2 * radius, 1.0)
        corrections = {
            goal.name: _correction(
                program, goal, design, reach, planes.get(goal.name), readings.get(goal.name)
            )
            for goal in goals
        }
        low, high = np.maximum(base.low, design - radius), np.minimum(base.high, design + radius)
        limited = replace(base, corrections=corrections, low=low, high=high)
        solution = strategy(limited, iterate)
        number, count = number + 1, count + solution.iterations
        solution = replace(solution, iterations=count)

        lacks = _shortfalls(base, readings)
        prices = {name: solution.price(name) for name in lacks}
        risks = [
            corrections[g.name].offset + (planes[g.name].beta if g.name in planes else 0.0)
            if g.name in corrections
            else planes[g.name].beta
            for g in base.goals
            if g.beta is None
        ]
        cost = base.model.at(design).cost(base.risk_probabilities(risks)[0]).value
        gain = cost + sum(prices[name] * lack for name, lack in lacks.items()) - solution.evaluation.cost
        noisy = any(reading.error > 0 for reading in readings.values())
        scale = _scale(base, solution)
        close = all(
            (abs(lack) if prices[name] > 1e-6 * scale else lack)
            <= (max(0.03, 3 * readings[name].error) if noisy else FEASIBLE)
            for name, lack in lacks.items()
        )
        settled = close and solution.feasible and abs(gain) <= (1e-4 if noisy else 1e-6) * scale
        step = (solution.iterate.design - design) / np.where(sizes > 0, sizes, 1)
        lacking = max(lacks.values(), default=0.0)
        blocked = np.abs(step).max() < 1e-3 or abs(solution.evaluation.violation - lacking) < 0.01 * lacking
        hopeless = hopeless + 1 if blocked and not solution.feasible else 0
        if settled or hopeless >= 2 or solution.trouble:
            return Corrected(limited, solution, readings, number)
        if number >= (MAX_CYCLES if base.unmodelled or estimator.method else MAX_CYCLES // 3):
            trouble = f"did not settle in {number} cycles of {estimator.method or 'simulation'}"
            return Corrected(limited, replace(solution, trouble=trouble), readings, number)
        iterate, shares, previous = solution.iterate, _limits(shares, step, previous), step
        offsets = [limited.correction(goal, iterate.design)[0] for goal in goals]
        program = base.corrected({g.name: Correction(o) for g, o in zip(goals, offsets, strict=True)})
        checkpoint.store(
            partial(
                _saved, Position.starting(base, iterate), offsets, shares, step, [number, count, hopeless]
            )
        )


def _needed_cov(program: Program, solution: Solution) -> float:
    """The c.o.v. of pf at which the cost is right to `COST_ERROR`."""
    elasticities = [
        solution.price(goal.name) * ndtr(-goal.beta) / density(goal.beta)
        for goal in program.goals
        if goal.beta is not None
    ]
    elasticity = math.hypot(*elasticities) / _scale(program, solution)
    return float(np.clip(COST_ERROR / max(elasticity, 1e-9), FINEST_COV, STEERING_COV))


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


def calibrate(found: Corrected, strategy: Strategy, estimator: Estimator, dear: bool) -> Corrected:
    """Puts the active targets on their true probabilities by precise simulations, with the slopes held."""
    program, solution = found.program, found.solution
    count = solution.iterations
    cov = _needed_cov(program, solution)
    for number in range(1, MAX_CALIBRATIONS + 1):
        design = solution.iterate.design
        estimator.settings.progress(f"calibration {number}: simulation to a c.o.v. of {100 * cov:.2g} %")
        planes = plane_readings(program, solution.iterate)
        readings = estimator.read(program, program.goals, design, number, cov, False)
        if (failure := _failure(readings)) is not None:
            return replace(found, solution=replace(solution, iterations=count, trouble=failure))
        corrections, largest = {}, 0.0
        for goal in program.goals:
            plane, true = planes.get(goal.name, Reading(0.0)), readings[goal.name]
            shift = (
                _correction(program, goal, design, design, plane, true).offset
                - program.correction(goal, design)[0]
            )
            former = program.corrections.get(goal.name, Correction(0.0))
            corrections[goal.name] = replace(former, offset=former.offset + shift)
            largest = max(largest, abs(shift) - 2 * true.error)
        program = program.corrected(corrections)
        iterate = solution.iterate
        for attempt in range(4):
            program = _widened(program) if attempt else program
            solution = strategy(program, iterate)
            count += solution.iterations
            if solution.feasible:
                break
        found = Corrected(program, replace(solution, iterations=count), readings, found.cycles + 1)
        # The error of a shift is of second order in it, so a small one needs no further simulation.
        if largest <= (0.1 if dear else 0.03) or solution.trouble or not solution.feasible:
            return found
    trouble = f"did not settle in {MAX_CALIBRATIONS} calibrations by simulation"
    return replace(found, solution=replace(found.solution, trouble=trouble))
