"""How an optimization is steered and watched, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from ..reliability.estimate import Estimate, Settings
from ..reliability.model import Array

Status = Literal["verified", "not_verified", "infeasible", "not_converged"]


@dataclass(frozen=True)
class Options:
    """The choices of one optimization."""

    method: str = "auto"
    reliability: str | None = None  # the estimator inside the strategy, if not its own
    optimizer: str = "mma"
    max_iterations: int | None = None
    starts: int = 1
    settings: Settings = field(default_factory=Settings)


@dataclass(frozen=True)
class Iteration:
    """One step of an optimization."""

    cost: float
    violation: float  # the largest of the scaled constraints; <= 0 where all hold
    change: float  # the largest move, as a share of a variable's range
    betas: Mapping[str, float] = field(default_factory=dict)  # by target, as the strategy sees them
    stage: str = ""


class Monitor:
    """Watches an optimization and keeps its checkpoints. This one does neither."""

    def step(self, iteration: Iteration) -> None:
        """Called once per iteration."""

    def store(self, key: str, state: Callable[[], Mapping[str, Array]]) -> None:
        """Offers all that the loop `key` needs to go on from here; `state` is called if a save is due."""

    def recall(self, key: str) -> Mapping[str, Array] | None:
        """What the loop `key` last stored, if the run is being resumed."""
        return None


@dataclass(frozen=True)
class Verdict:
    """The check of one target by simulation."""

    check: Estimate
    verified: bool


@dataclass(frozen=True)
class Outcome:
    """The design that an optimization ends with."""

    design: Array
    cost: float
    status: Status
    method: str
    iterations: int
    estimates: Mapping[str, Estimate] = field(default_factory=dict)  # by target: the strategy's own
    verdicts: Mapping[str, Verdict] = field(default_factory=dict)  # by target
    search_calls: int = 0  # limit-state calls before the final check
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)  # plain data, which goes into result.json
