"""Parses formulas. They are never run as code.

A name comes back as a leaf ("name", (text, arguments)), for the scope to resolve; `arguments` is None
unless brackets follow, as in `uy(tip)`.
"""

from functools import reduce

from .expression import FormulaError, Node, apply, constant, leaf
from .operations import FUNCTIONS
from .tokens import Tokens


def parse_formula(text: str) -> Node:
    tokens = Tokens(text)
    node = _sum(tokens)
    _end(tokens)
    return node


def parse_constraint(text: str) -> list[tuple[Node, Node]]:
    """The pairs (smaller, larger) of `a <= b`, or of a chain such as `0 <= y <= 10`."""
    tokens = Tokens(text)
    pairs = [(smaller, larger) for _, smaller, larger in _comparisons(tokens)]
    _end(tokens)
    return pairs


def _end(tokens: Tokens) -> None:
    if tokens.next.kind == "end":
        return
    hint = ""
    if tokens.next.kind != "sign" or tokens.next.text == "(":
        hint = " A product needs its '*', and a number takes no unit."
    elif tokens.next.text == ",":
        hint = " The decimal mark is a point."
    elif tokens.next.text in ("<", "<=", ">", ">="):
        hint = " A limit state is a margin that fails at or below 0: write 'capacity - demand'."
    raise tokens.unexpected("an operator", hint)


def _comparisons(tokens: Tokens) -> list[tuple[str, Node, Node]]:
    found = []
    left = _sum(tokens)
    while sign := tokens.accept("<", "<=", ">", ">="):
        right = _sum(tokens)
        found.append((sign, left, right) if "<" in sign else (sign.replace(">", "<"), right, left))
        left = right
    if not found:
        hint = " Write an equality as a narrow range: 'a <= x <= b'." if "=" in tokens.next.text else ""
        raise tokens.unexpected("one of <, <=, >, >=", hint)
    return found


def _sum(tokens: Tokens) -> Node:
    node = _product(tokens)
    while sign := tokens.accept("+", "-"):
        node = apply(sign, node, _product(tokens))
    return node


def _product(tokens: Tokens) -> Node:
    node = _power(tokens)
    while sign := tokens.accept("*", "/"):
        node = apply(sign, node, _power(tokens))
    return node


def _power(tokens: Tokens) -> Node:
    """Signs bind more loosely than a power on their right, and powers group from the right."""
    negative = False
    while sign := tokens.accept("+", "-"):
        negative ^= sign == "-"
    node = _atom(tokens)
    if tokens.accept("**", "^"):
        with tokens.nested():
            node = node ** _power(tokens)
    return -node if negative else node


def _atom(tokens: Tokens) -> Node:
    if tokens.accept("("):
        with tokens.nested():
            node = _sum(tokens)
        tokens.expect(")")
        return node
    if tokens.next.kind == "number":
        return constant(float(tokens.take().text))
    if tokens.next.kind != "name":
        raise tokens.unexpected("a number, a name or '('")
    name = tokens.take().text
    if not tokens.accept("("):
        return leaf("name", (name, None))
    if name not in FUNCTIONS:
        return leaf("name", (name, tokens.labels()))
    with tokens.nested():
        return _call(name, tokens)


def _call(name: str, tokens: Tokens) -> Node:
    if name == "where":
        arguments = [reduce(Node.__mul__, (apply(*comparison) for comparison in _comparisons(tokens)))]
    else:
        arguments = [_sum(tokens)]
    while tokens.accept(","):
        arguments.append(_sum(tokens))
    tokens.expect(")")
    if name in ("min", "max"):
        return reduce(lambda a, b: apply(name, a, b), arguments)
    wanted = len(FUNCTIONS[name].partials)
    if len(arguments) != wanted:
        raise FormulaError(f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {len(arguments)}")
    return apply(name, *arguments)
