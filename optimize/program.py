"""The nonlinear program that every strategy solves, in the design d and the free component targets b:

    minimize    cost(d, pf(b))
    subject to  the deterministic constraints,
                b_i - beta_i(d) <= 0                                   for each slot,
                target - beta_system(b, alpha) - correction(d) <= 0    for each system.

The strategies differ in how they measure beta_i(d), and in when they refresh alpha.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ..reliability.events import Component, Not
from ..reliability.model import Array
from .allocation import FAR, LARGE, Allocation, Goal, Systems, allocate, density
from .design import Design, DesignModel
from .directions import Directions
from .literals import literals, occurs
from .shortfalls import Shortfalls

FEASIBLE = 1e-3  # in units of beta, or of a deterministic constraint's own size
SHARPNESS = 10.0  # of a smoothed minimum, per unit of beta
RISK_START, RISK_CEILING = 3.0, 8.5


@dataclass(frozen=True)
class Correction:
    """What a better estimator adds to a goal's index, near the design `centre` where it was measured.

    The slope falls off on the side where the index rises and steepens on the other, with a pole at the
    distance `reach`, as in the method of moving asymptotes: long steps are not trusted. Several rows of
    slopes, which start `lifts` above the offset, stand for their smoothed minimum.
    """

    offset: float
    slope: Array | None = None
    centre: Array | None = None
    reach: Array | None = None
    lifts: Array = field(default_factory=lambda: np.zeros(1))

    def __call__(self, design: Array) -> tuple[float, Array | float]:
        if self.slope is None or self.centre is None or self.reach is None:
            return self.offset, 0.0
        slopes, step = np.atleast_2d(self.slope), design - self.centre
        bends = 1 + np.sign(slopes) * step / self.reach
        rises = self.lifts + (slopes * step / bends).sum(axis=1)
        weights = np.exp(-SHARPNESS * (rises - rises.min()))
        least = rises.min() - np.log(weights.sum() / np.exp(-SHARPNESS * self.lifts).sum()) / SHARPNESS
        return self.offset + float(least), weights @ (slopes / bends**2) / weights.sum()


@dataclass(frozen=True)
class Iterate:
    """Where a strategy stands."""

    design: Array
    free: Array | None = None  # the free component targets
    directions: Directions | None = None


@dataclass(frozen=True)
class Evaluation:
    """The program at one point (d, b). Rows: deterministic constraints, slots, then targets on systems."""

    cost: float
    gradient: Array
    values: Array
    jacobian: Array
    betas: dict[str, float]  # by target, to first order in the slots' shortfalls
    rows: dict[str, tuple[int, float]]  # by target: its row, and d row / d target beta

    @property
    def violation(self) -> float:
        return float(self.values.max()) if len(self.values) else 0.0

    @property
    def defined(self) -> bool:
        return bool(np.isfinite(self.cost + self.gradient.sum() + self.values.sum() + self.jacobian.sum()))


@dataclass(frozen=True)
class Solution:
    """Where a strategy ended."""

    iterate: Iterate
    evaluation: Evaluation
    shortfalls: Shortfalls
    multipliers: Array  # per row, in the cost's units
    iterations: int
    trouble: str | None = None  # why it did not converge

    @property
    def feasible(self) -> bool:
        return self.evaluation.violation <= FEASIBLE

    def price(self, name: str) -> float:
        """What one more unit of a target's beta would cost."""
        row, slope = self.evaluation.rows[name]
        return max(float(self.multipliers[row] * slope), 0.0)


@dataclass(frozen=True)
class Program:
    """The goals of `model`, within the box from `low` to `high`."""

    model: DesignModel
    goals: tuple[Goal, ...]
    low: Array
    high: Array
    corrections: Mapping[str, Correction] = field(default_factory=dict)
    unmodelled: frozenset[str] = frozenset()  # goals whose index is their correction alone
    at_means: bool = False

    @staticmethod
    def of(model: DesignModel, start: Array | None = None) -> "Program":
        """Given a `start`, a risk that lowers the cost there is replaced by its complement."""
        goals = [Goal(target.name, target.event, target.beta) for target in model.targets]
        weights = np.zeros(len(model.risks))
        if model.risks and start is not None:
            weights = model.at(start).cost(weights + 1e-3).risk_gradient
        for (name, event), weight in zip(model.risks.items(), weights, strict=True):
            goals.append(Goal(f"pf({name})", Not(event) if weight < 0 else event, None))
        return Program(model, tuple(goals), model.space.low, model.space.high)

    @staticmethod
    def deterministic(model: DesignModel) -> "Program":
        """Every limit state of the goals must hold at the means, unless just that would cause the event."""
        goals = {}
        for goal in Program.of(model).goals:
            signed = occurs(goal.event, frozenset())
            for state, sign, name in literals(goal.event):
                part = Component(state, name)
                goals[name] = Goal(name, Not(part) if signed and sign < 0 else part, 0.0)
        return Program(model, tuple(goals.values()), model.space.low, model.space.high, at_means=True)

    @cached_property
    def slots(self) -> Allocation:
        return allocate([goal for goal in self.goals if goal.name not in self.unmodelled])

    @property
    def width(self) -> int:
        return len(self.low)

    def corrected(self, corrections: Mapping[str, Correction]) -> "Program":
        """The same with other corrections, and without allocating the slots again."""
        program = replace(self, corrections=corrections)
        vars(program)["slots"] = self.slots
        return program

    def correction(self, goal: Goal, design: Array) -> tuple[float, Array | float]:
        return self.corrections[goal.name](design) if goal.name in self.corrections else (0.0, 0.0)

    def sizes(self, design: Array) -> Array:
        """How large a change in each variable is: its range, unless that dwarfs a positive value."""
        space = self.model.space
        sizes: Array = (space.high - space.low).astype(float, copy=False)
        named = slice(len(space.names))
        least = np.where(space.low[named] > 0, 0.0, 0.02 * sizes[named])
        own = np.maximum(2 * np.abs(design[named]), least)
        sizes[named] = np.where(space.low[named] >= 0, np.minimum(sizes[named], own), sizes[named])
        return sizes

    def change(self, before: Array, after: Array) -> float:
        """The largest move, as a share of the variable's range."""
        ranges = self.model.space.high - self.model.space.low
        return float((np.abs(after - before) / np.where(ranges > 0, ranges, 1)).max(initial=0))

    def cost_scale(self, evaluation: Evaluation, sizes: Array) -> float:
        """The change in cost that counts as large."""
        slopes = np.abs(evaluation.gradient)
        scale = slopes[: self.width] @ sizes + slopes[self.width :].sum()
        return float(max(scale, 1e-3 * abs(evaluation.cost))) or 1.0

    def free_range(self, design: Array) -> tuple[Array, Array]:
        """Where the free component targets start, and above what they no longer matter."""
        start, ceiling = np.full(self.slots.free, -np.inf), np.full(self.slots.free, -np.inf)
        for goal in self.goals:
            if goal.name in self.slots.systems:
                own = self.slots.systems[goal.name].slots
                first, last = RISK_START, RISK_CEILING
                if goal.beta is not None:
                    first = min(goal.beta - self.correction(goal, design)[0], FAR - 5)
                    last = float(-ndtri((1e-4 if len(own) <= LARGE else 1e-3) * ndtr(-first) / len(own)))
                start[own], ceiling[own] = np.maximum(start[own], first), np.maximum(ceiling[own], last)
        # A negated limit state is not asked to fail before the system needs it to.
        negated = self.slots.sign[: self.slots.free] < 0
        start[negated] = np.minimum(start[negated], -2.0)
        return start, ceiling

    def levels(self, design: Array, free: Array) -> Array:
        """Every slot's component target."""
        fixed = [
            goal.beta - self.correction(goal, design)[0]
            for goal in self.goals
            if goal.beta is not None and goal.name in self.slots.singles
        ]
        return np.concatenate([free, fixed])

    def risk_probabilities(self, betas: Sequence[float]) -> tuple[Array, Array]:
        """The probabilities that the cost takes, from the risk goals' indices, and their derivatives."""
        goals = [goal for goal in self.goals if goal.beta is None]
        if not goals:
            return np.zeros(len(self.model.risks)), np.zeros(0)
        events = self.model.risks.values()
        sign = np.array([1 if goal.event == event else -1 for goal, event in zip(goals, events, strict=True)])
        return ndtr(-sign * np.array(betas)), -sign * np.array([density(beta) for beta in betas])

    def _index(self, goal: Goal, design: Array, levels: Array, held: Systems) -> tuple[float, Array]:
        """The index that the component targets give a goal on free slots, and its gradient in (d, b)."""
        gradient = np.zeros(self.width + self.slots.free)
        beta, gradient[: self.width] = self.correction(goal, design)
        if goal.name in self.slots.systems:
            system = self.slots.systems[goal.name]
            linear, gradient[self.width + system.slots] = held.index(goal.name, levels)
            beta += linear
        return beta, gradient

    def evaluate(
        self, state: Design, design: Array, levels: Array, held: Systems, short: Shortfalls
    ) -> Evaluation:
        """Puts the program together from the slots' shortfalls at `design`, whose model is `state`."""
        width, free = self.width, self.slots.free
        limits, limit_gradients = state.constraints()
        first, row = len(limits), len(limits) + len(levels)
        systems = [g for g in self.goals if g.beta is not None and g.name not in self.slots.singles]
        values = np.concatenate([limits, short.values, np.zeros(len(systems))])
        jacobian = np.zeros((len(values), width + free))
        if first:
            jacobian[:first, : limit_gradients.shape[1]] = limit_gradients
        jacobian[first:row, :width] = short.design
        jacobian[first + np.arange(free), width + np.arange(free)] = short.level[:free]
        betas, rows, risks = {}, {}, []
        for goal in self.goals:
            if goal.beta is None:
                risks.append(self._index(goal, design, levels, held))
            elif goal.name in self.slots.singles:
                slot = self.slots.singles[goal.name]
                jacobian[first + slot, :width] -= short.level[slot] * self.correction(goal, design)[1]
                betas[goal.name] = goal.beta - float(short.values[slot])
                rows[goal.name] = first + slot, float(short.level[slot])
            else:
                beta, gradient = self._index(goal, design, levels, held)
                values[row], jacobian[row] = goal.beta - beta, -gradient
                betas[goal.name] = beta - float(gradient[width:] @ short.values[:free])
                rows[goal.name] = row, 1.0
                row += 1
        probabilities, slopes = self.risk_probabilities([beta for beta, _ in risks])
        cost = state.cost(probabilities)
        total = np.concatenate([cost.gradient, np.zeros(width + free - len(cost.gradient))])
        for (_, gradient), weight, slope in zip(risks, cost.risk_gradient, slopes, strict=False):
            total += weight * slope * gradient
        return Evaluation(cost.value, total, values, jacobian, {} if self.at_means else betas, rows)
