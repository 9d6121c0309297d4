"""What an optimization is given: a design model with its targets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from scipy.special import ndtri

from ..reliability.events import Event
from ..reliability.margins import Margins
from ..reliability.model import Array
from .coupling import Coupling


@dataclass(frozen=True)
class DesignSpace:
    """The design variables. Named ones come first; cell densities follow them and have no names."""

    names: tuple[str, ...]
    low: Array
    high: Array
    start: Array
    choices: Mapping[int, tuple[float, ...]] = field(default_factory=dict)  # discrete sizes, ascending


@dataclass(frozen=True)
class Target:
    """The probability of `event` must not exceed `pf`."""

    name: str
    event: Event
    pf: float

    @property
    def beta(self) -> float:
        return float(-ndtri(self.pf))


@dataclass(frozen=True)
class Cost:
    """The objective at one design, to be minimized."""

    value: float
    gradient: Array  # (design variables,), with the probabilities held fixed
    risk_gradient: Array  # (risks,): d value / d pf


@dataclass(frozen=True)
class Design:
    """One design. Nothing is solved until a member is called."""

    margins: Margins
    cost: Callable[[Array], Cost]  # takes the pf of each of the model's `risks`
    # Deterministic constraints, met where <= 0: values (k,), and gradients (k, design variables).
    # Each is divided by a fixed size of its own terms, so that 1e-3 is a small violation in any units.
    constraints: Callable[[], tuple[Array, Array]]


@dataclass(frozen=True)
class DesignModel:
    """A design problem."""

    space: DesignSpace
    at: Callable[[Array], Design]
    targets: tuple[Target, ...] = ()
    constraint_names: tuple[str, ...] = ()
    risks: Mapping[str, Event] = field(default_factory=dict)  # events whose pf enters the cost
    coupling: Callable[[], Coupling] | None = None  # its disciplines taken apart, if it has such
