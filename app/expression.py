"""Formulas as graphs. Equal subformulas are one node, so each is computed once."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from .operations import OPERATIONS


class FormulaError(ValueError):
    """A formula or an event cannot be understood."""


class Node:
    """An operation on `arguments`, or a leaf with a `value`. Made by `leaf` and `apply` alone."""

    __slots__ = ("__weakref__", "arguments", "op", "value")

    def __init__(self, op: str, arguments: tuple[Node, ...], value: Any) -> None:
        self.op, self.arguments, self.value = op, arguments, value

    @property
    def constant(self) -> float | None:
        return float(self.value) if self.op == "constant" else None

    def __reduce__(self) -> tuple[Any, ...]:
        # Flat, because a sum of a thousand terms is deeper than pickle can recurse.
        order = walk([self])
        place = {node: i for i, node in enumerate(order)}
        return _rebuild, ([(n.op, [place[a] for a in n.arguments], n.value) for n in order],)

    def __neg__(self) -> Node:
        return apply("negative", self)

    def __add__(self, other: Node | float) -> Node:
        return apply("+", self, other)

    def __radd__(self, other: float) -> Node:
        return apply("+", other, self)

    def __sub__(self, other: Node | float) -> Node:
        return apply("-", self, other)

    def __rsub__(self, other: float) -> Node:
        return apply("-", other, self)

    def __mul__(self, other: Node | float) -> Node:
        return apply("*", self, other)

    def __rmul__(self, other: float) -> Node:
        return apply("*", other, self)

    def __truediv__(self, other: Node | float) -> Node:
        return apply("/", self, other)

    def __rtruediv__(self, other: float) -> Node:
        return apply("/", other, self)

    def __pow__(self, other: Node | float) -> Node:
        return apply("**", self, other)


_nodes: WeakValueDictionary[Hashable, Node] = WeakValueDictionary()


def _intern(op: str, arguments: tuple[Node, ...], value: Hashable) -> Node:
    key = (op, tuple(map(id, arguments)), (id(value[0]), value[1]) if op == "output" else value)  # type: ignore[index]
    node = _nodes.get(key)
    if node is None:
        node = _nodes[key] = Node(op, arguments, value)
    return node


def _rebuild(rows: list[tuple[str, list[int], Any]]) -> Node:
    made: list[Node] = []
    for op, arguments, value in rows:
        made.append(_intern(op, tuple(made[i] for i in arguments), value))
    return made[-1]


def leaf(kind: str, value: Hashable) -> Node:
    """A variable: "random" or "design" with its index, or one of any other kind that the caller knows."""
    return _intern(kind, (), value)


def constant(value: float) -> Node:
    return leaf("constant", np.float64(value))


def output(part: object, index: int) -> Node:
    """Output `index` of a part's model."""
    return leaf("output", (part, index))


def apply(op: str, *arguments: Node | float) -> Node:
    """An operation of `OPERATIONS`; on constants it is carried out at once."""
    nodes = tuple(a if isinstance(a, Node) else constant(a) for a in arguments)
    if op == "where" and nodes[0].constant in (0, 1):
        return nodes[1] if nodes[0].constant else nodes[2]
    if op == "**" and nodes[1].constant == 0:
        return constant(1)
    if all(node.op == "constant" for node in nodes):
        with np.errstate(all="ignore"):  # the scope refuses a constant that is not finite
            return constant(OPERATIONS[op].function(*(node.value for node in nodes)))
    return _intern(op, nodes, None)


def walk(roots: Iterable[Node]) -> list[Node]:
    """All nodes below `roots`, each after its arguments."""
    done: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready or not node.arguments:
            done[node] = None
        elif node not in done:
            stack.append((node, True))
            stack.extend((argument, False) for argument in reversed(node.arguments))
    return list(done)


def leaves(*nodes: Node) -> list[Node]:
    """The variables that the formulas depend on."""
    return [node for node in walk(nodes) if not node.arguments and node.op != "constant"]


def substitute(nodes: Iterable[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """The formulas with some of their nodes replaced."""
    roots = list(nodes)
    new: dict[Node, Node] = {}
    for node in walk(roots):
        if node in replacements:
            new[node] = replacements[node]
        else:
            new[node] = apply(node.op, *(new[a] for a in node.arguments)) if node.arguments else node
    return [new[root] for root in roots]
