"""The single-loop method (Liang, Mourelatos and Nikolaidis 2007; Nguyen, Song and Paulino 2010).

There is no inner search for design points. Each iteration evaluates every limit state once, at
u = b alpha, turns alpha towards the gradient there, and takes one MMA step in the design and in b.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..reliability.model import Array, ModelError
from .allocation import FAR, LARGE, Systems
from .checkpoints import Checkpoint, nested, part
from .design import DesignModel
from .directions import Directions
from .mma import MMAState, mma_step
from .outcome import Iteration, Monitor, Options
from .program import FEASIBLE, Correction, Evaluation, Iterate, Program, Solution
from .shortfalls import Shortfalls, of_planes, points_along, tangents_at, tangents_at_means

MAX_ITERATIONS = 400
RETREATS = 12
CALM_STEPS = 3
PATIENCE = 40  # iterations without a smaller violation, before the first feasible design


@dataclass(frozen=True)
class Position:
    """All that one iteration hands to the next."""

    design: Array
    free: Array
    directions: Directions
    mma: MMAState
    behind: Array  # the design before, to fall back on where the model is undefined

    @staticmethod
    def starting(program: Program, start: Iterate) -> "Position":
        design = np.clip(start.design, program.low, program.high)
        free = program.free_range(design)[0] if start.free is None else start.free
        return Position(design, free, start.directions or Directions.unknown(0, 0), MMAState(), design[:0])

    def to_arrays(self) -> dict[str, Array]:
        own = {"design": self.design, "free": self.free, "behind": self.behind}
        return own | nested("directions", vars(self.directions)) | nested("mma", self.mma.to_arrays())

    @staticmethod
    def from_arrays(state: Mapping[str, Array]) -> "Position":
        directions, mma = Directions(**part("directions", state)), MMAState.from_arrays(part("mma", state))
        return Position(state["design"], state["free"], directions, mma, state["behind"])


def _sound(program: Program, position: Position) -> tuple[Position, Evaluation, Shortfalls] | str:
    """One batch of model calls; or what was undefined there."""
    design, slots = position.design, program.slots
    state = program.model.at(design)
    levels = program.levels(design, position.free)
    directions = position.directions
    if len(directions.alpha) != len(levels):
        directions = Directions.unknown(len(levels), state.margins.size)
    if program.at_means:
        tangents = tangents_at_means(state.margins, slots, program.width)
    else:
        tangents = tangents_at(state.margins, slots, points_along(levels, directions.bearing), program.width)
    if not tangents.defined.all():
        return slots.named(~tangents.defined)
    if not program.at_means:
        directions = directions.towards(-tangents.inputs)
    scales, free = tangents.scales(program.sizes(design)), position.free
    short = of_planes(tangents, levels, scales)
    if slots.free > LARGE:
        # Most of a truss's limit states are far from failing. They rest at their ceiling, out of the system.
        ceiling = program.free_range(design)[1]
        free = np.where(free - short.values[: slots.free] > ceiling, ceiling, free)
        short = of_planes(tangents, program.levels(design, free), scales)
        levels = program.levels(design, np.where(free >= ceiling, FAR, free))
    found = program.evaluate(state, design, levels, Systems(slots, directions.alpha), short)
    if not found.defined:
        return "the objective or a constraint"
    return replace(position, free=free, directions=directions), found, short


def measured(program: Program, position: Position) -> tuple[Position, Evaluation, Shortfalls]:
    """The program at `position`, or on the way back from there if the model is undefined."""
    for retreat in range(RETREATS):
        found = _sound(program, position)
        if not isinstance(found, str):
            return found
        if len(position.behind):
            design = np.clip((position.design + position.behind) / 2, program.low, program.high)
        else:  # a start on a bound, such as an area of 0
            design = (
                position.design
                + 2.0 ** (retreat - 7) / 16 * (program.low + program.high - 2 * position.design) / 2
            )
        # Shorter vectors alpha bring the points nearer to the medians; the next update restores them.
        position = replace(position, design=design, directions=position.directions.shortened(0.7))
    raise ModelError(f"{found} has no finite value or gradient at this design or near it")


def advance(program: Program, position: Position, move: float, span: float) -> tuple[Position, Solution]:
    """One iteration: the next position, and the program at this one. `span` bounds the reach of b."""
    position, found, short = measured(program, position)
    design, free, width = position.design, position.free, program.width
    sizes = program.sizes(design)
    ceiling = np.maximum(program.free_range(design)[1], free)
    spans = np.maximum(span, -free / 2)  # a component that is being given up has far to go
    low = np.concatenate([np.maximum(program.low, design - sizes), free - spans])
    high = np.concatenate([np.minimum(program.high, design + sizes), np.minimum(free + spans, ceiling)])
    moves = np.concatenate([np.full(width, move), np.full(len(free), 0.25)])
    rows = np.ones(len(found.values), bool)
    if len(rows) > 20:  # most of a truss's limit states cannot become active within one step
        rows = found.values + 2 * np.abs(found.jacobian) @ (moves * (high - low)) > 0
    jacobian = found.jacobian if rows.all() else found.jacobian[rows]
    x = np.concatenate([design, free])
    x, mma = mma_step(
        position.mma, x, found.cost, found.gradient, found.values[rows], jacobian, low, high, moves
    )
    multipliers = np.zeros(len(rows))
    multipliers[rows] = mma.multipliers
    solution = Solution(Iterate(design, free, position.directions), found, short, multipliers, 1)
    return Position(x[:width], x[width:], position.directions, mma, design), solution


def _design_betas(program: Program, solution: Solution) -> dict[str, float]:
    """The targets' linearized indices. A system is integrated again while b is far from the design's own."""
    iterate, short, betas = solution.iterate, solution.shortfalls.values, dict(solution.evaluation.betas)
    assert iterate.free is not None
    assert iterate.directions is not None
    for goal in program.goals:
        system = program.slots.systems.get(goal.name)
        if system is None or goal.beta is None:
            continue
        if max(abs(betas[goal.name] - goal.beta), short[system.slots].max()) > 0.03:
            reached = program.levels(iterate.design, iterate.free) - short
            beta, _ = Systems(program.slots, iterate.directions.alpha).index(goal.name, reached)
            betas[goal.name] = beta + program.correction(goal, iterate.design)[0]
    return betas


def _summary(program: Program, solution: Solution, design: Array, stage: str = "") -> Iteration:
    found = solution.evaluation
    change = program.change(solution.iterate.design, design)
    return Iteration(found.cost, found.violation, change, _design_betas(program, solution), stage)


class SingleLoop:
    """The single loop for a caller that drives it, and may change the model between two steps.

    `offsets` holds by target the true index less the linearized one; the loop aims that much lower.
    """

    def __init__(self, model: DesignModel, options: Options, start: Array | None = None) -> None:
        design = np.array(model.space.start if start is None else start, float)
        if options.method == "deterministic":
            self._program = Program.deterministic(model)
        else:
            self._program = Program.of(model, design)
        self._position = Position.starting(self._program, Iterate(design))
        self.offsets: dict[str, float] = {}

    @property
    def design(self) -> Array:
        return self._position.design

    @design.setter
    def design(self, design: Array) -> None:
        self._position = replace(self._position, design=design)

    def step(self, move: float = 0.2) -> Iteration:
        """Evaluates the current design, and moves no variable by more than `move` times its range."""
        offsets = {} if self._program.at_means else self.offsets
        program = self._program.corrected({name: Correction(offset) for name, offset in offsets.items()})
        self._position, solution = advance(program, self._position, move, 1.0)
        return _summary(program, solution, self.design)

    def state(self) -> dict[str, Array]:
        offsets = {name: np.array(offset) for name, offset in self.offsets.items()}
        return self._position.to_arrays() | nested("offsets", offsets)

    def restore(self, state: Mapping[str, Array]) -> None:
        self._position = Position.from_arrays(state)
        self.offsets = {name: float(offset) for name, offset in part("offsets", state).items()}


def _unrest(solution: Solution) -> Array:
    """Per slot, how far its direction still turns; 0 for those with room to spare."""
    assert solution.iterate.directions is not None
    return np.where(solution.shortfalls.values > -0.5, solution.iterate.directions.unrest, 0.0)


def _at_rest(history: Array, tolerance: float, scale: float) -> bool:
    """Whether the latest rows of cost, violation and move show an optimum, or the closest design."""
    cost, violation, _ = np.ptp(history, axis=0)
    latest, move = history[-1, 1], history[:, 2].max()
    stuck = violation <= 1e-3 * latest
    if stuck and latest > 10 * FEASIBLE and move < 0.01:
        return True
    return bool(
        (cost <= tolerance * scale or move <= tolerance)
        and (stuck or latest <= min(10 * tolerance, FEASIBLE))
    )


def _saved(position: Position, count: int, history: Array, least: Array) -> dict[str, Array]:
    return position.to_arrays() | {"count": np.array(count), "history": history, "least": least}


def single_loop(
    program: Program, start: Iterate, options: Options, monitor: Monitor, tolerance: float
) -> Solution:
    """Iterates until the cost, the violation and the directions are all at rest."""
    position, count = Position.starting(program, start), 0
    history = np.zeros((0, 3))
    least = np.array([np.inf, 0])  # the least violation so far, and its iteration
    checkpoint = Checkpoint(monitor, "single-loop", program, position.design)
    if (saved := checkpoint.recall()) is not None:
        position, count, history = Position.from_arrays(saved), int(saved["count"]), saved["history"]
        least = saved["least"]
    limit = options.max_iterations or MAX_ITERATIONS
    while True:
        position, solution = advance(program, position, 0.2, 1.0 if start.free is None else 0.2)
        count += 1
        found, sizes = solution.evaluation, program.sizes(solution.iterate.design)
        monitor.step(_summary(program, solution, position.design, "single-loop"))
        moved = np.abs(position.design - solution.iterate.design) / np.where(sizes > 0, sizes, 1)
        history = np.vstack(
            [history[-CALM_STEPS:], [found.cost, max(found.violation, 0), moved.max(initial=0)]]
        )
        resting = len(history) > CALM_STEPS and _at_rest(history, tolerance, program.cost_scale(found, sizes))
        restless = _unrest(solution) >= 0.01
        if resting and not restless.any():
            return replace(solution, iterations=count)
        if found.violation < 0.99 * least[0]:
            least = np.array([found.violation, count])
        lost = least[0] > 0.1 and count > least[1] + PATIENCE
        cornered = resting and count > 2 * PATIENCE
        if count >= limit or lost or cornered:
            cause = (
                f": the design points of {program.slots.named(restless)} keep turning"
                if restless.any()
                else ""
            )
            return replace(solution, iterations=count, trouble=f"did not settle in {count} iterations{cause}")
        checkpoint.store(partial(_saved, position, count, history, least))
