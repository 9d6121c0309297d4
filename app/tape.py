"""Formulas compiled to a list of array operations, with reverse-mode derivatives."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .expression import Node, walk
from .operations import OPERATIONS

Reader = Callable[[Node], Any]


class Tape:
    """Evaluates `roots` together. `read(leaf)` gives a leaf's value: a numpy scalar or a batch."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self.roots = tuple(roots)
        order = walk(roots)
        slot = {node: i for i, node in enumerate(order)}
        self._results = [slot[root] for root in roots]
        self._blank = [node.value if node.op == "constant" else None for node in order]
        self._leaves = [(slot[n], n) for n in order if not n.arguments and n.op != "constant"]
        self._steps = [
            (slot[node], OPERATIONS[node.op], [slot[a] for a in node.arguments])
            for node in order
            if node.arguments
        ]
        last_use = {source: target for target, _, sources in self._steps for source in sources}
        self._spent: dict[int, list[int]] = {}
        for source in last_use.keys() - set(self._results):
            self._spent.setdefault(last_use[source], []).append(source)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tape, (self.roots,)

    @property
    def leaves(self) -> list[Node]:
        return [node for _, node in self._leaves]

    def values(self, read: Reader) -> list[Any]:
        """One value per root; a root that depends on no batch gives a scalar."""
        slots = self._forward(read, keep=False)
        return [slots[i] for i in self._results]

    def pullback(self, read: Reader, weights: Sequence[Any]) -> tuple[list[Any], dict[Node, Any]]:
        """The values, and by leaf the derivative of the sum of `weights` times roots."""
        slots = self._forward(read, keep=True)
        with np.errstate(all="ignore"):  # an undefined derivative is NaN, which callers test for
            found = self._reverse(slots, weights, careful=False)
            total = sum(found.values())
            if not (np.isfinite(total).all() if isinstance(total, np.ndarray) else math.isfinite(total)):
                found = self._reverse(slots, weights, careful=True)
        return [slots[i] for i in self._results], found

    def _forward(self, read: Reader, keep: bool) -> list[Any]:
        slots = list(self._blank)
        for place, node in self._leaves:
            slots[place] = read(node)
        with np.errstate(all="ignore"):  # an undefined value is NaN, which every method accounts for
            for target, operation, sources in self._steps:
                slots[target] = operation.function(*[slots[i] for i in sources])
                if not keep:
                    for place in self._spent.get(target, ()):
                        slots[place] = None
        return slots

    def _reverse(self, slots: list[Any], weights: Sequence[Any], careful: bool) -> dict[Node, Any]:
        """With `careful`, 0 times NaN is 0, so a branch that is not taken cannot spoil the derivative."""
        adjoints: list[Any] = [0.0] * len(slots)
        for place, weight in zip(self._results, weights, strict=True):
            adjoints[place] = adjoints[place] + weight
        for target, operation, sources in reversed(self._steps):
            adjoint, arguments = adjoints[target], [slots[i] for i in sources]
            for source, partial in zip(sources, operation.partials, strict=True):
                if self._blank[source] is None:
                    slope = partial(slots[target], *arguments)
                    share = adjoint * slope
                    if careful:
                        share = np.where((adjoint == 0) | (slope == 0), 0.0, share)
                    adjoints[source] = adjoints[source] + share
        return {node: adjoints[place] for place, node in self._leaves}
