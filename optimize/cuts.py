"""Earlier readings of a goal that has no planes, kept as cutting planes.

The gradient of a system's index shows only the failure modes that matter at that design. A step that
follows it alone wakes another mode, and the next step wakes the first again. The earlier readings
remember those modes, for an index is much like the least of its modes' indices.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..reliability.model import Array
from .program import Correction

KEPT = 12
CONTRADICTED = 0.1  # a cut that lies this far below a later reading is dropped
DISTINCT = 0.02  # one that lies less far above it is no other mode, just an older gradient


@dataclass(frozen=True)
class Cuts:
    """Indices and their gradients, with the designs where they were read."""

    betas: Array
    gradients: Array
    designs: Array

    @staticmethod
    def none(width: int) -> "Cuts":
        return Cuts(np.zeros(0), np.zeros((0, width)), np.zeros((0, width)))

    def with_latest(self, latest: Correction, positive: Array) -> tuple["Cuts", Correction]:
        """Adds the correction of one reading, and gives it the earlier cuts.

        They are linear in the logarithms of the `positive` variables, as an index nearly is in sizes.
        """
        design, gradient = latest.centre, latest.slope
        if design is None or gradient is None:
            return self, latest
        ratios = np.where(positive, design / np.where(positive, self.designs, 1), 1)
        steps = np.where(positive, self.designs * np.log(ratios), design - self.designs)
        lifts = self.betas + (self.gradients * steps).sum(axis=1) - latest.offset
        kept = np.flatnonzero(lifts > -CONTRADICTED)[-KEPT:]
        used = kept[lifts[kept] > DISTINCT]
        slopes = np.vstack([self.gradients[used] / ratios[used], gradient])
        correction = replace(latest, slope=slopes, lifts=np.append(lifts[used], 0.0))
        betas, gradients = (
            np.append(self.betas[kept], latest.offset),
            np.vstack([self.gradients[kept], gradient]),
        )
        return Cuts(betas, gradients, np.vstack([self.designs[kept], design])), correction
