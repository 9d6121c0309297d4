"""The choice of optimizer for a smooth problem with bounds and inequality constraints."""

from collections.abc import Sequence

import numpy as np

from ..reliability.model import Array
from .gcmma import gcmma
from .nonlinear import Callback, Function, Minimum, NonlinearProgram

__all__ = ["OPTIMIZERS", "Function", "Minimum", "minimize"]

OPTIMIZERS = ("mma", "slsqp", "interior-point", "population")


def minimize(
    function: Function,
    start: Array,
    low: Array,
    high: Array,
    *,
    optimizer: str = "mma",
    max_iterations: int = 300,
    tolerance: float = 1e-6,
    callback: Callback | None = None,
    seed: Sequence[int] = (0,),
) -> Minimum:
    """Minimizes f with g <= 0 and low <= x <= high, where `function(x)` gives f, df, g and dg.

    The start need not be feasible, and nothing need be scaled. `tolerance` is relative to the size of the
    variables. Where the function is NaN the optimizer steps back. `seed` serves the population search.
    """
    if optimizer not in OPTIMIZERS:
        raise ValueError(f"unknown optimizer {optimizer!r}; choose from {', '.join(OPTIMIZERS)}")
    low, high = (np.broadcast_to(np.asarray(bound, float), np.shape(start)) for bound in (low, high))
    if not (np.isfinite(low).all() and np.isfinite(high).all() and (low <= high).all()):
        raise ValueError("every variable needs finite bounds with low <= high")
    program = NonlinearProgram(function, low, high, tolerance, callback)
    point = program.at(np.asarray(start, float))
    if not point.finite:
        raise ValueError("the objective, a constraint or one of their gradients is not finite at the start")
    if optimizer == "mma" or not (high > low).any():
        return gcmma(program, point, max_iterations)
    from . import scipy_optimizers

    if optimizer == "population":
        return scipy_optimizers.population(program, point, max_iterations, seed)
    return scipy_optimizers.local(program, point, max_iterations, optimizer)
