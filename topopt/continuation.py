"""The grey optimization: the single loop, driven along the schedule."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..optimize.check import true_offsets
from ..optimize.checkpoints import nested, part
from ..optimize.design import DesignModel
from ..optimize.outcome import Iteration, Monitor, Options
from ..optimize.single_loop import SingleLoop
from ..reliability.model import Array
from . import schedule
from .relaxed import Relaxation

CHECKPOINT = "topology"
CORRECT_AT = (0.5, 0.8)  # shares of the run at which `auto` measures the error of the linearized targets
ROUND_AT = 0.6  # and at which discrete variables take their sizes
LEAST_CAUTION = 0.05
THICKER = 0.02  # what each density variable gains when a step is taken back
RERUNS = 4  # with a tightened stress, if no light 0/1 design meets the limits
RERUN_FROM = 0.65  # the share of the schedule at which a rerun starts; it takes half as many iterations


def corrects(model: DesignModel, options: Options) -> bool:
    """Whether the targets are corrected by simulation."""
    wanted = options.reliability == "auto" or (options.method == "auto" and options.reliability is None)
    return wanted and options.method != "deterministic" and bool(model.targets)


class Continuation:
    """The grey optimization. All that it carries from one iteration to the next is in `state`."""

    def __init__(self, relaxation: Relaxation, options: Options) -> None:
        self.relaxation, self.options, self.analysis = relaxation, options, relaxation.analysis
        self.stress = self.analysis.has_stress
        self.full_length = schedule.length(self.analysis.domain.dimension, self.stress)
        self.length = min(self.full_length, options.max_iterations or self.full_length)
        self.history = np.zeros((0, 2))  # cost and violation
        self.rounded = False
        self.reruns, self.rerun_length = 0, max(self.length // 2, 2)
        self.caution = 1.0  # the share of the schedule's move that is taken
        self.sound = np.full(2, np.inf)  # the cost, violation and variables of the last design that was kept
        # A violation in beta is so many times as large as one in shares of a limit.
        self.unit = 5.0 if relaxation.physical.targets and options.method != "deterministic" else 1.0
        self.best = np.array([np.inf])  # the least 0/1 cost of the runs so far, and their variables
        self._enter(0)
        self.loop = SingleLoop(relaxation.model(), options)

    @property
    def settled(self) -> bool:
        """Whether the last iterations left the cost and the violation nearly as they were."""
        cost, violation = self.history[-5:].T
        return (
            len(cost) == 5 and np.ptp(cost) <= 0.05 * np.abs(cost).max() and np.ptp(violation.clip(0)) <= 0.3
        )

    def finish(self, monitor: Monitor) -> None:
        if not self.reruns and (saved := monitor.recall(CHECKPOINT)) is not None:
            self._restore(saved)
        end = self.length + self.reruns * self.rerun_length
        while (count := len(self.history)) < end and len(self.loop.design):
            step = self._enter(count)
            if count >= ROUND_AT * (self.length - 1):
                self._round()
            if any(count == round(share * self.length) for share in CORRECT_AT):
                self._correct()
            design = self.loop.design
            iteration = self.loop.step(self.caution * step.move)
            if self.stress:
                self._watch(iteration.violation)
            else:
                self._guard(design, iteration)
            self.history = np.vstack([self.history, [iteration.cost, iteration.violation]])
            monitor.step(replace(iteration, stage=str(step)))
            monitor.store(CHECKPOINT, self._state)

    def tighten(self, solid: Array, missed: bool) -> bool:
        """Whether to `finish` again: the stress of the 0/1 design `solid` exceeds the grey one's, or it
        has `missed` its limits all the same, as the grey one had not settled."""
        room = len(self.history) + self.rerun_length <= (self.options.max_iterations or np.inf)
        again = room and self.stress and self.reruns < RERUNS
        again = again and (self.analysis.tighten(solid, 1.02 ** (1 + self.reruns)) or missed)
        self.reruns += again
        return again

    def _watch(self, violation: float) -> None:
        """Shortens the moves while the violation grows.

        The gradient of a stress shows only its peak. Long moves would cure that, and thin all the rest.
        """
        if len(self.history):
            self._adapt(violation > max(self.history[-1, 1], 0) + 0.03 * self.unit, 1.1)

    def _guard(self, design: Array, iteration: Iteration) -> None:
        """Takes back a step that cut a load path: the void has no gradient by which it could grow again.

        The sharper projection alone may have cut it, so the design comes back a little thicker.
        """
        cost, violation = self.sound[:2]
        cut = iteration.violation > max(violation, 0) + 0.3 * self.unit
        cut |= violation < 0.05 and iteration.cost > cost + abs(cost)
        if cut and self.caution > LEAST_CAUTION:
            named = self.relaxation.named
            thicker = np.minimum(self.sound[2 + named :] + THICKER, 1.0)
            self.sound = np.concatenate([self.sound[: 2 + named], thicker])
            self.loop.design = np.concatenate([self.loop.design[:named], thicker])
        else:
            self.sound = np.concatenate([[iteration.cost, iteration.violation], design])
        self._adapt(cut, 1.5)

    def _adapt(self, worse: bool, recovery: float) -> None:
        self.caution = max(self.caution / 2, LEAST_CAUTION) if worse else min(recovery * self.caution, 1.0)

    def _enter(self, count: int) -> schedule.Step:
        progress = count / max(self.length - 1, 1)
        if count >= self.length:
            share = (count - self.length) % self.rerun_length / (self.rerun_length - 1)
            progress = RERUN_FROM + (1 - RERUN_FROM) * share
        step = schedule.step_at(progress, self.stress)
        self.analysis.stage, self.relaxation.sharpness = step.stage, step.sharpness
        return step

    def _correct(self) -> None:
        """Where every sample needs a solve, only the 0/1 design is worth simulating."""
        model = self.relaxation.physical
        if corrects(model, self.options) and not self.analysis.dear:
            margins = self.relaxation.at(self.loop.design).margins
            self.loop.offsets = true_offsets(margins, model.targets, self.options.settings, cov=0.02)

    def _round(self) -> None:
        """Fixes each discrete variable at its nearest size. The densities then make up the difference."""
        choices = self.relaxation.physical.space.choices
        if choices and not self.rounded:
            design, state = self.loop.design.copy(), self.loop.state()
            for index, sizes in choices.items():
                design[index] = sizes[int(np.argmin(np.abs(np.array(sizes) - design[index])))]
            self.loop = SingleLoop(self.relaxation.model({i: design[i] for i in choices}), self.options)
            self.loop.restore(state)
            self.loop.design, self.rounded = design, True

    def _state(self) -> dict[str, Array]:
        own = {
            name: np.asarray(getattr(self, name))
            for name in ("history", "sound", "best", "reruns", "caution")
        }
        return own | nested("loop", self.loop.state()) | nested("analysis", self.analysis.state())

    def _restore(self, state: Mapping[str, Array]) -> None:
        self.history, self.sound, self.best = state["history"], state["sound"], state["best"]
        self.reruns, self.caution = int(state["reruns"]), float(state["caution"])
        self.loop.restore(part("loop", state))
        if len(self.history) - 1 >= ROUND_AT * (self.length - 1):
            self._round()
        self.analysis.restore(part("analysis", state))
