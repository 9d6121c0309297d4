"""What a section of the problem file must offer for formulas to use its model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from ...optimize.design import DesignModel
    from ...optimize.outcome import Monitor, Options, Outcome
    from ...reliability.estimate import Estimate, Settings
    from ...reliability.events import Event
    from ...reliability.margins import Margins, Specialist
    from ...reliability.model import Array, Model
    from ..expression import Node
    from ..scope import Scope


@dataclass(frozen=True)
class Delivery:
    """The design that is reported, as one part sees it."""

    inputs: Margins  # the part's inputs, as functions of the standard normal variables
    nominal: Array  # its inputs with the random variables at their means
    critical: Array  # its inputs at the design point of the likeliest failure; without one, `nominal`
    density: Array | None
    estimates: Mapping[str, Estimate]  # by event
    title: str
    margins: Margins  # the limit states at this design
    settings: Settings


class Part(ABC):
    """A truss, a continuum, coupled disciplines, a response surface or a user's own solver.

    A part is made in three steps. Its constructor declares names in the scope but reads no formula, as
    these may use any name. `bind` reads its formulas and sets `inputs`. `finish` sees the whole problem.
    """

    inputs: tuple[Node, ...] = ()  # the columns of its model's `x`
    cells = 0  # how many cell densities it adds to the design variables
    budget: int | None = None  # if calls are dear, how many points one estimate may spend
    compiled = False  # whether it runs numba kernels, whose first compilation is announced

    @property
    def solves(self) -> int:
        """Finite-element solves or solver calls so far."""
        return 0

    @abstractmethod
    def offers(self) -> Iterable[str]:
        """The names of its responses in formulas, such as `ux` and `mass`."""

    @abstractmethod
    def response(self, name: str, arguments: tuple[str, ...]) -> Node:
        """A response as a formula: `output(self, index)`, or one built on such. Raises `FormulaError`.

        It may be called before `bind`.
        """

    @abstractmethod
    def bind(self, scope: Scope) -> None:
        """Reads its formulas, and notes its mistakes in the scope."""

    @abstractmethod
    def model(self, density: Array | None) -> Model:
        """Its outputs as functions of `inputs`. Its design gradients are in the cell densities."""

    @abstractmethod
    def describe(self) -> list[str]:
        """What was understood, in a few lines."""

    def events(self) -> Iterable[str]:
        """The names of its events that every result reports, such as those of a truss's members."""
        return ()

    def event(self, name: str, arguments: tuple[str, ...], scope: Scope) -> Event | None:
        """One of its events, built with `scope.component`; None if it has no such. Called after `bind`."""
        return None

    def finish(self, scope: Scope) -> None:  # noqa: B027
        """Called when all formulas and events are read; may add or rewrite limit states and events."""

    def full(self) -> Array:
        """The cell densities with all the material that the design may have."""
        return np.ones(self.cells)

    def read_density(self, file: Path) -> Array:
        """The cell densities in the design.vtu of an earlier run. Raises `InputError` if it does not fit."""
        return self.full()

    def samples(self) -> dict[str, Node]:
        """A few responses, by label, that `betaform check` shows to prove that the model can be solved."""
        return {}

    def begin(self, settings: Settings, folder: Path | None) -> None:  # noqa: B027
        """Called before each job, with its mapper and its result folder, and with neither after it."""

    def rough(self) -> frozenset[int]:
        """The outputs that have jumps."""
        return frozenset()

    def specialist(self, inputs: Margins) -> Specialist | None:
        """Its own estimator at one design, given its inputs as functions of the standard variables."""
        return None

    def driver(self) -> Callable[[DesignModel, Options, Monitor], Outcome] | None:
        """What runs the optimization, if the general one does not."""
        return None

    def review(self, delivery: Delivery) -> tuple[Mapping[str, Any], list[str]]:
        """Its own entries for result.json, and its warnings."""
        return {}, []

    def write(self, delivery: Delivery, folder: Path) -> None:  # noqa: B027
        """Writes its pictures and exports."""
