"""Each method as a plain function of Python callables and scipy.stats distributions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .callables import user_margins
from .estimate import Estimate, Settings
from .events import AtLeast, Component, Event, Not, fold
from .form import inverse_points
from .margins import Margins
from .modes import Atlas

LimitState = Callable[..., Any]
LimitStates = LimitState | Mapping[str, LimitState]
Variables = Mapping[str, Any] | Sequence[Any]


class ModelOptions(TypedDict, total=False):
    correlation: ArrayLike | Mapping[tuple[str, str], float] | None  # Pearson's: a matrix, or by pairs
    vectorized: bool | None  # whether the functions take arrays; found out by trial if not given
    budget: int | None  # the calls that a dear function may get


class Options(ModelOptions, total=False):
    event: Event | str | None  # of several limit states; by default, any of them
    seed: int
    cov: float  # at which a simulation stops
    max_calls: int


@dataclass(frozen=True)
class Point:
    """A point of a limit state, with the value of g there and each variable's weight."""

    beta: float
    value: float
    x: Mapping[str, float]
    alpha: Mapping[str, float]


def _events(parts: Sequence[Event | str]) -> tuple[Event, ...]:
    return tuple(Component(-1, part) if isinstance(part, str) else part for part in parts)


def at_least(k: int, *parts: Event | str) -> Event:
    """The event that at least `k` of these events or named limit states occur."""
    if not 1 <= k <= len(parts):
        raise ValueError(f"k must lie between 1 and the number of events, {len(parts)}, not {k}")
    return AtLeast(k, _events(parts))


def any_of(*parts: Event | str) -> Event:
    """A series system."""
    return at_least(1, *parts)


def all_of(*parts: Event | str) -> Event:
    """A parallel system."""
    return at_least(len(parts), *parts)


def none_of(*parts: Event | str) -> Event:
    """The event that none of these occurs."""
    return Not(any_of(*parts))


def _resolved(event: Event | str | None, names: Sequence[str]) -> Event:
    if event is None:
        event = names[0] if len(names) == 1 else any_of(*names)

    def resolve(part: Event, inner: list[Event]) -> Event:
        if isinstance(part, Component):
            if part.name not in names:
                raise ValueError(
                    f"the event names {part.name!r}, but the limit states are {', '.join(names)}"
                )
            return Component(names.index(part.name), part.name)
        return Not(inner[0]) if isinstance(part, Not) else AtLeast(part.k, tuple(inner), part.name)

    return fold(_events([event])[0], resolve)


def _margins(
    g: LimitStates, variables: Variables, options: ModelOptions, known: type = ModelOptions
) -> Margins:
    if unknown := sorted(set(options) - set(known.__annotations__)):
        raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(known.__annotations__)}")
    functions = g if isinstance(g, Mapping) else {"g": g}
    return user_margins(
        functions, variables, options.get("correlation"), options.get("vectorized"), options.get("budget")
    )


def failure_probability(
    g: LimitStates, variables: Variables, method: str = "auto", **options: Unpack[Options]
) -> Estimate:
    """The probability that g <= 0, or that an `event` of several named limit states occurs.

    `variables` are frozen scipy.stats distributions or `marginal`s, by name or in a list. A function takes
    the variables that its parameters name; failing that, all of them in order, or one vector of them.
    `method` is any name that `betaform analyze` takes.

    >>> from scipy.stats import norm
    >>> found = failure_probability(lambda r, s: r - s, {"r": norm(5, 0.6), "s": norm(2, 0.8)})
    >>> round(found.beta, 1)
    3.0
    """
    from .methods import estimate  # every method at once is too much for the package's import

    margins = _margins(g, variables, options, Options)
    seed, cov = options.get("seed", 0), options.get("cov", Settings.cov)
    max_calls = int(options.get("max_calls", Settings.max_calls))
    if seed < 0 or not cov > 0 or max_calls < 1:
        raise ValueError("cov and max_calls must be positive, and seed must not be negative")
    event = _resolved(options.get("event"), list(margins.names))
    return estimate(margins, event, method, Settings((seed,), cov, max_calls))


def fosm(g: LimitStates, variables: Variables, **options: Unpack[Options]) -> Estimate:
    """The mean-value first-order second-moment method."""
    return failure_probability(g, variables, "fosm", **options)


def form(g: LimitStates, variables: Variables, **options: Unpack[Options]) -> Estimate:
    """The first-order reliability method; on a system, followed by matrix-based system reliability."""
    return failure_probability(g, variables, "form", **options)


def sorm(g: LimitStates, variables: Variables, **options: Unpack[Options]) -> Estimate:
    """The second-order reliability method. `details` holds Tvedt's, Hohenbichler's and Breitung's pf."""
    return failure_probability(g, variables, "sorm", **options)


def saddlepoint(g: LimitStates, variables: Variables, **options: Unpack[Options]) -> Estimate:
    """The first-order saddlepoint approximation."""
    return failure_probability(g, variables, "saddlepoint", **options)


def monte_carlo(g: LimitStates, variables: Variables, **options: Unpack[Options]) -> Estimate:
    """Plain Monte Carlo simulation."""
    return failure_probability(g, variables, "mc", **options)


def latin_hypercube(g: LimitStates, variables: Variables, **options: Unpack[Options]) -> Estimate:
    """Monte Carlo simulation on Latin hypercubes."""
    return failure_probability(g, variables, "lhs", **options)


def importance_sampling(g: LimitStates, variables: Variables, **options: Unpack[Options]) -> Estimate:
    """Importance sampling on a mixture of design points, which then adapts."""
    return failure_probability(g, variables, "importance", **options)


def subset_simulation(g: LimitStates, variables: Variables, **options: Unpack[Options]) -> Estimate:
    """Subset simulation with the modified Metropolis step."""
    return failure_probability(g, variables, "subset", **options)


def active_kriging(g: LimitStates, variables: Variables, **options: Unpack[Options]) -> Estimate:
    """Simulation of Kriging models that call g only where its sign is in doubt."""
    return failure_probability(g, variables, "kriging", **options)


def _point(margins: Margins, u: ArrayLike, alpha: ArrayLike, beta: float, value: float) -> Point:
    variables = margins.variables
    x, weights = variables.to_x(np.atleast_2d(u))[0], variables.weights(np.atleast_2d(alpha))[0]
    return Point(beta, value, *(dict(zip(variables.names, v.tolist(), strict=True)) for v in (x, weights)))


def all_design_points(g: LimitState, variables: Variables, **options: Unpack[ModelOptions]) -> list[Point]:
    """The local design points of g that a search from many starts finds, nearest first."""
    margins = _margins(g, variables, options)
    return [_point(margins, p.u, p.alpha, p.beta, 0.0) for p in Atlas(margins).modes([0], rounds=20)[0]]


def inverse_form(g: LimitState, variables: Variables, beta: float, **options: Unpack[ModelOptions]) -> Point:
    """The lowest value of g at the distance `beta`: to first order, its quantile at Phi(-beta).

    Raises `ArithmeticError` if the search fails.
    """
    margins = _margins(g, variables, options)
    found = inverse_points(margins, [0], [beta])[0]
    if not found.converged:
        raise ArithmeticError(f"inverse FORM failed: {found.reason}")
    return _point(margins, found.u, found.alpha, beta, found.value)
