"""Plain Python functions as a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .differences import jacobian
from .distributions import marginal
from .margins import Margins
from .model import Array, Gradients, Indices
from .variables import RandomVector


@dataclass(frozen=True)
class FunctionModel:
    """Each output is a function from rows of inputs to one value a row. Gradients are differences."""

    names: Sequence[str]
    functions: Sequence[Callable[[Array], Array]]
    variables: RandomVector

    def values(self, x: Array, which: Indices) -> Array:
        return np.array([self.functions[index](x) for index in which], float).reshape(len(which), len(x)).T

    def gradients(self, x: Array, which: Indices, design: bool = False) -> Gradients:
        indices = np.asarray(which)
        values, slopes = np.empty(len(x)), np.empty(x.shape)
        scales = self.variables.local_spreads(x)
        block = max(1, 2**21 // max(1, x.shape[1]) ** 2)
        for index in np.unique(indices):
            own = np.flatnonzero(indices == index)
            for rows in np.array_split(own, -(-len(own) // block)):
                found = jacobian(lambda points, i=index: self.values(points, [i]), x[rows], scales[rows])  # type: ignore[misc]
                values[rows], slopes[rows] = found[0][:, 0], found[1][:, 0]
        return Gradients(values, slopes)


def standard_variables(size: int) -> RandomVector:
    """Independent standard normal variables."""
    return RandomVector(dict.fromkeys((f"u{i + 1}" for i in range(size)), marginal("normal", mean=0, std=1)))


def margins_of(function: Callable[[Array], Array], size: int) -> Margins:
    """The one limit state `function` of rows of u."""
    variables = standard_variables(size)
    return Margins(FunctionModel(("g",), (function,), variables), variables)
