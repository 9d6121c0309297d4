"""Sizes a truss against collapse, with every target read from samples of its true event.

Each iteration samples the level of a target's margin that has the target's probability. That level and its
gradient exist however far the design is from the target, and the samples find the sequences anew.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from ..optimize import strategies
from ..optimize.check import STEERING, STEERING_COV, aim
from ..optimize.design import DesignModel, Target
from ..optimize.move_limits import MoveLimits
from ..optimize.obstacles import obstacle_warning
from ..optimize.outcome import Iteration, Monitor, Options, Outcome, Status
from ..optimize.program import FEASIBLE
from ..reliability.estimate import Estimate
from ..reliability.margins import Margins
from ..reliability.methods import estimate
from ..reliability.mixture import stream
from ..reliability.model import Array, ModelError
from .modes import Modes
from .steps import Excess, Logs, Reading, step
from .tail import Tail


@dataclass(frozen=True)
class Stage:
    """Iterations of one precision. They end when the cost falls by less than `tolerance` in three."""

    name: str
    move: float  # in the logarithms of the variables
    effort: float  # points per iteration, as a multiple of the least
    tolerance: float
    cuts: int  # earlier iterations whose readings are kept


STAGES = (
    Stage("rough", 0.4, 1, 5e-3, 3),
    Stage("medium", 0.12, 2, 1.5e-3, 2),
    Stage("fine", 0.04, 4, 4e-4, 1),
)
MOST_STEPS = 80  # of one stage
CALIBRATIONS = 8
UNSEEN = 0.15  # a member that no sample shows to fail can lose this share before it governs
FEW_LIMIT_STATES = 160
ON_TARGET = 0.012  # the share by which a steering simulation may exceed the target


def search(
    modes: Modes, model: DesignModel, options: Options, monitor: Monitor, start: Array | None = None
) -> Outcome:
    """An unchecked optimum, as from `strategies.search`, which serves all that is not for this method."""
    space = model.space
    start = np.clip(space.start if start is None else start, space.low, space.high)
    ours = options.method == "auto" and options.reliability in (None, "auto", "b3") and not model.risks
    if not (ours and any(modes.concerns(target.event) for target in model.targets)):
        return strategies.search(model, options, monitor, start)
    if (space.low == space.high).all() or not model.at(start).margins.size:
        return strategies.search(model, options, monitor, start)
    return _Search(modes, model, options, monitor, start).run()


def _settled(readings: Sequence[Reading], tolerance: float) -> bool:
    """Whether the last three of six iterations have gained nothing on the three before."""
    if len(readings) < 6:
        return False
    least, merits = tolerance * readings[-1].scale, [reading.merit for reading in readings]
    # Far from the targets the merit says little, and only a design that has stopped is at its end.
    far = min(abs(reading.shortfalls.max()) for reading in readings[3:]) > 0.02
    moving = abs(readings[2].cost - readings[-1].cost) > least
    return bool(np.mean(merits[:3]) - np.mean(merits[3:]) < least) and not (far and moving)


@dataclass
class _Search:
    modes: Modes
    model: DesignModel
    options: Options
    monitor: Monitor
    start: Array
    iterations: int = 0
    unsettled: bool = False
    logs: Logs = field(init=False)

    def __post_init__(self) -> None:
        space = self.model.space
        self.logs = Logs(space)
        self.low, self.high = self.logs.of(space.low), self.logs.of(space.high)
        self.sizes = np.minimum(self.high - self.low, 1.0)
        self.rows = int(np.clip(200 * len(space.low), 1500, 6000))

    @property
    def spent(self) -> bool:
        return self.options.max_iterations is not None and self.iterations >= self.options.max_iterations

    def run(self) -> Outcome:
        """Collapse has many local optima, so two searches are begun, and the better is taken further.

        One starts at the user's design. The other starts at the optimum against first failure, which is
        safe against collapse too, and is the answer if nothing lighter is found.
        """
        targets, begin = self.model.targets, self.logs.of(self.start)
        found = [self._stages("from the start", targets, begin, STAGES[:2])]
        cautious = tuple(replace(t, event=self.modes.first_failure(t.event)) for t in targets)
        rival = self._first_failure_optimum()
        if cautious != targets:
            first = (
                self._stages("first failure", cautious, begin, STAGES[:1])[0]
                if rival is None
                else self.logs.of(rival.design)
            )
            found.append(self._stages("from first failure", targets, first, STAGES[1:2]))
        at = min(found, key=lambda pair: pair[1])[0]
        self.unsettled = False
        outcome = self._calibrate(self._stages("collapse", targets, at, STAGES[2:])[0])
        if rival is None or (outcome.status == "not_verified" and outcome.cost <= rival.cost):
            return outcome
        estimates = self._estimates(self.model.at(rival.design).margins, [0.0] * len(targets))
        status: Status = (
            "not_converged" if outcome.status == "not_converged" and self.spent else "not_verified"
        )
        warnings = outcome.warnings if status == outcome.status else ()
        if status != outcome.status:
            warnings = ("The sizing against collapse failed, so this is the optimum against first failure.",)
        return Outcome(
            rival.design, rival.cost, status, "auto", self.iterations, estimates, warnings=warnings
        )

    def _first_failure_optimum(self) -> Outcome | None:
        """What a run against the members' own events gives, where that is quick and they contain collapse."""
        targets = tuple(replace(t, event=self.modes.by_members(t.event)) for t in self.model.targets)
        # Members that share their strength make a system of near-steps, which is slow to integrate.
        own = len(self.modes.structure.members["strength"].used) >= len(self.modes.members)
        quick = own and len(self.modes.probes) <= FEW_LIMIT_STATES and self.options.reliability != "b3"
        if not quick or self.spent or any(self.modes.concerns(target.event) for target in targets):
            return None
        found = strategies.search(
            replace(self.model, targets=targets), self.options, self.monitor, self.start
        )
        self.iterations += found.iterations
        return found if found.status == "not_verified" else None

    def _stages(
        self, name: str, targets: Sequence[Target], at: Array, stages: Sequence[Stage]
    ) -> tuple[Array, float]:
        """The design that they end with, and its merit. A checkpoint holds the end of each stage."""
        merit = math.inf
        for stage in stages:
            given = (
                name,
                stage.name,
                at.tolist(),
                self.low.tolist(),
                self.high.tolist(),
                [t.pf for t in targets],
            )
            key = "collapse " + hashlib.sha256(repr(given).encode()).hexdigest()[:16]
            state = self.monitor.recall(key)
            if state is None:
                end, merit = self._stage(f"{name}, {stage.name}", targets, at, stage)
                state = {"at": end, "facts": np.array([merit, self.iterations, self.unsettled])}
            self.monitor.store(key, partial(dict, state))
            at, merit = state["at"], float(state["facts"][0])
            self.iterations, self.unsettled = int(state["facts"][1]), bool(state["facts"][2])
        return at, merit

    def _stage(self, name: str, targets: Sequence[Target], at: Array, stage: Stage) -> tuple[Array, float]:
        tails = [self.modes.tail(target.event) for target in targets]
        limits, readings = MoveLimits.of(stage.move / 2, len(at)), list[Reading]()
        for _ in range(MOST_STEPS):
            if self.spent:
                break
            readings.append(reading := self._read(targets, tails, at, int(stage.effort * self.rows)))
            near = [last for last in readings[-1 - stage.cuts : -1] if last.shortfalls.max() < 0.5]
            older = [excess for last in near for excess in last.excesses]
            low, high = limits.box(at, self.sizes, self.low, self.high)
            at = step(reading, older, np.maximum(low, at - UNSEEN - abs(reading.shortfalls.max())), high)
            limits = limits.after(at - reading.at, self.sizes, stage.move)
            limits = replace(limits, shares=np.maximum(limits.shares, stage.move / 20))
            self._report(name, targets, reading, at)
            if _settled(readings[-6:], stage.tolerance):
                return at, float(np.mean([last.merit for last in readings[-3:]]))
        self.unsettled = True
        return at, readings[-1].merit if readings else math.inf

    def _report(self, name: str, targets: Sequence[Target], reading: Reading, after: Array) -> None:
        self.iterations += 1
        space = self.model.space
        moves = np.abs(self.logs.design(after) - self.logs.design(reading.at))
        change = float((moves / np.where(space.high > space.low, space.high - space.low, 1)).max())
        betas = {
            target.name: float(-ndtri(min(target.pf * math.exp(np.clip(excess.value, -100, 700)), 0.999)))
            for target, excess in zip(targets, reading.excesses, strict=True)
        }
        violation = max([*reading.constraints, *(target.beta - betas[target.name] for target in targets)])
        self.monitor.step(Iteration(reading.cost, float(violation), change, betas, name))

    def _read(self, targets: Sequence[Target], tails: Sequence[Tail], at: Array, rows: int) -> Reading:
        design = self.logs.design(at)
        state, sizes = self.model.at(design), np.exp(at)
        cost, (values, slopes) = state.cost(np.zeros(0)), state.constraints()
        if not np.isfinite(np.r_[cost.value, cost.gradient, values, slopes.ravel()]).all():
            raise ModelError("the objective or a constraint is undefined at a design within the bounds")
        excesses = []
        for number, (target, tail) in enumerate(zip(targets, tails, strict=True)):
            rng = stream(self.options.settings.seed, 7, self.iterations, number)
            sample, level = tail.reach(state.margins, rng, rows, target.pf)
            trend = tail.trend(sample, level, 1.0, rows // 2, rows // 8) if math.isfinite(level) else None
            if trend is None:
                excesses.append(Excess(at, -math.log(target.pf) if level <= 0 else -100.0, None))
            else:
                excesses.append(Excess(at, -level / trend.depth, replace(trend, slopes=trend.slopes * sizes)))
        return Reading(at, cost.value, cost.gradient * sizes, values, slopes * sizes, tuple(excesses))

    def _estimates(self, margins: Margins, excesses: Sequence[float]) -> dict[str, Estimate]:
        """By B3 where that was asked for, and else by simulations: long ones where a target binds."""
        found = {}
        for number, (target, excess) in enumerate(zip(self.model.targets, excesses, strict=True)):
            settings = replace(
                self.options.settings,
                seed=(*self.options.settings.seed, STEERING, self.iterations, number),
                cov=STEERING_COV if abs(excess) < 0.7 else 4 * STEERING_COV,
                sensitivity=True,
                target=2 * target.pf,
            )
            bounded = self.options.reliability == "b3" and self.modes.is_union(target.event)
            found[target.name] = estimate(margins, target.event, "b3" if bounded else "auto", settings)
        return found

    def _calibrate(self, at: Array) -> Outcome:
        """Short, cautious steps until precise estimates are on their targets."""
        targets = self.model.targets
        tails = [self.modes.tail(target.event) for target in targets]
        for number in range(CALIBRATIONS):
            design = self.logs.design(at)
            reading = self._read(targets, tails, at, int(STAGES[-1].effort * self.rows))
            estimates = self._estimates(self.model.at(design).margins, [e.value for e in reading.excesses])
            ratios = np.array([estimates[t.name].pf / aim(t, estimates[t.name]) for t in targets])
            excesses = (
                replace(excess, value=math.log(ratio)) if ratio > 0 else excess
                for excess, ratio in zip(reading.excesses, ratios, strict=True)
            )
            reading = replace(reading, excesses=tuple(excesses))
            met = np.r_[reading.constraints <= FEASIBLE, ratios <= 1 + ON_TARGET]
            tight = reading.shortfalls.max() > -STAGES[-1].tolerance or number >= 2
            if (met.all() and tight) or self.spent or number == CALIBRATIONS - 1:
                break
            reach = (0.01 + 3 * min(abs(float(reading.shortfalls.max())), 0.1)) * self.sizes
            after = step(
                reading, (), np.maximum(self.low, at - reach), np.minimum(self.high, at + reach), 40.0
            )
            self._report("calibration", targets, reading, after)
            if not met.all() and (stuck := self._obstacles(reading, met)):
                outcome = Outcome(design, reading.cost, "infeasible", "auto", self.iterations, estimates)
                return replace(outcome, warnings=(obstacle_warning(stuck),), details={"obstacles": stuck})
            at = after
        outcome = Outcome(design, reading.cost, "not_verified", "auto", self.iterations, estimates)
        if met.all() and not self.unsettled:
            return outcome
        cause = "ran out of iterations" if self.unsettled or self.spent else "did not settle on its targets"
        warning = f"The sizing against collapse {cause}. This is its last design, not an optimum."
        return replace(outcome, status="not_converged", warnings=(warning,))

    def _obstacles(self, reading: Reading, met: Array) -> dict[str, list[str]] | None:
        """What is in the way, if even a long step within the bounds would miss a target or constraint."""
        wide = np.maximum(self.low, reading.at - 0.3), np.minimum(self.high, reading.at + 0.3)
        best = step(reading, (), *wide)
        linear = reading.constraints + reading.constraint_slopes @ (best - reading.at)
        if (
            max([*(linear / FEASIBLE / 100), *(excess(best)[0] / ON_TARGET for excess in reading.excesses)])
            <= 1
        ):
            return None
        space, count = self.model.space, len(reading.constraints)
        slopes = np.vstack(
            [reading.constraint_slopes, *(excess(reading.at)[1] for excess in reading.excesses)]
        )
        push = slopes[~met].sum(axis=0)
        side = np.where(push < 0, self.high, self.low)
        held = (np.abs(reading.at - side) < 1e-3) & (np.abs(push) > 1e-3 * np.abs(push).max())
        return {
            "targets": [t.name for t, good in zip(self.model.targets, met[count:], strict=True) if not good],
            "constraints": [n for n, good in zip(self.model.constraint_names, met, strict=False) if not good],
            "bounds": [
                f"{space.names[j]} <= {space.high[j]:g}"
                if push[j] < 0
                else f"{space.names[j]} >= {space.low[j]:g}"
                for j in np.flatnonzero(held)
            ],
        }
