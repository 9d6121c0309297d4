"""The strategies that hand whole subproblems to an optimizer: RIA, PMA, SORA and the deterministic one.

A cycle holds the correlations of the systems fixed, solves the program, and finds the directions again.
Within a cycle RIA searches each design point and PMA each inverse design point at every trial design,
while SORA (Du and Chen 2004) keeps the points of the cycle's start. It keeps them in standard normal
space: for a fixed deviation that is the usual shift, and for a fixed c.o.v. the shift follows the mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..reliability.form import design_points, inverse_points
from ..reliability.margins import Margins
from ..reliability.model import Array, ModelError
from .allocation import Systems
from .checkpoints import Checkpoint, nested, part
from .directions import Directions, unit
from .move_limits import MoveLimits
from .optimizers import Minimum, minimize
from .outcome import Iteration, Monitor, Options
from .program import FEASIBLE, Evaluation, Iterate, Program, Solution
from .shortfalls import (
    FARTHEST,
    NEAREST,
    Shortfalls,
    Tangents,
    of_planes,
    of_points,
    points_along,
    tangents_at,
    tangents_at_means,
)
from .single_loop import Position, measured

MAX_CYCLES = 40
MAX_ITERATIONS = 300
SPAN = 2.0  # how far a component target may move in one cycle

# Solves a deterministic stage in the place of the optimizer, from a start and within the program's box,
# with each slot's signed limit state >= 0 at its row of points in standard normal space.
Stage = Callable[[Program, Array, Array], Minimum]


def inverse_directions(margins: Margins, program: Program, levels: Array) -> tuple[Array, Array]:
    """Each slot's direction to its inverse design point, and whether the search found it."""
    slots = program.slots
    if not len(levels):
        return np.zeros((0, margins.size)), np.zeros(0, bool)
    radii = np.clip(levels, NEAREST, FARTHEST)
    points = inverse_points(margins, slots.which, slots.sign * radii)
    # The point itself is asked first: where g is flat, its gradient gives no direction.
    by_gradient = slots.sign[:, None] * np.array([point.alpha for point in points])
    alpha = unit(np.sign(radii)[:, None] * np.array([point.u for point in points]), by_gradient)
    return np.nan_to_num(alpha), np.array([point.converged for point in points])


@dataclass(frozen=True)
class Cycle:
    """The program as one cycle sees it."""

    program: Program
    kind: str  # "ria", "pma", "sora", or "single-loop": SORA with one step in the place of each search
    alpha: Array
    scales: Array | None  # None measures them afresh

    @cached_property
    def _held(self) -> Systems:
        return Systems(self.program.slots, self.alpha)

    def _tangents(self, margins: Margins, levels: Array) -> tuple[Tangents, Array | None]:
        """The limit states at the strategy's points, and the directions if those lie at b alpha."""
        program, slots = self.program, self.program.slots
        if program.at_means:
            return tangents_at_means(margins, slots, program.width), None
        if self.kind == "ria" and len(levels):
            found = design_points(margins, slots.which)
            points = np.array([point.u for point in found])
            # Where there is no design point, as far from failure, the plane at b alpha keeps the sign.
            lost = np.array([not (point.converged and np.isfinite(point.u).all()) for point in found])
            points[lost] = points_along(levels, self.alpha)[lost]
            return tangents_at(margins, slots, points, program.width), None
        alpha = self.alpha
        if self.kind == "pma":
            alpha = unit(inverse_directions(margins, program, levels)[0], alpha)
        return tangents_at(margins, slots, points_along(levels, alpha), program.width), alpha

    def at(self, design: Array, free: Array) -> tuple[Evaluation, Shortfalls, Tangents]:
        program = self.program
        state, levels = program.model.at(design), program.levels(design, free)
        tangents, alpha = self._tangents(state.margins, levels)
        if not tangents.defined.all():
            tangents = replace(
                tangents,
                values=np.full(len(levels), np.nan),
                inputs=np.nan_to_num(tangents.inputs),
                design=np.zeros_like(tangents.design),
            )
        indices = self.kind == "ria" and not program.at_means
        scales = tangents.scales(program.sizes(design)) if self.scales is None or indices else self.scales
        short = (
            of_planes(tangents, levels, scales)
            if alpha is None
            else of_points(tangents, levels, alpha, scales)
        )
        return program.evaluate(state, design, levels, self._held, short), short, tangents

    def solve(
        self, design: Array, free: Array, options: Options, monitor: Monitor, tolerance: float
    ) -> Minimum:
        """The minimum over the design and the free component targets."""
        program, width = self.program, self.program.width
        spans = np.maximum(SPAN, -free)
        ceiling = np.maximum(program.free_range(design)[1], free)
        last, betas = design, {}
        stage = "deterministic" if program.at_means else self.kind if len(self.alpha) else "move limits"

        def function(x: Array) -> tuple[float, Array, Array, Array]:
            found = self.at(x[:width], x[width:])[0]
            betas.update(found.betas)
            return found.cost, found.gradient, found.values, found.jacobian

        def watch(x: Array, cost: float, values: Array) -> None:
            nonlocal last
            violation = float(values.max()) if len(values) else 0.0
            monitor.step(Iteration(cost, violation, program.change(last, x[:width]), dict(betas), stage))
            last = x[:width].copy()

        return minimize(
            function,
            np.concatenate([design, free]),
            np.concatenate([program.low, free - spans]),
            np.concatenate([program.high, np.minimum(free + spans, ceiling)]),
            optimizer=options.optimizer,
            max_iterations=options.max_iterations or MAX_ITERATIONS,
            tolerance=tolerance,
            callback=watch,
            seed=options.settings.seed,
        )


def _refreshed(program: Program, kind: str, position: Position) -> tuple[Directions, Array]:
    """The directions at a new design, and the slots whose search failed."""
    levels = program.levels(position.design, position.free)
    directions, found = position.directions, np.ones(len(levels), bool)
    if program.at_means or not len(levels):
        return directions, ~found
    margins = program.model.at(position.design).margins
    if kind == "single-loop":
        points = points_along(levels, directions.bearing)
        return directions.towards(
            np.nan_to_num(-tangents_at(margins, program.slots, points, program.width).inputs)
        ), ~found
    if kind == "ria":
        nearest = design_points(margins, program.slots.which)
        found = np.array([point.converged for point in nearest])
        proposed = np.nan_to_num(program.slots.sign[:, None] * np.array([point.alpha for point in nearest]))
        if not found.all():
            proposed[~found] = inverse_directions(margins, program, levels)[0][~found]
    else:
        proposed, found = inverse_directions(margins, program, levels)
    return directions.towards(proposed), ~found


def _saved(position: Position, limits: MoveLimits, number: int, count: int) -> dict[str, Array]:
    return position.to_arrays() | nested("limits", vars(limits)) | {"counts": np.array([number, count])}


def _solved(
    cycle: Cycle, start: Position, options: Options, monitor: Monitor, tolerance: float, stage: Stage | None
) -> Minimum:
    """One cycle's minimum in (d, b). A `stage` finds d, at the b that the optimizer found."""
    program, free = cycle.program, start.free
    multipliers = np.zeros(len(program.model.constraint_names) + len(cycle.alpha) + len(program.goals))
    if stage is None or len(free):
        found = cycle.solve(start.design, free, options, monitor, tolerance)
        if stage is None:
            return found
        free, multipliers = found.x[program.width :], found.multipliers
    found = stage(program, start.design, points_along(program.levels(start.design, free), cycle.alpha))
    return replace(found, x=np.concatenate([found.x[: program.width], free]), multipliers=multipliers)


def cycles(
    kind: str,
    program: Program,
    start: Iterate,
    options: Options,
    monitor: Monitor,
    tolerance: float,
    stage: Stage | None = None,
) -> Solution:
    """Runs cycles until one leaves the cost, the violation and the directions as they were."""
    position, number, count = Position.starting(program, start), 0, 0
    width, ranges, limits = program.width, program.high - program.low, MoveLimits.of(1.0, program.width)
    checkpoint = Checkpoint(monitor, "cycles", program, position.design)
    if (saved := checkpoint.recall()) is not None:
        position, (number, count) = Position.from_arrays(saved), saved["counts"].tolist()
        limits = MoveLimits(**part("limits", saved))
    else:
        position = measured(program, position)[0]
        position = replace(position, directions=_refreshed(program, kind, position)[0].calmed())
    # Without component targets to move or points to refresh, a second cycle would be the first again.
    once = not len(program.slots.which) or (kind in ("ria", "pma") and not program.slots.free)
    while True:
        design, alpha = position.design, position.directions.alpha
        before, _, tangents = Cycle(program, "sora", alpha, None).at(design, position.free)
        if not before.defined:
            names = program.slots.named(~tangents.defined) or "the objective"
            raise ModelError(f"{names} is undefined at the points that the targets lead to")
        low, high = limits.box(design, ranges, program.low, program.high)
        cycle = Cycle(
            replace(program, low=low, high=high), kind, alpha, tangents.scales(program.sizes(design))
        )
        found = _solved(cycle, position, options, monitor, tolerance, stage)
        number, count = number + 1, count + found.iterations
        position = replace(position, design=found.x[:width], free=found.x[width:])
        directions, lost = _refreshed(program, kind, position)
        position, limits = (
            replace(position, directions=directions),
            limits.after(position.design - design, ranges, 1.0),
        )
        after, short, _ = Cycle(program, kind, directions.alpha, None).at(position.design, position.free)
        iterate = Iterate(position.design, position.free, directions)
        solution = Solution(iterate, after, short, found.multipliers[: len(after.values)], count)

        turning = (short.values > -0.5) & (directions.unrest > 0.01)
        scale = program.cost_scale(after, program.sizes(position.design))
        still = abs(after.cost - before.cost) <= 10 * tolerance * scale
        met = after.violation <= (FEASIBLE if still or stage else 10 * tolerance)
        stuck = not found.feasible and abs(after.violation - before.violation) <= 1e-3 * after.violation
        if (once and met and found.converged) or (still and (met or stuck) and not turning.any()):
            names = program.slots.named(lost & (short.values > -0.05)) if met else ""
            return replace(solution, trouble=f"found no design point of {names}" if names else None)
        limit = options.max_iterations or MAX_ITERATIONS
        if found.iterations >= limit and not found.converged:
            return replace(solution, trouble=f"did not settle in {limit} iterations")
        if number >= (5 if once else MAX_CYCLES):
            cause = (
                f": the design points of {program.slots.named(turning)} keep turning" if turning.any() else ""
            )
            return replace(solution, trouble=f"did not settle in {number} cycles{cause}")
        checkpoint.store(partial(_saved, position, limits, number, count))
