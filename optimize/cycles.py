"""The strategies that hand whole subproblems to an optimizer: RIA, PMA, SORA and the deterministic one.

A cycle holds the correlations of the systems fixed, solves the program, and finds the directions again.
Within a cycle RIA searches each design point and PMA each inverse design point at every trial design,
while SORA (Du and Chen 2004) keeps the points of the cycle's start. It keeps them in standard normal
space: for a fixed deviation that is the usual shift, and for a fixed c.o.v. the shift follows the mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..reliability.form import design_points, inverse_points
from ..reliability.margins import Margins
from ..reliability.model import Array, ModelError
from .advice import listing
from .checkpoints import Checkpoint
from .directions import Directions, unit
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
    points = inverse_points(margins, slots.which, slots.sign * np.clip(levels, NEAREST, FARTHEST))
    alpha = np.nan_to_num(slots.sign[:, None] * np.array([point.alpha for point in points]))
    return alpha, np.array([point.converged for point in points])


@dataclass(frozen=True)
class Cycle:
    """The program as one cycle sees it."""

    program: Program
    kind: str  # "ria", "pma", "sora", or "single-loop": SORA with one step in the place of each search
    alpha: Array
    scales: Array | None  # None measures them afresh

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
        return program.evaluate(state, design, levels, self.alpha, short), short, tangents

    def solve(
        self, design: Array, free: Array, options: Options, monitor: Monitor, tolerance: float
    ) -> Minimum:
        """The minimum over the design and the free component targets."""
        program, width = self.program, self.program.width
        spans = np.maximum(SPAN, -free)
        ceiling = np.maximum(program.free_range(design)[1], free)
        last, betas = design, {}

        def function(x: Array) -> tuple[float, Array, Array, Array]:
            found = self.at(x[:width], x[width:])[0]
            betas.update(found.betas)
            return found.cost, found.gradient, found.values, found.jacobian

        def watch(x: Array, cost: float, values: Array) -> None:
            nonlocal last
            violation = float(values.max()) if len(values) else 0.0
            stage = "deterministic" if program.at_means else self.kind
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
        points = points_along(levels, directions.alpha)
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


def _saved(position: Position, number: int, count: int) -> dict[str, Array]:
    return position.to_arrays() | {"counts": np.array([number, count])}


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
    checkpoint = Checkpoint(monitor, "cycles", program, position.design)
    if (saved := checkpoint.recall()) is not None:
        position, (number, count) = Position.from_arrays(saved), saved["counts"].tolist()
    else:
        position = measured(program, position)[0]
        position = replace(position, directions=_refreshed(program, kind, position)[0].calmed())
    width = program.width
    while True:
        design, free, alpha = position.design, position.free, position.directions.alpha
        before, _, tangents = Cycle(program, "sora", alpha, None).at(design, free)
        if not before.defined:
            names = listing(program.slots.names[slot] for slot in np.flatnonzero(~tangents.defined))
            raise ModelError(
                f"{names or 'the objective'} is undefined at the points that the targets lead to"
            )
        cycle = Cycle(program, kind, alpha, tangents.scales(program.sizes(design)))
        multipliers = np.zeros(len(before.values))
        if stage is None or len(free):
            found = cycle.solve(design, free, options, monitor, tolerance)
            design, free, multipliers = found.x[:width], found.x[width:], found.multipliers
        if stage is not None:
            found = stage(program, position.design, points_along(program.levels(design, free), alpha))
            design = found.x[:width]
        number, count = number + 1, count + found.iterations
        position = replace(position, design=design, free=free)
        directions, lost = _refreshed(program, kind, position)
        position = replace(position, directions=directions)
        after, short, _ = Cycle(program, kind, directions.alpha, None).at(design, free)
        solution = Solution(Iterate(design, free, directions), after, short, multipliers, count)
        near = short.values > -0.5
        turning = near & (directions.unrest > 0.01)
        # Without component targets to move or points to refresh, another cycle would be the same one.
        final = not len(free) and (program.at_means or not len(alpha) or kind in ("ria", "pma"))
        still = abs(after.cost - before.cost) <= 10 * tolerance * program.cost_scale(
            after, program.sizes(design)
        )
        met = after.violation <= (FEASIBLE if still or stage else 10 * tolerance)
        stuck = not found.feasible and abs(after.violation - before.violation) <= 1e-3 * after.violation
        if (final and met and found.converged) or (still and (met or stuck) and not turning.any()):
            lost &= short.values > -0.05
            if lost.any() and met:
                names = listing(program.slots.names[slot] for slot in np.flatnonzero(lost))
                return replace(solution, trouble=f"found no design point of {names}")
            return solution
        limit = options.max_iterations or MAX_ITERATIONS
        if found.iterations >= limit and not found.converged:
            return replace(solution, trouble=f"did not settle in {limit} iterations")
        if number >= MAX_CYCLES:
            names = listing(program.slots.names[slot] for slot in np.flatnonzero(turning))
            cause = f": the design points of {names} keep turning" if names else ""
            return replace(solution, trouble=f"did not settle in {number} cycles{cause}")
        checkpoint.store(partial(_saved, position, number, count))
