"""The design variables and the random variables of a problem file."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..optimize.design import DesignSpace
from ..reliability.distributions import marginal
from ..reliability.model import Array, ModelError
from ..reliability.variables import RandomVector
from .expression import Node, apply, leaves
from .mistakes import Key, suggest
from .schema.document import DesignSection, RandomSection
from .scope import UNKNOWN, Scope
from .tape import Tape


def read_design_space(scope: Scope) -> DesignSpace:
    """The named design variables."""
    ranges = [_range(scope, entry, key) for entry, key in scope.design.values()]
    low, high, start = np.array([found[:3] for found in ranges]).reshape(-1, 3).T
    choices = {index: found[3] for index, found in enumerate(ranges) if found[3]}
    return DesignSpace(tuple(scope.design), low, high, start, choices)


def _range(scope: Scope, entry: DesignSection, key: Key) -> tuple[float, float, float, tuple[float, ...]]:
    choices = tuple(sorted({scope.number(value, (*key, "choices")) for value in entry.choices or ()}))
    if entry.low is None or entry.high is None:
        low, high, start = choices[0], choices[-1], choices[len(choices) // 2]
    else:
        low, high = scope.number(entry.low, (*key, "low")), scope.number(entry.high, (*key, "high"))
        start = (low + high) / 2
    if entry.start is not None:
        start = scope.number(entry.start, (*key, "start"))
    if low > high:
        scope.mistake(key, f"the bounds are crossed: low = {low:g} is above high = {high:g}. Swap them.")
    elif start < low or start > high:
        scope.mistake((*key, "start"), f"{start:g} is outside the bounds, {low:g} to {high:g}")
    return low, high, start, choices


@dataclass(frozen=True)
class RandomModel:
    """Random variables whose parameters may follow the design."""

    laws: Mapping[str, str]
    parameters: Mapping[str, Mapping[str, Node]]
    correlation: Array | None
    moving: Mapping[tuple[int, str], Tape]  # by variable and parameter, those that follow the design
    initial: RandomVector

    def at(self, design: Array) -> RandomVector:
        if not self.moving:
            return self.initial
        try:
            return _vector(self.laws, self.parameters, self.correlation, self.moving, design)
        except ValueError as error:
            raise ModelError(f"{error}. Narrow the bounds of the design variables.") from error


def _vector(
    laws: Mapping[str, str],
    parameters: Mapping[str, Mapping[str, Node]],
    correlation: Array | None,
    moving: Mapping[tuple[int, str], Tape],
    design: Array,
) -> RandomVector:
    numbers = [{name: node.constant for name, node in given.items()} for given in parameters.values()]
    slopes = {parameter: np.zeros((len(laws), len(design))) for _, parameter in moving}
    for (row, parameter), tape in moving.items():
        (value,), found = tape.pullback(lambda variable: design[variable.value], [1.0])
        numbers[row][parameter] = float(value)
        for variable, slope in found.items():
            slopes[parameter][row, variable.value] = slope
    marginals = {}
    for row, (name, law) in enumerate(laws.items()):
        if (row, "std") in moving and numbers[row]["std"] == 0:
            numbers[row]["std"] = 1e-100  # a fixed c.o.v. with the mean at a bound of 0
        try:
            marginals[name] = marginal(law, **numbers[row])
        except ValueError as error:
            raise _BadVariable(name, str(error)) from error
    return RandomVector(marginals, correlation, slopes or None)


class _BadVariable(ValueError):
    def __init__(self, name: str, cause: str) -> None:
        super().__init__(f"the random variable '{name}' has no distribution at this design: {cause}")
        self.name, self.cause = name, cause


def read_random_model(scope: Scope, start: Array) -> RandomModel | None:
    """None after a mistake."""
    laws = {name: entry.dist for name, (entry, _) in scope.random.items()}
    parameters = {name: _parameters(scope, entry, key) for name, (entry, key) in scope.random.items()}
    correlation = _correlation(scope)
    sound = {name: given for name, given in parameters.items() if _is_sound(scope, name, given, start)}
    kept = [index for index, name in enumerate(laws) if name in sound]
    moving = _moving(sound)
    matrix = None if correlation is None else correlation[np.ix_(kept, kept)]
    try:
        initial = _vector({name: laws[name] for name in sound}, sound, matrix, moving, start)
    except ValueError as error:
        named = [
            key for entry, key in scope.correlations if sum(name in str(error) for name in entry.between) > 1
        ]
        scope.mistake((named or [scope.correlations[0][1]])[0], str(error))
        return None
    return RandomModel(laws, parameters, correlation, moving, initial) if len(sound) == len(laws) else None


def _moving(parameters: Mapping[str, Mapping[str, Node]]) -> dict[tuple[int, str], Tape]:
    return {
        (row, name): Tape([node])
        for row, given in enumerate(parameters.values())
        for name, node in given.items()
        if node.constant is None
    }


def _is_sound(scope: Scope, name: str, given: Mapping[str, Node], start: Array) -> bool:
    entry, key = scope.random[name]
    used = leaves(*given.values())
    if UNKNOWN in used or any(np.isnan(start[variable.value]) for variable in used):
        return False
    try:
        _vector({name: entry.dist}, {name: given}, None, _moving({name: given}), start)
    except _BadVariable as error:
        scope.mistake(key, error.cause + " (at the start design)" * bool(used))
        return False
    return True


def _parameters(scope: Scope, entry: RandomSection, key: Key) -> dict[str, Node]:
    given = {}
    for name, value in entry.model_dump(exclude={"dist"}, exclude_none=True).items():
        node = scope.formula(value, (*key, name))
        others = [found for found in leaves(node) if found.op != "design" and found is not UNKNOWN]
        if others:
            message = f"may depend on constants and design variables, but not on {scope.label(others[0])}"
            scope.mistake((*key, name), message)
        spreadless = name in ("std", "cov") and node.constant is not None and node.constant <= 0
        if spreadless:
            mend = "Drop the sign." if node.value else "A fixed value goes under [constants]."
            scope.mistake((*key, name), f"must be positive, not {node.value:g}. {mend}")
        given[name] = UNKNOWN if others or spreadless else node
    if "cov" in given:
        if given["mean"].constant == 0:
            scope.mistake((*key, "cov"), "a mean of 0 leaves no deviation: give `std`")
            given["mean"] = UNKNOWN
        given["std"] = given.pop("cov") * apply("abs", given["mean"])
    return given


def _correlation(scope: Scope) -> Array | None:
    if not scope.correlations:
        return None
    place = {name: index for index, name in enumerate(scope.random)}
    matrix = np.full((len(place), len(place)), np.nan)
    for entry, key in scope.correlations:
        rho = scope.number(entry.rho, (*key, "rho"))
        for name in entry.between:
            if name not in place:
                scope.mistake((*key, "between"), f"unknown random variable '{name}'.{suggest(name, place)}")
        if len(set(entry.between)) < len(entry.between):
            twice = max(entry.between, key=entry.between.count)
            scope.mistake((*key, "between"), f"'{twice}' is listed twice")
        if abs(rho) > 1:
            scope.mistake((*key, "rho"), f"a correlation lies between -1 and 1, not at {rho:g}")
            continue
        names = [name for name in entry.between if name in place]
        block = np.ix_(*[np.array([place[name] for name in names], int)] * 2)
        np.fill_diagonal(matrix, np.nan)
        if len(clash := np.argwhere(abs(matrix[block] - rho) > 0)):
            first, second = (names[index] for index in clash[0])
            scope.mistake(key, f"'{first}' and '{second}' already have another correlation")
        matrix[block] = rho
    np.fill_diagonal(matrix, 1.0)
    return np.where(np.isnan(matrix), 0.0, matrix)
