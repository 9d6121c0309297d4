"""From the grey optimum to the 0/1 design that is delivered.

The candidates are the level sets of the filtered field, without their loose pieces. Each is analysed as it
would be built, and the cheapest that meets the targets and constraints is chosen.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..optimize.design import DesignModel, Target
from ..optimize.linearized import linear_estimates
from ..optimize.outcome import Options
from ..optimize.program import Program
from ..reliability.margins import Margins
from ..reliability.model import Array
from .analysis import Analysis
from .densities import Densities

FIRST_STRIDE = 0.004  # of the number of solid cells
RESOLUTION = 3e-4  # likewise
MOST_REFINEMENTS = 8
MOST_SPARED = 3


@dataclass(frozen=True)
class Trial:
    """One candidate. A design that does not carry its loads has an infinite cost and infinite shortfalls."""

    count: int  # of the variables that are solid
    cost: float
    shortfalls: Array  # the constraints and then the goals; met where <= 0
    material_costs: bool  # whether more material raises the cost


class Candidates:
    """The level sets of one field, by the number of variables that they make solid."""

    def __init__(
        self,
        model: DesignModel,
        options: Options,
        analysis: Analysis,
        densities: Densities,
        variables: Array,
        gain: float,
    ) -> None:
        self.model, self.options, self.analysis, self.densities = model, options, analysis, densities
        self.named, field = np.split(variables, [len(model.space.names)])
        filtered = densities.filtered(field)
        self.order = densities.ranked(filtered, gain)
        self.nominal = int(np.count_nonzero(filtered > 0.5))
        self.program = Program.deterministic(model) if options.method == "deterministic" else None
        goals = (
            [goal.name for goal in self.program.goals] if self.program else [t.name for t in model.targets]
        )
        self.conditions = (*model.constraint_names, *goals)
        # What counts as room to spare: a share of a constraint's size, or so much beta.
        self.room = np.array(
            [0.005] * len(model.constraint_names) + [np.inf if self.program else 0.06] * len(goals)
        )
        self.trials: dict[int, Trial] = {}
        self.judged = 0

    def design(self, count: int) -> Array:
        """The named variables, and the 0/1 density of each cell."""
        chosen = np.zeros(len(self.order))
        chosen[self.order[:count]] = 1
        solid = self.analysis.anchored(self.densities.shape(chosen))
        return np.concatenate([self.named, solid])

    def spare(self, first: int, last: int) -> None:
        """Makes the variables between two counts the last to go, as when losing them cuts a member."""
        self.order = np.concatenate([self.order[first:last], self.order[:first], self.order[last:]])
        self.trials = {count: trial for count, trial in self.trials.items() if count >= last}

    def trial(self, count: int) -> Trial:
        if count not in self.trials:
            self.judged += 1
            self.options.settings.progress(f"choosing the threshold: candidate {self.judged}")
            self.trials[count] = self._judge(count)
        return self.trials[count]

    def _judge(self, count: int) -> Trial:
        design = self.design(count)
        if self.analysis.unsupported(design[len(self.named) :] > 0):
            return Trial(count, math.inf, np.full(len(self.conditions), np.inf), True)
        state = self.model.at(design)
        shortfalls = np.concatenate([state.constraints()[0], self._goal_shortfalls(state.margins)])
        cost = state.cost(risks(self.model, state.margins, self.options))
        slope = cost.gradient[len(self.named) :] @ design[len(self.named) :]
        return Trial(count, cost.value, np.where(np.isnan(shortfalls), np.inf, shortfalls), not slope < 0)

    def _goal_shortfalls(self, margins: Margins) -> Array:
        if not self.model.targets or (self.program and not self.program.goals):
            return np.zeros(len(self.conditions) - len(self.model.constraint_names))
        if self.program:
            slots = self.program.slots
            return np.asarray(
                -slots.sign * margins.model.values(margins.variables.means[None], slots.which)[0]
            )
        found = linear_estimates(margins, self.model.targets, estimator(self.options))
        return np.array([target.beta - found[target.name].beta for target in self.model.targets])


def estimator(options: Options) -> str | None:
    """The estimator by which candidates are judged, if not FORM with MSR."""
    return None if options.reliability == "auto" else options.reliability


def risks(model: DesignModel, margins: Margins, options: Options) -> Array:
    """The probabilities that enter the cost."""
    if options.method == "deterministic" or not model.risks:
        return np.zeros(len(model.risks))
    events = [Target(name, event, 0.5) for name, event in model.risks.items()]
    found = linear_estimates(
        margins, events, options.reliability or ("auto" if options.method == "auto" else None)
    )
    return np.array([found[name].pf for name in model.risks])


class Search:
    """The search among candidates, with each target's index corrected by its entry in `offsets`."""

    def __init__(self, candidates: Candidates, offsets: Mapping[str, float]) -> None:
        self.candidates = candidates
        first = len(candidates.model.constraint_names)
        self.offsets = np.array(
            [0.0] * first + [offsets.get(name, 0.0) for name in candidates.conditions[first:]]
        )

    def excess(self, trial: Trial, which: Array | slice = slice(None)) -> float:
        """The largest shortfall among `which`; not positive if they are met."""
        return (
            float((trial.shortfalls - self.offsets)[which].max(initial=-1e9))
            if trial.cost < math.inf
            else math.inf
        )

    def missed(self, trial: Trial) -> Array:
        return np.flatnonzero(trial.shortfalls > self.offsets)

    def best(self, count: int) -> Trial:
        """The cheapest feasible candidate near `count`, or else the one that comes closest."""
        best, candidates = self._nearest_edge(count), self.candidates
        for _ in range(MOST_SPARED if best.material_costs and self.excess(best) <= 0 else 0):
            # Room to spare beside a candidate that fails: the cells between them are a member's last link.
            below = max((other for other in candidates.trials if other < best.count), default=best.count)
            missed = self.missed(candidates.trials[below])
            if not len(missed) or np.any((self.offsets - best.shortfalls < candidates.room)[missed]):
                break
            candidates.spare(below, best.count)
            best = self._cheapen(best, -1)
        return best

    def _nearest_edge(self, count: int) -> Trial:
        start = self.candidates.trial(count)
        if start.cost == math.inf:
            start = next((t for t in self._walk(start, 1) if t.cost < math.inf), start)
        cheaper = -1 if start.material_costs else 1
        if self.excess(start) <= 0:
            return self._cheapen(start, cheaper)
        # Only what is missed here steers: a stride could jump over the range in which all is met.
        pressing, seen = self.missed(start), [start]
        for direction in (-cheaper, cheaper):
            behind = start
            for trial in self._walk(start, direction):
                if self.excess(trial, pressing) <= 0 or (direction < 0 and trial.cost == math.inf):
                    trial = self._edge(trial, behind, pressing) if trial.cost < math.inf else behind
                    if self.excess(trial) <= 0:
                        return self._cheapen(trial, cheaper) if direction == cheaper else trial
                    seen.append(trial)
                    break
                seen.append(behind := trial)
        return min(seen, key=self.excess)

    def _walk(self, start: Trial, direction: int) -> Iterator[Trial]:
        """Candidates at doubling strides, up to the empty or the full domain."""
        count, stride = start.count, max(1, round(FIRST_STRIDE * start.count))
        while (ahead := min(max(count + direction * stride, 0), len(self.candidates.order))) != count:
            count, stride = ahead, 2 * stride
            yield self.candidates.trial(count)

    def _cheapen(self, good: Trial, direction: int) -> Trial:
        for trial in self._walk(good, direction):
            if self.excess(trial) > 0:
                return min(good, self._edge(good, trial, slice(None)), key=lambda found: found.cost)
            if trial.cost > good.cost:
                break
            good = trial
        return good

    def _edge(self, good: Trial, bad: Trial, which: Array | slice) -> Trial:
        """The last candidate that meets `which` on the way from `good` to `bad`, by false position."""
        for _ in range(MOST_REFINEMENTS):
            width = bad.count - good.count
            if abs(width) <= max(1, RESOLUTION * good.count):
                break
            below, above = self.excess(good, which), self.excess(bad, which)
            share = min(max(below / (below - above), 0.1), 0.9) if math.isfinite(below - above) else 0.5
            stride = min(max(round(share * abs(width)), 1), abs(width) - 1)
            trial = self.candidates.trial(good.count + (stride if width > 0 else -stride))
            good, bad = (trial, bad) if self.excess(trial, which) <= 0 else (good, trial)
        return good
