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
from .checkpoints import Checkpoint, nested, part
from .move_limits import MoveLimits
from .outcome import Monitor
from .program import FEASIBLE, Correction, Iterate, Program, Solution
from .readings import Estimator, Reading, plane_readings
from .single_loop import Position

Strategy = Callable[[Program, Iterate], Solution]

MAX_CYCLES, MAX_CALIBRATIONS = 50, 6
NEAR = 0.7  # a target with more beta than this to spare is not corrected
COARSE = 0.03  # a reading with a larger error in beta says nothing of slopes
WIDEST = 0.3  # move limit, as a share of a variable's size
NEEDLESS_GAIN = 4e-4  # simulated gradients that save less of the cost are not worth their scatter
COST_ERROR, FINEST_COV = 7e-4, 0.001


@dataclass(frozen=True)
class Corrected:
    """A solution, the corrected program that it solves, and the readings behind that."""

    program: Program
    solution: Solution
    readings: Mapping[str, Reading]

    def estimates(self) -> dict[str, Estimate]:
        """The latest readings of the targets, where they can be carried to the solution."""
        design = self.solution.iterate.design
        carried = {
            name: self.readings[name].carried(design)
            for name in self.solution.evaluation.betas
            if name in self.readings
        }
        return {name: estimate for name, estimate in carried.items() if estimate is not None}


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
    offset = true.beta - plane.beta
    if true.error > COARSE and offset:  # James and Stein: what may be mere scatter is not believed
        offset *= max(0.0, 1 - (true.error / offset) ** 2)
    offset -= true.reserve
    if true.gradient is None or plane.gradient is None or true.error > COARSE:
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


def _gain(
    program: Program,
    design: Array,
    planes: Mapping[str, Reading],
    lacks: Mapping[str, float],
    solution: Solution,
) -> float:
    """By what share the `solution` of the corrected `program` is cheaper than `design` brought on target."""
    if solution.trouble or not solution.feasible:
        return math.inf
    risks = [
        program.correction(goal, design)[0] + (planes[goal.name].beta if goal.name in planes else 0.0)
        for goal in program.goals
        if goal.beta is None
    ]
    cost = program.model.at(design).cost(program.risk_probabilities(risks)[0]).value
    cost += sum(solution.price(name) * lack for name, lack in lacks.items())
    return abs(cost - solution.evaluation.cost) / _scale(program, solution)


def _miss(program: Program, lacks: Mapping[str, float], solution: Solution) -> float:
    """The largest distance in beta from a target that is violated, or that `solution` finds active."""
    least = 1e-6 * _scale(program, solution)
    return max(
        (abs(lack) if solution.price(name) > least else lack for name, lack in lacks.items()), default=0.0
    )


@dataclass(frozen=True)
class Progress:
    """All that one cycle hands to the next."""

    iterate: Iterate
    offsets: Array  # each goal's correction at the iterate
    limits: MoveLimits
    cycles: int
    iterations: int
    blocked: int  # cycles in a row that came no nearer to a feasible design

    def to_arrays(self, program: Program) -> dict[str, Array]:
        own = {"offsets": self.offsets, "counts": np.array([self.cycles, self.iterations, self.blocked])}
        return (
            own | Position.starting(program, self.iterate).to_arrays() | nested("limits", vars(self.limits))
        )

    @staticmethod
    def from_arrays(state: Mapping[str, Array]) -> "Progress":
        position = Position.from_arrays(state)
        iterate = Iterate(position.design, position.free, position.directions)
        return Progress(
            iterate, state["offsets"], MoveLimits(**part("limits", state)), *state["counts"].tolist()
        )


def explore(
    base: Program,
    start: Solution | Iterate,
    goals: list[Goal],
    strategy: Strategy,
    estimator: Estimator,
    monitor: Monitor,
) -> Corrected:
    """Corrects `goals` until the readings promise no further gain."""
    limits = MoveLimits.of(0.1 if base.unmodelled else WIDEST, base.width)
    iterate, count = (start, 0) if isinstance(start, Iterate) else (start.iterate, start.iterations)
    checkpoint = Checkpoint(monitor, "correction", base, iterate.design)
    saved = checkpoint.recall()
    now = (
        Progress(iterate, np.zeros(len(goals)), limits, 0, count, 0)
        if saved is None
        else Progress.from_arrays(saved)
    )
    method, cov = estimator.method or "simulation", max(estimator.settings.cov, CHECK_COV)
    while True:
        design, sizes = now.iterate.design, base.sizes(now.iterate.design)
        program = base.corrected(
            {goal.name: Correction(float(now.offsets[i])) for i, goal in enumerate(goals)}
        )
        planes = plane_readings(program, now.iterate)
        estimator.settings.progress(f"correction {now.cycles + 1} by {method}")
        readings = estimator.read(
            program, [goal for goal in goals if estimator.heeds(goal, planes)], design, 0, cov, True
        )
        if (failure := _failure(readings)) is not None:
            bare = replace(base, goals=(), low=design, high=design)
            return Corrected(
                bare, replace(strategy(bare, Iterate(design)), iterations=now.iterations, trouble=failure), {}
            )
        reach = np.where(sizes > 0, 2 * now.limits.shares * sizes, 1.0)
        corrections = {
            goal.name: _correction(
                program, goal, design, reach, planes.get(goal.name), readings.get(goal.name)
            )
            for goal in goals
        }
        unchanged = all(own.slope is None and not own.offset for own in corrections.values())
        if unchanged and now.cycles == 0 and isinstance(start, Solution) and not start.trouble:
            return Corrected(base, start, readings)
        low, high = now.limits.box(design, sizes, base.low, base.high)
        program = replace(base, corrections=corrections, low=low, high=high)
        solution = strategy(program, now.iterate)
        solution = replace(solution, iterations=now.iterations + solution.iterations)

        lacks = _shortfalls(base, readings)
        gain, miss = _gain(program, design, planes, lacks, solution), _miss(program, lacks, solution)
        noise = max((reading.error for reading in readings.values()), default=0.0)
        if noise and now.cycles == 0 and not base.unmodelled and gain <= NEEDLESS_GAIN and miss <= 0.1:
            program = base.corrected({name: Correction(own.offset) for name, own in corrections.items()})
            level = strategy(program, now.iterate)
            readings = {name: reading.smoothed(planes[name]) for name, reading in readings.items()}
            return Corrected(
                program, replace(level, iterations=solution.iterations + level.iterations), readings
            )
        limits = now.limits.after(solution.iterate.design - design, sizes, WIDEST)
        lack = max(lacks.values(), default=0.0)
        idle = np.abs(limits.step).max() < 1e-3 or abs(solution.evaluation.violation - lack) < 0.01 * lack
        offsets = np.array([program.correction(goal, solution.iterate.design)[0] for goal in goals])
        blocked = now.blocked + 1 if idle and not solution.feasible else 0
        now = Progress(solution.iterate, offsets, limits, now.cycles + 1, solution.iterations, blocked)
        settled = (
            gain <= 1e-4 and miss <= max(0.03, min(3 * noise, 0.1))
            if noise
            else gain <= 1e-6 and miss <= FEASIBLE
        )
        if solution.trouble or blocked >= 2 or settled:
            return Corrected(program, solution, readings)
        # `auto` gives up on its planes sooner, as it can go on without them.
        if now.cycles >= (MAX_CYCLES if base.unmodelled or estimator.method else MAX_CYCLES // 3):
            return Corrected(
                program,
                replace(solution, trouble=f"did not settle in {now.cycles} cycles of {method}"),
                readings,
            )
        checkpoint.store(partial(now.to_arrays, base))


def _needed_cov(program: Program, solution: Solution) -> float:
    """The c.o.v. of pf at which the cost is right to `COST_ERROR`, and the check all but sure to pass."""
    scale = _scale(program, solution)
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
        if (failure := _failure(readings)) is not None:
            return replace(found, solution=replace(solution, iterations=count, trouble=failure))
        corrections, largest = {}, 0.0
        for goal in goals:
            plane, true = planes.get(goal.name, Reading(0.0)), readings[goal.name]
            shift = (
                _correction(program, goal, design, design, plane, true).offset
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
        found = Corrected(program, replace(solution, iterations=count), readings)
        # The error of a shift is of second order in it, so a small one needs no further simulation.
        if largest <= (0.1 if dear else 0.03) or solution.trouble or not solution.feasible:
            return found
    trouble = f"did not settle in {MAX_CALIBRATIONS} calibrations by simulation"
    return replace(found, solution=replace(found.solution, trouble=trouble))
