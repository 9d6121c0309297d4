"""The operations of a formula, each with its exact partial derivatives."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Operation:
    """`partials[i](result, *arguments)` is the derivative in argument i."""

    function: Callable[..., Any]
    partials: tuple[Callable[..., Any], ...]


def _operation(function: Callable[..., Any], *partials: Callable[..., Any]) -> Operation:
    return Operation(function, partials)


def _one(*_: Any) -> float:
    return 1.0


def _minus_one(*_: Any) -> float:
    return -1.0


def _zero(*_: Any) -> float:
    return 0.0


def _where(condition: Any, yes: Any, no: Any) -> Any:
    # A comparison with NaN must not choose a branch, or an undefined point could pass for safe.
    return np.where(condition == 1, yes, np.where(condition == 0, no, np.nan))


FUNCTIONS: dict[str, Operation] = {
    "sqrt": _operation(np.sqrt, lambda r, a: 0.5 / r),
    "exp": _operation(np.exp, lambda r, a: r),
    "log": _operation(np.log, lambda r, a: 1 / a),
    "log10": _operation(np.log10, lambda r, a: 1 / (a * math.log(10))),
    "sin": _operation(np.sin, lambda r, a: np.cos(a)),
    "cos": _operation(np.cos, lambda r, a: -np.sin(a)),
    "tan": _operation(np.tan, lambda r, a: 1 + r * r),
    "asin": _operation(np.arcsin, lambda r, a: 1 / np.sqrt(1 - a * a)),
    "acos": _operation(np.arccos, lambda r, a: -1 / np.sqrt(1 - a * a)),
    "atan": _operation(np.arctan, lambda r, a: 1 / (1 + a * a)),
    "atan2": _operation(
        np.arctan2, lambda r, y, x: x / (x * x + y * y), lambda r, y, x: -y / (x * x + y * y)
    ),
    "sinh": _operation(np.sinh, lambda r, a: np.cosh(a)),
    "cosh": _operation(np.cosh, lambda r, a: np.sinh(a)),
    "tanh": _operation(np.tanh, lambda r, a: 1 - r * r),
    "abs": _operation(np.abs, lambda r, a: np.sign(a)),
    "min": _operation(np.minimum, lambda r, a, b: 1.0 * (a <= b), lambda r, a, b: 1.0 * (a > b)),
    "max": _operation(np.maximum, lambda r, a, b: 1.0 * (a >= b), lambda r, a, b: 1.0 * (a < b)),
    "where": _operation(_where, _zero, lambda r, c, a, b: c, lambda r, c, a, b: 1 - c),
}

OPERATIONS: dict[str, Operation] = {
    **FUNCTIONS,
    "+": _operation(operator.add, _one, _one),
    "-": _operation(operator.sub, _one, _minus_one),
    "*": _operation(operator.mul, lambda r, a, b: b, lambda r, a, b: a),
    "/": _operation(operator.truediv, lambda r, a, b: 1 / b, lambda r, a, b: -r / b),
    "**": _operation(
        operator.pow, lambda r, a, b: b * a ** (b - 1), lambda r, a, b: np.where(r == 0, 0.0, r * np.log(a))
    ),
    "negative": _operation(operator.neg, _minus_one),
    # Comparisons give 1, 0, or NaN if a side is undefined.
    "<": _operation(lambda a, b: np.heaviside(b - a, 0.0), _zero, _zero),
    "<=": _operation(lambda a, b: np.heaviside(b - a, 1.0), _zero, _zero),
}
