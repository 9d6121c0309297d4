"""Moves a strategy's optimum to that of a better estimator than its own planes.

Each cycle reads the goals' indices and gradients by the estimator, adds the differences to the planes'
as a `Correction`, and solves again under move limits. The corrected program agrees with the estimator
to first order at the cycle's design, so a design that no longer moves is the estimator's optimum. A
goal without planes, such as collapse, has the correction alone, which makes this sequential convex
programming. A system estimator looks for its significant cut sets again in every cycle.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..reliability.model import Array
from .allocation import Goal
from .check import CHECK_COV
from .checkpoints import Checkpoint, nested, part
from .correction import Corrected, Strategy, correction_of, cost_size, failure_of
from .cuts import Cuts
from .move_limits import MoveLimits
from .outcome import Monitor
from .program import FEASIBLE, Correction, Iterate, Program, Solution
from .readings import Estimator, Reading, plane_readings
from .single_loop import Position

# Cycles for `auto`, which can go on without its planes; for a named estimator; and without planes.
FEW_CYCLES, MAX_CYCLES, BARE_CYCLES = 20, 50, 150
CONFIRMING = 100  # the first random stream that calibration leaves alone
STALE_CYCLES = 15
WIDEST = 0.3  # move limit, as a share of a variable's size
FLATTEST = 2.0  # beyond the widest limit, only the corrections' poles still recede
NEEDLESS_GAIN = 4e-4  # simulated gradients that save less of the cost are not worth their scatter


def _shortfalls(program: Program, readings: Mapping[str, Reading]) -> dict[str, float]:
    """By target, how much beta the readings lack."""
    return {
        goal.name: goal.beta + readings[goal.name].reserve - float(np.clip(readings[goal.name].beta, -10, 40))
        for goal in program.goals
        if goal.beta is not None and goal.name in readings
    }


def _on_target(
    program: Program,
    design: Array,
    planes: Mapping[str, Reading],
    lacks: Mapping[str, float],
    solution: Solution,
) -> float:
    """What `design` would cost if brought on target, at the prices of the corrected program's `solution`."""
    if solution.trouble or not solution.feasible:
        return math.inf
    risks = [
        program.correction(goal, design)[0] + (planes[goal.name].beta if goal.name in planes else 0.0)
        for goal in program.goals
        if goal.beta is None
    ]
    cost = program.model.at(design).cost(program.risk_probabilities(risks)[0]).value
    return cost + sum(solution.price(name) * lack for name, lack in lacks.items())


def _miss(program: Program, lacks: Mapping[str, float], solution: Solution) -> float:
    """The largest distance in beta from a target that is violated, or that `solution` finds active."""
    least = 1e-6 * cost_size(program, solution)
    return max(
        (abs(lack) if solution.price(name) > least else lack for name, lack in lacks.items()), default=0.0
    )


@dataclass(frozen=True)
class Progress:
    """All that one cycle hands to the next."""

    iterate: Iterate
    offsets: Array  # each goal's correction at the iterate
    limits: MoveLimits
    cuts: Mapping[str, Cuts]  # by goal without planes
    cycles: int
    iterations: int
    blocked: int = 0  # cycles in a row that came no nearer to a feasible design
    quiet: int = 0  # cycles in a row that gained next to nothing
    stale: int = 0  # cycles since the least cost so far
    least: float = math.inf

    def to_arrays(self, program: Program) -> dict[str, Array]:
        state = Position.starting(program, self.iterate).to_arrays() | nested("limits", vars(self.limits))
        for number, name in enumerate(sorted(self.cuts)):
            state |= nested(f"cuts{number}", vars(self.cuts[name]))
        return state | {
            "offsets": self.offsets,
            "counts": np.array([self.cycles, self.iterations, self.blocked, self.quiet, self.stale]),
            "least": np.array(self.least),
        }

    @staticmethod
    def from_arrays(state: Mapping[str, Array], program: Program) -> "Progress":
        position, limits = Position.from_arrays(state), MoveLimits(**part("limits", state))
        iterate = Iterate(position.design, position.free, position.directions)
        cuts = {
            name: Cuts(**part(f"cuts{number}", state))
            for number, name in enumerate(sorted(program.unmodelled))
        }
        counted = Progress(iterate, state["offsets"], limits, cuts, *state["counts"].tolist())
        return replace(counted, least=float(state["least"]))

    @staticmethod
    def starting(program: Program, start: Solution | Iterate, goals: int) -> "Progress":
        iterate, count = (start, 0) if isinstance(start, Iterate) else (start.iterate, start.iterations)
        limits = MoveLimits.of(0.1 if program.unmodelled else WIDEST, program.width)
        cuts = dict.fromkeys(program.unmodelled, Cuts.none(program.width))
        return Progress(iterate, np.zeros(goals), limits, cuts, 0, count)


def _limited(
    program: Program,
    now: Progress,
    goals: list[Goal],
    planes: Mapping[str, Reading],
    readings: Mapping[str, Reading],
) -> tuple[Program, dict[str, Cuts]]:
    """The program corrected by the `readings`, within the move limits; and the cuts with those readings."""
    design, sizes = now.iterate.design, program.sizes(now.iterate.design)
    reach = np.where(sizes > 0, 2 * now.limits.shares * sizes, 1.0)
    corrections, cuts = {}, {}
    for goal in goals:
        name = goal.name
        corrections[name] = correction_of(program, goal, design, reach, planes.get(name), readings.get(name))
        if name in now.cuts:
            cuts[name], corrections[name] = now.cuts[name].with_latest(corrections[name], program.low > 0)
    box = replace(now.limits, shares=np.minimum(now.limits.shares, WIDEST))
    low, high = box.box(design, sizes, program.low, program.high)
    return replace(program, corrections=corrections, low=low, high=high), cuts


def _after(
    now: Progress, solution: Solution, sizes: Array, lack: float, cost: float, quiet: bool
) -> Progress:
    """The progress after a cycle that began at `cost`, `lack` short of its worst target."""
    found = solution.evaluation
    limits = now.limits.after(solution.iterate.design - now.iterate.design, sizes, FLATTEST, eager=True)
    idle = np.abs(limits.step).max() < 1e-3 or abs(found.violation - lack) < 0.01 * lack
    cost = cost if lack < 0.1 else math.inf
    better = math.isinf(now.least) or cost + 5e-4 * abs(cost) < now.least
    closing = now.stale >= STALE_CYCLES  # only scatter moves the design now
    if closing and solution.feasible:
        limits = replace(limits, shares=np.minimum(limits.shares, 0.5 * now.limits.shares))
    return replace(
        now,
        iterate=solution.iterate,
        limits=limits,
        cycles=now.cycles + 1,
        iterations=solution.iterations,
        # Limits that have closed may shut out a feasible design, which says nothing of the bounds.
        blocked=now.blocked + 1 if idle and not solution.feasible and not closing else 0,
        quiet=now.quiet + 1 if quiet else 0,
        stale=0 if better else now.stale + 1,
        least=cost if better else now.least,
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
    now = Progress.starting(base, start, len(goals))
    checkpoint = Checkpoint(monitor, "exploration", base, now.iterate.design)
    if (saved := checkpoint.recall()) is not None:
        now = Progress.from_arrays(saved, base)
    method, cov = estimator.method or "simulation", max(estimator.settings.cov, CHECK_COV)
    while True:
        design, sizes = now.iterate.design, base.sizes(now.iterate.design)
        program = base.corrected(
            {goal.name: Correction(float(now.offsets[i])) for i, goal in enumerate(goals)}
        )
        planes = plane_readings(program, now.iterate)
        estimator.settings.progress(f"correction {now.cycles + 1} by {method}")
        # Common random numbers, but a quiet cycle may be their luck and is confirmed with others.
        stream = CONFIRMING + now.cycles if now.quiet else 0
        heeded = [goal for goal in goals if estimator.heeds(goal, planes)]
        readings = estimator.read(program, heeded, design, stream, cov, True)
        if (failure := failure_of(readings)) is not None:
            bare = replace(base, goals=(), low=design, high=design)
            return Corrected(
                bare, replace(strategy(bare, Iterate(design)), iterations=now.iterations, trouble=failure), {}
            )
        program, cuts = _limited(program, now, goals, planes, readings)
        corrections = program.corrections
        unchanged = all(own.slope is None and not own.offset for own in corrections.values())
        if unchanged and now.cycles == 0 and isinstance(start, Solution) and not start.trouble:
            return Corrected(base, start, readings)
        solution = strategy(program, now.iterate)
        solution = replace(solution, iterations=now.iterations + solution.iterations)

        lacks = _shortfalls(base, readings)
        cost, miss = _on_target(program, design, planes, lacks, solution), _miss(program, lacks, solution)
        gain = abs(cost - solution.evaluation.cost) / cost_size(program, solution)
        noise = max((reading.error for reading in readings.values()), default=0.0)
        if noise and now.cycles == 0 and not base.unmodelled and gain <= NEEDLESS_GAIN and miss <= 0.1:
            program = base.corrected({name: Correction(own.offset) for name, own in corrections.items()})
            level = strategy(program, now.iterate)
            readings = {name: reading.smoothed(planes[name]) for name, reading in readings.items()}
            return Corrected(
                program, replace(level, iterations=solution.iterations + level.iterations), readings
            )
        quiet = gain <= (1e-4 if noise else 1e-6) and miss <= (
            max(0.03, min(3 * noise, 0.1)) if noise else FEASIBLE
        )
        offsets = np.array([program.correction(goal, solution.iterate.design)[0] for goal in goals])
        now = replace(
            _after(now, solution, sizes, max(lacks.values(), default=0.0), cost, quiet),
            offsets=offsets,
            cuts=cuts,
        )
        closed = now.stale > STALE_CYCLES + 5 and solution.feasible and miss <= 0.03
        if solution.trouble or closed or now.blocked >= 2 or now.quiet >= (2 if noise else 1):
            return Corrected(program, solution, readings, stalled=now.stale > STALE_CYCLES)
        if now.cycles >= (BARE_CYCLES if base.unmodelled else MAX_CYCLES if estimator.method else FEW_CYCLES):
            return Corrected(
                program,
                replace(solution, trouble=f"did not settle in {now.cycles} cycles of {method}"),
                readings,
            )
        checkpoint.store(partial(now.to_arrays, base))
