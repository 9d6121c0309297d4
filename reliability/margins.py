"""Limit states in standard normal space, where every reliability method works."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from .estimate import Estimate, Settings
from .events import Event
from .model import Array, Gradients, Indices, Model, add_design_gradients
from .variables import RandomVector

# A model's own estimator for events that it knows better than the general methods do, such as collapse.
# It gets the method's name, and returns None to leave the event to them.
Specialist = Callable[["Margins", Event, str, Settings], Estimate | None]


@dataclass
class Tally:
    """Counts the points at which limit states were evaluated, with or without gradients."""

    calls: int = 0


@dataclass(frozen=True)
class Margins:
    """A `Model` whose inputs are independent standard normal variables u."""

    model: Model
    variables: RandomVector
    tally: Tally = field(default_factory=Tally)
    rough: frozenset[int] = frozenset()  # limit states with jumps, which no tangent plane stands for
    budget: int | None = None  # for a dear model, the points that one estimate may spend
    specialist: Specialist | None = None

    @property
    def names(self) -> Sequence[str]:
        return self.model.names

    @property
    def size(self) -> int:
        """The number of random variables."""
        return self.variables.size

    def values(self, x: Array, which: Indices) -> Array:
        self.tally.calls += len(x)
        return self.model.values(self.variables.to_x(x), which)

    def gradients(self, x: Array, which: Indices, design: bool = False) -> Gradients:
        """Gradients in u; those in the design hold u fixed, so they include moving means and deviations."""
        self.tally.calls += len(x)
        found = self.model.gradients(self.variables.to_x(x), which, design)
        moved = self.variables.design_pullback(x, found.inputs) if design else None
        slopes = self.variables.pullback(x, found.inputs)
        return Gradients(found.values, slopes, add_design_gradients(found.design, moved))
