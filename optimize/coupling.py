"""What collaborative optimization must know of coupled disciplines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..reliability.model import Array

if TYPE_CHECKING:
    from .design import Design


@dataclass(frozen=True)
class Discipline:
    """The indices of one discipline's outputs, and of its limit states."""

    name: str
    outputs: tuple[int, ...]
    limit_states: tuple[int, ...]


@dataclass(frozen=True)
class Coupling:
    """A design model with its coupled outputs y = Y(design, x, y) given, in place of solved for."""

    disciplines: tuple[Discipline, ...]
    # Takes the design followed by y. One more limit state for each output comes after the model's own,
    # and one more constraint after its constraints: the mismatch y - Y, at a point and at the means.
    at: Callable[[Array], Design]
    # The coupled solution at a design, for each row of the random variables.
    solve: Callable[[Array, Array], Array]
    random: bool  # whether the outputs depend on random variables
