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
        if (saved := monitor.recall(CHECKPOINT)) is not None:
            self._restore(saved)
        while (count := len(self.history)) < self.length and len(self.loop.design):
            step = self._enter(count)
            if count >= ROUND_AT * (self.length - 1):
                self._round()
            if any(count == round(share * self.length) for share in CORRECT_AT):
                self._correct()
            iteration = self.loop.step(step.move)
            self.history = np.vstack([self.history, [iteration.cost, iteration.violation]])
            monitor.store(CHECKPOINT, self._state)
            monitor.step(replace(iteration, stage=str(step)))

    def _enter(self, count: int) -> schedule.Step:
        step = schedule.step_at(count / max(self.length - 1, 1), self.stress)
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
            {"history": self.history}
            | nested("loop", self.loop.state())
            | nested("analysis", self.analysis.state())
        )

    def _restore(self, state: Mapping[str, Array]) -> None:
        self.history = state["history"]
        self.loop.restore(part("loop", state))
        if len(self.history) - 1 >= ROUND_AT * (self.length - 1):
            self._round()
        self.analysis.restore(part("analysis", state))
