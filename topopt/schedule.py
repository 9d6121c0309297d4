"""The continuation from a convex, grey problem to a nearly 0/1 one.

Penalty and sharpness change a little in every iteration, so the optimizer never meets a jump.
"""

from dataclasses import dataclass

import numpy as np

from .stage import Stage

ITERATIONS = {2: 150, 3: 90}  # by dimension
STRESS_FACTOR = 2  # stresses are local and need short moves, so more of them
STRESS_MOVE = 0.3  # over the sharpness: a longer move could cut a thin member, which never grows back

# Each setting at shares of the run; between them it changes geometrically.
PENALTY = {0.0: 1.5, 0.25: 3.0}
SHARPNESS = {0.2: 1.0, 0.9: 32.0}
TOLERANCE = {0.5: 2e-3, 1.0: 1e-3}
MOVE = {0.4: 0.2, 0.9: 0.04, 1.0: 0.02}


@dataclass(frozen=True)
class Step:
    """The settings of one iteration."""

    stage: Stage
    sharpness: float
    move: float

    def __str__(self) -> str:
        return f"penalty {self.stage.penalty:.2g}, sharpness {self.sharpness:.2g}"


def length(dimension: int, stress: bool) -> int:
    """The number of iterations of the whole continuation."""
    return ITERATIONS[dimension] * (STRESS_FACTOR if stress else 1)


def step_at(progress: float, stress: bool) -> Step:
    """The settings at a share of the run."""

    def follow(points: dict[float, float]) -> float:
        return round(float(np.exp(np.interp(progress, list(points), np.log(list(points.values()))))), 12)

    # A stress is a derivative of the solution, and does not share the second-order accuracy of work.
    tolerance = follow(TOLERANCE) / (30 if stress else 1)
    stage = Stage(penalty=follow(PENALTY), tolerance=tolerance, exact=False, progress=progress)
    move = min(follow(MOVE) / 2, STRESS_MOVE / follow(SHARPNESS)) if stress else follow(MOVE)
    return Step(stage, follow(SHARPNESS), move)
