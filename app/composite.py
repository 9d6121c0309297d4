"""Formulas over variables and the outputs of parts, as one model: the chain rule through both."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..reliability.model import Array, Gradients, Indices, Model
from .expression import Node, leaves, output
from .parts.part import Part
from .tape import Reader, Tape

_BATCH_ENTRIES = 4_000_000  # bounds the table of a part's inputs
_KEPT_PLANS = 5000


@dataclass(frozen=True)
class Point:
    """One design, with the models of the parts at it."""

    named: Array
    density: Array | None
    _models: dict[Part, Model] = field(default_factory=dict)

    def model(self, part: Part) -> Model:
        if part not in self._models:
            self._models[part] = part.model(self.density if part.cells else None)
        return self._models[part]


@dataclass(frozen=True)
class _Plan:
    tape: Tape
    needs: Mapping[Part, list[int]]  # the outputs that must be computed first, in the order of the parts


class Graph:
    """Named formulas, compiled once for all designs. A part uses only the outputs of earlier `parts`."""

    def __init__(self, formulas: Mapping[str, Node], parts: Sequence[Part]) -> None:
        self.names = tuple(formulas)
        self.roots = tuple(formulas.values())
        self.parts = tuple(parts)
        self._plans: dict[tuple[int, ...], _Plan] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"names": self.names, "roots": self.roots, "parts": self.parts, "_plans": {}}

    @cached_property
    def inputs(self) -> Mapping[Part, Tape]:
        return {part: Tape(part.inputs) for part in self.parts}

    @cached_property
    def _feeds(self) -> Mapping[Part, list[Node]]:
        return {part: [node for node in leaves(*part.inputs) if node.op == "output"] for part in self.parts}

    def plan(self, which: tuple[int, ...]) -> _Plan:
        if which not in self._plans:
            if len(self._plans) > _KEPT_PLANS:
                self._plans.clear()
            tape = Tape([self.roots[index] for index in which])
            wanted = {node.value for node in tape.leaves if node.op == "output"}
            for part in reversed(self.parts):
                if any(owner is part for owner, _ in wanted):
                    wanted.update(node.value for node in self._feeds[part])
            needs = {part: sorted(index for owner, index in wanted if owner is part) for part in self.parts}
            self._plans[which] = _Plan(tape, {part: found for part, found in needs.items() if found})
        return self._plans[which]


@dataclass(frozen=True)
class _Pairs:
    """The outputs of one part that a batch needs, each with the row that needs it."""

    rows: Array
    outputs: Array
    found: Gradients


@dataclass(frozen=True)
class Composite:
    """The formulas of a graph at one design, as a `Model` of the random variables."""

    graph: Graph
    point: Point

    @property
    def names(self) -> Sequence[str]:
        return self.graph.names

    def values(self, x: Array, which: Indices) -> Array:
        plan = self.graph.plan(tuple(map(int, which)))
        step = max(1, _BATCH_ENTRIES // max([1, *(len(part.inputs) for part in plan.needs)]))
        if plan.needs and len(x) > step:
            return np.concatenate(
                [self.values(x[first : first + step], which) for first in range(0, len(x), step)]
            )
        known: dict[Node, Array] = {}
        read = self._reader(x, known, slice(None))
        for part, outputs in plan.needs.items():
            table = self.point.model(part).values(
                _table(self.graph.inputs[part].values(read), len(x)), outputs
            )
            known.update((output(part, index), table[:, column]) for column, index in enumerate(outputs))
        return _table(plan.tape.values(read), len(x))

    def gradients(self, x: Array, which: Indices, design: bool = False) -> Gradients:
        groups: dict[int, list[int]] = {}
        for row, index in enumerate(which):
            groups.setdefault(int(index), []).append(row)
        plans = [(rows, self.graph.plan((index,))) for index, rows in groups.items()]
        known: dict[Node, Array] = {}
        solved = {part: self._solve(part, plans, x, known, design) for part in self.graph.parts}

        values = np.empty(len(x))
        slopes = {"random": np.zeros(x.shape), "design": np.zeros((len(x), len(self.point.named)))}
        weights = {node: np.zeros(len(x)) for node in known}

        def pull(tape: Tape, rows: Any, seeds: Sequence[Any]) -> list[Any]:
            results, found = tape.pullback(self._reader(x, known, rows), seeds)
            for node, slope in found.items():
                if node.op == "output":
                    weights[node][rows] += slope
                else:
                    slopes[node.op][rows, node.value] += slope
            return results

        for rows, plan in plans:
            place = rows[0] if len(rows) == 1 else np.array(rows)  # scalars are several times quicker
            (values[place],) = pull(plan.tape, place, [1.0])
        cells = None
        for part, pairs in reversed(solved.items()):
            if pairs is None:
                continue
            shares = np.empty(len(pairs.rows))
            for index in np.unique(pairs.outputs):
                chosen = pairs.outputs == index
                shares[chosen] = weights[output(part, int(index))][pairs.rows[chosen]]
            used = np.unique(pairs.rows)
            pull(
                self.graph.inputs[part],
                used,
                list(_by_row(pairs.rows, shares, pairs.found.inputs, len(x))[used].T),
            )
            if design and part.cells and pairs.found.design is not None:
                cells = _by_row(pairs.rows, shares, pairs.found.design, len(x))
        return Gradients(values, slopes["random"], self._joined(slopes["design"], cells) if design else None)

    def _solve(
        self,
        part: Part,
        plans: list[tuple[list[int], _Plan]],
        x: Array,
        known: dict[Node, Array],
        design: bool,
    ) -> _Pairs | None:
        wanted = [(row, index) for rows, plan in plans for index in plan.needs.get(part, ()) for row in rows]
        if not wanted:
            return None
        rows, outputs = np.array(sorted(wanted)).T
        used, places = np.unique(rows, return_inverse=True)
        inputs = _table(self.graph.inputs[part].values(self._reader(x, known, used)), len(used))
        found = self.point.model(part).gradients(inputs[places], outputs, design and part.cells > 0)
        for index in np.unique(outputs):
            column = known[output(part, int(index))] = np.zeros(len(x))
            column[rows[outputs == index]] = found.values[outputs == index]
        return _Pairs(rows, outputs, found)

    def _joined(self, named: Array, cells: Array | None) -> Array:
        if self.point.density is None:
            return named
        if cells is None:
            cells = np.zeros((len(named), len(self.point.density)))
        return np.hstack([named, cells]) if named.size else cells

    def _reader(self, x: Array, known: Mapping[Node, Array], rows: Any) -> Reader:
        def read(node: Node) -> Any:
            if node.op == "random":
                return x[rows, node.value]
            return self.point.named[node.value] if node.op == "design" else known[node][rows]

        return read


def _table(columns: Sequence[Any], rows: int) -> Array:
    table = np.empty((rows, len(columns)), order="F")
    for place, column in enumerate(columns):
        table[:, place] = column
    return table


def _by_row(rows: Array, shares: Array, gradients: Array, count: int) -> Array:
    """Sums shares times gradients into their rows. An output with no share adds nothing, even if NaN."""
    from scipy.sparse import csr_array  # only a file with parts gets here

    pairs = np.flatnonzero(shares)
    return np.asarray(csr_array((shares[pairs], (rows[pairs], pairs)), (count, len(shares))) @ gradients)
