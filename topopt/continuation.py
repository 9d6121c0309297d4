"""The grey optimization: the single loop, driven along the schedule."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..optimize.check import true_offsets
from ..optimize.checkpoints import nested, part
from ..optimize.design import DesignModel
from ..optimize.outcome import Monitor, Options
from ..optimize.single_loop import SingleLoop
from ..reliability.model import Array
from . import schedule
from .relaxed import Relaxation

CHECKPOINT = "topology"
CORRECT_AT = (0.5, 0.8)  # shares of the run at which `auto` measures the error of the linearized targets
ROUND_AT = 0.6  # and at which discrete variables take their sizes
RERUNS = 3  # with a tightened stress, if no 0/1 design meets the limits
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
            iteration = self.loop.step(self.caution * step.move)
            self._watch(iteration.violation)
            self.history = np.vstack([self.history, [iteration.cost, iteration.violation]])
            monitor.store(CHECKPOINT, self._state)
            monitor.step(replace(iteration, stage=str(step)))

    def tighten(self, solid: Array) -> bool:
        """Says whether to `finish` once more, as the stress of the 0/1 design `solid` exceeds the grey one's."""
        room = len(self.history) + self.rerun_length <= (self.options.max_iterations or np.inf)
        again = room and self.reruns < RERUNS and self.analysis.tighten(solid, 1.02 ** (1 + self.reruns))
        self.reruns += again
        return again

    def _watch(self, violation: float) -> None:
        """Shortens the moves while the violation grows.

        The gradient of a stress shows only its peak. Long moves would cure that, and thin all the rest.
        """
        if self.stress and len(self.history):
            in_beta = self.relaxation.physical.targets and self.options.method != "deterministic"
            grown = violation > max(self.history[-1, 1], 0) + (0.15 if in_beta else 0.03)
            self.caution = max(self.caution / 2, 0.05) if grown else min(1.1 * self.caution, 1.0)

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
        return (
            {"history": self.history, "reruns": np.array(self.reruns), "caution": np.array(self.caution)}
            | nested("loop", self.loop.state())
            | nested("analysis", self.analysis.state())
        )

    def _restore(self, state: Mapping[str, Array]) -> None:
        self.history, self.reruns, self.caution = (
            state["history"],
            int(state["reruns"]),
            float(state["caution"]),
        )
        self.loop.restore(part("loop", state))
        if len(self.history) - 1 >= ROUND_AT * (self.length - 1):
            self._round()
        self.analysis.restore(part("analysis", state))
