"""Plain Python functions as a model."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .descent import directions
from .differences import EPSILON, jacobian
from .distributions import marginal
from .margins import Margins
from .model import Array, Gradients, Indices
from .variables import RandomVector


@dataclass(frozen=True)
class FunctionModel:
    """Each output is a function from rows of inputs to one value a row. Gradients are differences."""

    names: Sequence[str]
    functions: Mapping[int, Callable[[Array], Array]]
    variables: RandomVector
    dear: bool = False  # then differences are forward, with steps for a solver's seven digits or so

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
                found = jacobian(
                    partial(self.values, which=[index]),
                    x[rows],
                    scales[rows],
                    precision=1e-7 if self.dear else EPSILON,
                    central=not self.dear,
                )
                values[rows], slopes[rows] = found[0][:, 0], found[1][:, 0]
        return Gradients(values, slopes)


def standard_variables(size: int) -> RandomVector:
    """Independent standard normal variables."""
    return RandomVector(dict.fromkeys((f"u{i + 1}" for i in range(size)), marginal("normal", mean=0, std=1)))


def margins_of(function: Callable[[Array], Array], size: int) -> Margins:
    """The one limit state `function` of rows of u."""
    variables = standard_variables(size)
    return Margins(FunctionModel(("g",), {0: function}, variables), variables)


class _UserFunction:
    """A user's function of one point, or of arrays of points, as a function of rows."""

    def __init__(
        self, name: str, function: Callable[..., Any], variables: RandomVector, vectorized: bool | None
    ) -> None:
        if not callable(function):
            raise TypeError(f"the limit state {name} must be a function, not {function!r}")
        self.call = _convention(name, function, variables.names)
        self.vectorized, self.worked = bool(vectorized), False
        if vectorized is None:
            self.vectorized = self._takes_arrays(variables)

    def _takes_arrays(self, variables: RandomVector) -> bool:
        """Whether arrays give the values that single points do: a sum or a maximum over all rows does not."""
        x = variables.to_x(directions(2 if variables.size == 3 else 3, variables.size))
        singly = self(x)
        self.vectorized = True
        try:
            return bool(np.allclose(self(x), singly, rtol=1e-9, atol=0, equal_nan=True))
        except (TypeError, ValueError, IndexError):
            return False

    def _at(self, point: Array) -> float:
        try:
            value = self.call(point)
        except (ArithmeticError, ValueError):
            if not self.worked:  # not the edge of its domain, but a mistake in the function
                raise
            return np.nan
        if isinstance(value, bool | np.bool_) or np.size(value) != 1 or value is None:
            raise TypeError(f"a limit state must return one number, which is <= 0 at failure, not {value!r}")
        self.worked = True
        return float(np.ravel(value)[0])

    def __call__(self, x: Array) -> Array:
        with np.errstate(all="ignore"):  # the result says how much probability lies where it is NaN
            if not self.vectorized:
                return np.array([self._at(point) for point in np.array(x)])
            return np.broadcast_to(np.asarray(self.call(np.array(x.T)), float), (len(x),))


def _convention(name: str, function: Callable[..., Any], variables: Sequence[str]) -> Callable[[Array], Any]:
    """How to hand `function` an array whose first axis runs over the variables."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # compiled functions may have no signature
        return lambda x: function(*x)
    kinds = {p.kind for p in parameters}
    plain = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    required = [p.name for p in plain if p.default is p.empty]
    named = [p.name for p in plain if p.name in variables and p.kind is not p.POSITIONAL_ONLY]
    if set(required) <= set(named) and inspect.Parameter.VAR_POSITIONAL not in kinds:
        taken = variables if inspect.Parameter.VAR_KEYWORD in kinds else named
        columns = {key: variables.index(key) for key in taken}
        return lambda x: function(**{key: x[column] for key, column in columns.items()})
    if not named and (len(required) == len(variables) > 1 or inspect.Parameter.VAR_POSITIONAL in kinds):
        return lambda x: function(*x)
    if not named and len(required) == 1:
        return function
    strangers = ", ".join(key for key in required if key not in named)
    raise ValueError(
        f"the limit state {name} takes {strangers}, but the variables are {', '.join(variables)}"
    )


def user_margins(
    functions: Mapping[str, Callable[..., Any]],
    laws: Mapping[str, Any] | Sequence[Any],
    correlation: Any,
    vectorized: bool | None,
    budget: int | None,
) -> Margins:
    """The limit states of the public functions. Variables in a list are named x1, x2 and so on."""
    named = laws if isinstance(laws, Mapping) else {f"x{i + 1}": law for i, law in enumerate(laws)}
    if not functions or not named:
        raise ValueError("at least one limit state and one random variable are needed")
    if budget is not None and budget < 1:
        raise ValueError(f"the budget must be at least one call, not {budget}")
    if isinstance(correlation, Mapping):
        pairs, correlation, position = (
            correlation,
            np.eye(len(named)),
            {key: i for i, key in enumerate(named)},
        )
        for (a, b), rho in pairs.items():
            if a == b or a not in position or b not in position:
                raise ValueError(
                    f"a correlation needs two of the variables {', '.join(named)}, not {a} and {b}"
                )
            correlation[position[a], position[b]] = correlation[position[b], position[a]] = rho
    variables = RandomVector(named, correlation)
    arrays = vectorized if budget is None else bool(vectorized)  # a dear function gets no trial calls
    wrapped = [_UserFunction(name, function, variables, arrays) for name, function in functions.items()]
    model = FunctionModel(tuple(functions), dict(enumerate(wrapped)), variables, dear=budget is not None)
    stepped = any(found.discrete for found in variables.marginals)
    return Margins(model, variables, rough=frozenset(range(len(wrapped)) if stepped else ()), budget=budget)
