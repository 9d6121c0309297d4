"""Takes a formula with corners apart into smooth ones, each of which an optimizer can keep in view."""

from ..reliability.events import AtLeast, Component, Event, Not, any_of, fold
from .expression import Node, apply
from .scope import Scope

MOST_PIECES = 1000
MOST_SIGNS = 8  # a sum of n abs() has 2^n pieces
_DEEPEST = 100


def pieces(node: Node, least: bool = True) -> list[Node]:
    """Formulas of which `node` is the least, or else the largest: 2 - abs(x) gives 2 - x and 2 + x."""
    return _pieces(node, least, 0, {})


def _pieces(node: Node, least: bool, depth: int, known: dict[tuple[Node, bool], list[Node]]) -> list[Node]:
    if depth > _DEEPEST or not node.arguments:
        return [node]

    def of(argument: Node, same: bool = True) -> list[Node]:
        key = (argument, least == same)
        if key not in known:
            known[key] = _pieces(*key, depth + 1, known)
        return known[key]

    op, found = node.op, [node]
    first, last = node.arguments[0], node.arguments[-1]
    if op == ("min" if least else "max"):
        found = of(first) + of(last)
    elif op == "abs" and not least:
        found = of(first) + of(-first)
    elif op == "negative":
        found = [-piece for piece in of(first, same=False)]
    elif op in ("+", "-"):
        firsts, seconds = of(first), of(last, same=op == "+")
        if len(firsts) * len(seconds) <= MOST_SIGNS or 1 in (len(firsts), len(seconds)):
            found = [apply(op, one, other) for one in firsts for other in seconds]
    elif op in ("*", "/") and last.constant:
        found = [apply(op, piece, last) for piece in of(first, same=last.constant > 0)]
    elif op == "*" and first.constant:
        found = [first * piece for piece in of(last, same=first.constant > 0)]
    found = list(dict.fromkeys(found))
    return found if len(found) <= MOST_PIECES else [node]


def without_corners(event: Event, scope: Scope) -> Event:
    """The same event, with each limit state that has corners as a series system of its smooth pieces."""
    formulas = list(scope.limit_states.values())

    def combine(part: Event, inner: list[Event]) -> Event:
        if isinstance(part, Not):
            return Not(inner[0])
        if isinstance(part, AtLeast):
            return AtLeast(part.k, tuple(inner), part.name)
        found = pieces(formulas[part.index])
        if len(found) == 1:
            return part
        sides: list[Component] = [scope.component(f"{part.name} ({i})", g) for i, g in enumerate(found, 1)]
        return any_of(*sides, name=part.name)

    return fold(event, combine)
