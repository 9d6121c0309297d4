"""Formulas with some of their variables replaced, also where those reach them through a part."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from ..reliability.model import Array, Model
from .composite import Composite, Graph, Point
from .expression import FormulaError, Node, leaf, leaves, output, substitute
from .parts.part import Part
from .scope import Scope


class View(Part):
    """Another part's model, fed with other inputs."""

    def __init__(self, part: Part, inputs: Sequence[Node]) -> None:
        self.part, self.inputs, self.budget = part, tuple(inputs), part.budget

    def offers(self) -> Iterable[str]:
        return ()

    def response(self, name: str, arguments: tuple[str, ...]) -> Node:
        raise FormulaError(f"unknown name '{name}'")

    def bind(self, scope: Scope) -> None:
        """Its inputs are given."""

    def model(self, density: Array | None) -> Model:
        return self.part.model(density)

    def describe(self) -> list[str]:
        return []


def reached(nodes: Iterable[Node], enter: Callable[[Part], bool] = lambda part: True) -> list[Node]:
    """The leaves of the formulas, and those of the inputs of each part on the way that `enter` lets in."""
    found = dict.fromkeys(leaves(*nodes))
    queue, seen = list(found), set()
    for node in queue:
        if node.op == "output" and (part := node.value[0]) not in seen and enter(part):
            seen.add(part)
            new = [further for further in leaves(*part.inputs) if further not in found]
            found.update(dict.fromkeys(new))
            queue += new
    return queue


def rewire(nodes: Sequence[Node], replacements: Mapping[Node, Node]) -> tuple[list[Node], list[Part]]:
    """The formulas with leaves replaced, and the views of their parts, each after those that it uses."""
    views: dict[Part, Part] = {}

    def rewired(roots: Sequence[Node]) -> list[Node]:
        new = dict(replacements)
        for node in leaves(*roots):
            if node.op == "output" and node not in replacements:
                part, index = node.value
                if part not in views:
                    views[part] = View(part, rewired(part.inputs))
                new[node] = output(views[part], index)
        return substitute(roots, new)

    return rewired(nodes), list(views.values())


def as_model(formulas: Mapping[str, Node], columns: Sequence[Node]) -> Composite:
    """The formulas as a model of the leaves `columns`, which must be all that they depend on."""
    nodes, views = rewire(
        list(formulas.values()), {node: leaf("random", i) for i, node in enumerate(columns)}
    )
    return Composite(Graph(dict(zip(formulas, nodes, strict=True)), views), Point(np.zeros(0), None))


def claim_names(scope: Scope, responses: Mapping[str, tuple[Node, tuple[str | int, ...]]]) -> None:
    """Notes a mistake for each output whose name, in a formula, would mean something else."""
    for name, (node, key) in responses.items():
        if not name.isidentifier():
            scope.mistake(
                key,
                f"'{name}' cannot be a name, which holds only letters, digits and '_'",
            )
        elif scope.formula(name, key) is not node:
            scope.mistake(key, f"the name '{name}' is already in use")
