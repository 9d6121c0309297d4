"""What a reliability method is asked, and what it answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from scipy.special import ndtri

from .model import Array, Mapper, serial


def silent(message: str) -> None:
    """Progress that nobody watches."""


@dataclass(frozen=True)
class Settings:
    """The settings that all methods share."""

    seed: tuple[int, ...] = (0,)  # entropy of a SeedSequence: append a number for a fresh stream
    cov: float = 0.01  # a simulation stops at this coefficient of variation
    max_calls: int = 20_000_000  # or after this many points
    sensitivity: bool = False  # whether to give d pf / d design
    target: float | None = None  # a bounding method may stop once it knows that pf is above this
    map: Mapper = serial
    progress: Callable[[str], None] = silent


@dataclass(frozen=True)
class Estimate:
    """The probability of one event.

    Where a method fails, `converged` is false, `warnings` says why, and `pf` is NaN unless a rough
    figure with an honest `cov` or `bounds` exists.
    """

    pf: float
    method: str
    converged: bool = True
    cov: float | None = None
    bounds: tuple[float, float] | None = None  # of a bounding method; a simulation's 95 % interval
    importance: Mapping[str, float] | None = None  # P(component | event)
    sensitivity: Array | None = None  # d pf / d design
    design_point: Mapping[str, float] | None = None
    alpha: Mapping[str, float] | None = None
    undefined: float = 0.0  # the probability of points where the model gives NaN; they count as failed
    calls: int = 0
    reason: str | None = None  # why `auto` chose the method, and how it was cross-checked
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)  # plain data, which goes into result.json

    @property
    def beta(self) -> float:
        """The generalized reliability index."""
        return float(-ndtri(self.pf))
