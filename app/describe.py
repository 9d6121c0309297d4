"""Says what was understood of a problem file."""

import math

import numpy as np

from ..reliability.events import components
from .mistakes import InputError
from .problem import Problem

_LISTED = 30


def describe(problem: Problem) -> list[str]:
    lines = [line for part in problem.parts for line in part.describe()]
    space, variables = problem.named, problem.random.initial
    sizes = []
    for index, name in enumerate(space.names):
        low, high, start = space.low[index], space.high[index], space.start[index]
        listed = f"one of {len(space.choices[index])} sizes, " if index in space.choices else ""
        sizes.append(f"{name}: {listed}from {low:g} to {high:g}, start {start:g}")
    lines += _listed("Design variable", sizes)
    laws = zip(problem.random.laws.items(), variables.means, variables.stds, strict=True)
    moving = {row for row, _ in problem.random.moving}
    lines += _listed(
        "Random variable",
        [
            f"{name}: {law}, mean {mean:g}, deviation {std:g}" + " at the start design" * (row in moving)
            for row, ((name, law), mean, std) in enumerate(laws)
        ],
    )
    if problem.random.correlation is not None:
        pairs = np.count_nonzero(np.triu(problem.random.correlation, 1))
        lines.append(f"Correlated pairs: {pairs}, by the Nataf model. All other pairs are independent.")
    elif variables.size > 1:
        lines.append("The random variables are independent.")
    targets = [
        f"{t.name}: pf <= {t.pf:.4g} (beta {t.beta:.3f}); limit states in it: {len(components(t.event))}"
        for t in problem.targets
    ]
    lines += _listed("Target", targets)
    section = problem.document.optimize
    if problem.objective:
        goal = (
            f"Minimize {section.minimize}" if problem.objective.sign > 0 else f"Maximize {section.maximize}"
        )
        lines.append(f"{goal}, with the random variables at their means.")
    return lines + _listed("Constraint", [f"{name}: {text}" for name, text in section.constraints.items()])


def check(problem: Problem) -> str:
    """Solves the model once, at the start design and the means, and says what it found."""
    formulas = {f"define {name}": node for name, node in problem.definitions.items()}
    formulas |= {f"limit state {n}": node for n, node in problem.limit_states.items() if n in problem.events}
    if problem.objective and not problem.objective.risks:
        formulas["objective"] = problem.objective.sign * problem.objective.formula
    for part in problem.parts:
        formulas |= part.samples()
    found = problem.at_means(formulas, problem.point(problem.model.space.start))
    if undefined := [name for name, value in found.items() if math.isnan(value) and "define" not in name]:
        raise InputError(
            f"{problem.source.name}: no value at the start design and the means: {', '.join(undefined)}"
        )
    values = [
        f"{name} = {value:.6g}" + " (fails)" * (value <= 0 and name.startswith("limit state"))
        for name, value in found.items()
    ]
    lines = [problem.title, *(f"  {line}" for line in describe(problem))]
    if problem.events:
        names = list(problem.events)
        lines.append(
            "  Events: " + ", ".join(names[-_LISTED:]) + f", of {len(names)}" * (len(names) > _LISTED)
        )
    lines += ["At the start design, with the random variables at their means:", *_listed(" ", values)]
    return "\n".join([*lines, *(f"warning: {warning}" for warning in problem.warnings)])


def _listed(label: str, entries: list[str]) -> list[str]:
    more = [f"{label} ... and {len(entries) - _LISTED} more"] if len(entries) > _LISTED else []
    return [f"{label} {entry}" for entry in entries[:_LISTED]] + more
