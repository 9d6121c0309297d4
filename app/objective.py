"""The `[optimize]` and `[targets]` tables of a problem file."""

import math
from dataclasses import dataclass

from scipy.special import ndtr

from .corners import pieces
from .event_reader import EventReader
from .expression import FormulaError, Node, constant, leaf, leaves, substitute
from .formula import parse_constraint
from .schema.document import OptimizeSection
from .scope import Scope


@dataclass(frozen=True)
class Objective:
    """What is minimized. The probabilities of `risks` stand in it as further random variables."""

    formula: Node
    sign: float  # -1 where the user maximizes
    risks: tuple[str, ...]


@dataclass(frozen=True)
class Constraint:
    """smaller <= larger"""

    name: str
    smaller: Node
    larger: Node


def read_objective(scope: Scope, events: EventReader, section: OptimizeSection) -> Objective | None:
    word, text = (
        ("minimize", section.minimize) if section.maximize is None else ("maximize", section.maximize)
    )
    if text is None:
        return None
    key = ("optimize", word)
    node = scope.formula(text, key, risks=True)
    risks = [found for found in leaves(node) if found.op == "risk"]
    for risk in risks:
        events.require(risk.value, key)
    (node,) = substitute(
        [node], {risk: leaf("random", len(scope.random) + i) for i, risk in enumerate(risks)}
    )
    sign = 1.0 if word == "minimize" else -1.0
    return Objective(node if sign > 0 else -node, sign, tuple(risk.value for risk in risks))


def read_constraints(scope: Scope) -> list[Constraint]:
    found = []
    for name, (text, key) in scope.constraints.items():
        try:
            pairs = parse_constraint(text)
        except FormulaError as error:
            scope.mistake(key, str(error))
            continue
        for smaller, larger in pairs:
            # abs(a) <= b has a corner that an optimizer trips on; a <= b and -a <= b have none.
            lows, highs = pieces(scope.resolve(smaller, key), least=False), pieces(scope.resolve(larger, key))
            found += [Constraint(name, low, high) for low in lows for high in highs]
    return found


def yardsticks(constraint: Constraint) -> list[Node]:
    """The terms whose size says what a large violation is: the constant ones if any, else all."""
    terms: list[Node] = []
    stack = [constraint.smaller, constraint.larger]
    while stack and len(terms) < 10_000:
        node = stack.pop()
        if node.op in ("+", "-", "negative"):
            stack += node.arguments
        elif node.constant != 0:
            terms.append(node)
    return [term for term in terms if term.constant is not None] or terms or [constant(1)]


def read_target(scope: Scope, name: str) -> float:
    """The target as a probability."""
    section, key = scope.targets[name]
    if section.pf is None:
        assert section.beta is not None
        beta = scope.number(section.beta, (*key, "beta"))
        if beta > 37 or beta < -8:
            scope.mistake((*key, "beta"), f"must lie between -8 and 37, not at {beta:g}")
        return float(ndtr(-beta))
    pf = scope.number(section.pf, (*key, "pf"))
    if not math.isnan(pf) and not 0 < pf < 1:
        mend = f" Did you mean beta = {pf:g}, or pf = {pf / 100:g} for {pf:g} %?" if 1 <= pf < 37 else ""
        scope.mistake((*key, "pf"), f"a probability must be above 0 and below 1, not {pf:g}.{mend}")
    return pf
