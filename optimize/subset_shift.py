"""The simulation-based shift of SORA with subset simulation (Meng, Li, Huang, Wang and Liu 2015).

Subset simulation runs down to the quantile q of the margin at the target probability. The shifted point
must lie on that contour, and the target is met where q >= 0. The paper takes one sample of the contour
as the shifted point; here q and its gradient are averages over many, which removes most of the scatter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ..reliability.failure import Failure
from ..reliability.model import Array, add_design_gradients
from ..reliability.subset import subset_quantile
from .allocation import Goal, density
from .check import STEERING
from .program import Program
from .readings import Estimator, Reading

CONTOUR_POINTS = 2000


@dataclass(frozen=True)
class SubsetShift(Estimator):
    """Reads a target's index as its own beta plus the quantile, in units of the margin's slope."""

    def read(
        self, program: Program, goals: Sequence[Goal], design: Array, stream: int, cov: float, slopes: bool
    ) -> dict[str, Reading]:
        # A risk has no target to take the quantile at, and a limit state with jumps has no slope.
        plain = [goal for goal in goals if goal.beta is None or goal.name in program.unmodelled]
        readings = super().read(program, plain, design, stream, cov, slopes)
        margins = program.model.at(design).margins
        settings = replace(self.settings, seed=(*self.settings.seed, STEERING, stream), cov=cov)
        for goal in goals:
            if goal.beta is None or goal.name in readings:
                continue
            pf = float(ndtr(-goal.beta))
            quantile, contour = subset_quantile(margins, goal.event, pf, settings)
            points = contour[:: 1 + len(contour) // CONTOUR_POINTS]
            failure = Failure(margins, goal.event)
            columns, signs = failure.deciding(failure.values(points))
            found = margins.gradients(points, failure.which[columns], design=True)
            slope = float(np.linalg.norm(found.inputs, axis=1).mean())
            moved = None if found.design is None else signs @ found.design / len(points)
            gradient = add_design_gradients(np.zeros(len(design)), moved)
            assert gradient is not None
            if slope > 0 and np.isfinite(quantile + gradient.sum()):
                error = cov * pf / density(goal.beta)
                readings[goal.name] = Reading(goal.beta + quantile / slope, gradient / slope, error)
            else:
                readings |= super().read(program, [goal], design, stream, cov, slopes)
        return readings
