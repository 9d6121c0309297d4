"""The one protocol that joins the layers: a model gives values and gradients of its outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Indices = Sequence[int] | Array

# Applies a function to each item and keeps the order. It may do so in other processes.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]


def serial(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """The mapper of a plain run."""
    return [function(item) for item in items]


class ModelError(Exception):
    """A model cannot be evaluated at all, and says why: a stalled solver, a mechanism."""


@dataclass(frozen=True)
class Gradients:
    """One output for each of k points, with its derivatives."""

    values: Array  # (k,)
    inputs: Array  # (k, inputs)
    design: Array | None = None  # (k, design variables); None if not asked for, or if there are none


class Model(Protocol):
    """Named outputs as functions of a row of inputs, at one design.

    For limit states the inputs are the random variables, and an output fails where it is <= 0.
    For a structure they are its areas, moduli and loads. An output that cannot be computed is NaN.
    """

    @property
    def names(self) -> Sequence[str]: ...

    def values(self, x: Array, which: Indices) -> Array:
        """The outputs `which` at every row of `x`: shape (rows, len(which))."""
        ...

    def gradients(self, x: Array, which: Indices, design: bool = False) -> Gradients:
        """Output `which[r]` at row `x[r]`: paired, as each limit state has a design point of its own."""
        ...


def add_design_gradients(first: Array | None, second: Array | None) -> Array | None:
    """The sum of two design gradients; the narrower one covers the leading design variables."""
    if first is None or second is None:
        return second if first is None else first
    narrow, wide = sorted((first, second), key=lambda gradient: gradient.shape[-1])
    total = np.array(wide)
    total[..., : narrow.shape[-1]] += narrow
    return total
