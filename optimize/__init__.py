"""MMA, and the strategies that put reliability targets on any design model."""

from .design import Cost, Design, DesignModel, DesignSpace, Target
from .outcome import Iteration, Monitor, Options, Outcome, Verdict

__all__ = [
    "Cost",
    "Design",
    "DesignModel",
    "DesignSpace",
    "Iteration",
    "Monitor",
    "Options",
    "Outcome",
    "Target",
    "Verdict",
]
