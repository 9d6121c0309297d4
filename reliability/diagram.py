"""The binary decision diagram of an event: the sum c . p of matrix-based reliability without its 2^n size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .events import Component, Event, Not, components, fold, margin, substitute
from .linear import NotApplicable
from .model import Array

MAX_NODES = 300_000
MAX_CUT_SETS = 20_000
MAX_VECTOR_COMPONENTS = 20

# A path or a cut set: pairs of a component and whether it fails.
Literals = tuple[tuple[int, bool], ...]


class DiagramTooLarge(NotApplicable):
    """An event needs more nodes, or has more cut sets, than the stated limit."""


@dataclass(frozen=True)
class Diagram:
    """A reduced ordered diagram. Nodes 0 and 1 are "no" and "yes"; the last node is the root.

    Node j asks about limit state `indices[variable[j]]`, and leads to `high[j]` if that fails and to
    `low[j]` if not. Arrays of probabilities have one row per entry of `indices` and a column per case.
    """

    indices: tuple[int, ...]
    variable: Array
    low: Array
    high: Array
    root: int

    @property
    def size(self) -> int:
        """The number of nodes that ask a question."""
        return len(self.variable) - 2

    @cached_property
    def _levels(self) -> list[tuple[int, slice]]:
        """Each component's run of nodes, from the bottom up."""
        starts = 2 + np.flatnonzero(np.diff(self.variable[1:]))
        ends = [*starts[1:], len(self.variable)][: len(starts)]
        return [(int(self.variable[a]), slice(a, b)) for a, b in zip(starts, ends, strict=True)]

    def _values(self, fail: Array, safe: Array) -> Array:
        value = np.empty((len(self.variable), fail.shape[1]))
        value[0], value[1] = 0.0, 1.0
        for row, nodes in self._levels:
            value[nodes] = fail[row] * value[self.high[nodes]] + safe[row] * value[self.low[nodes]]
        return value

    def derivatives(self, fail: Array, safe: Array) -> tuple[Array, Array]:
        """P(event) by one pass up, and its derivative in each component's probability by one pass down.

        The components are independent. `safe` is 1 - `fail`, given apart to keep its digits.
        """
        value = self._values(fail, safe)
        reach = np.zeros_like(value)
        reach[self.root] = 1.0
        slopes = np.zeros_like(fail)
        for row, nodes in reversed(self._levels):
            here, high, low = reach[nodes], self.high[nodes], self.low[nodes]
            slopes[row] = np.einsum("ij,ij->j", here, value[high] - value[low])
            for targets, flow in ((high, here * fail[row]), (low, here * safe[row])):
                if len(set(targets.tolist())) == len(targets):
                    reach[targets] += flow
                else:
                    for target, share in zip(targets.tolist(), flow, strict=True):
                        reach[target] += share
        return np.array(value[self.root]), slopes

    def count_paths(self) -> int:
        """The number of paths to "yes"."""
        count = [0, 1]
        for low, high in zip(self.low[2:].tolist(), self.high[2:].tolist(), strict=True):
            count.append(count[low] + count[high])
        return count[self.root]

    def paths(self) -> Iterator[Literals]:
        """The disjoint events that make up the event, one for each path to "yes"."""
        stack: list[tuple[int, Literals]] = [(self.root, ())]
        while stack:
            node, path = stack.pop()
            if node == 1:
                yield path
            elif node > 1:
                index = self.indices[self.variable[node]]
                stack.append((self.low[node], (*path, (index, False))))
                stack.append((self.high[node], (*path, (index, True))))


class _Builder:
    """The table of unique nodes, with Bryant's if-then-else on an explicit stack."""

    def __init__(self, count: int) -> None:
        self.nodes = [(count, 0, 0), (count, 1, 1)]  # variable, low, high
        self.unique: dict[tuple[int, int, int], int] = {}
        self.known: dict[tuple[int, int, int], int] = {}

    def node(self, variable: int, low: int, high: int) -> int:
        if low == high:
            return low
        key = (variable, low, high)
        if key not in self.unique:
            self.unique[key] = len(self.nodes)
            self.nodes.append(key)
        return self.unique[key]

    def _answer(self, task: tuple[int, int, int]) -> int | None:
        test, yes, no = task
        if test < 2 or yes == no:
            return yes if test else no
        return test if (yes, no) == (1, 0) else self.known.get(task)

    def choose(self, test: int, yes: int, no: int) -> int:
        stack = [(test, yes, no)]
        while (result := self._answer((test, yes, no))) is None:
            task = stack[-1]
            nodes = [self.nodes[node] for node in task]
            top = min(nodes)[0]
            f, g, h = (n[1:] if n[0] == top else (i, i) for i, n in zip(task, nodes, strict=True))
            lower, upper = (f[0], g[0], h[0]), (f[1], g[1], h[1])
            low, high = self._answer(lower), self._answer(upper)
            if low is None or high is None:
                stack.append(lower if low is None else upper)
                continue
            self.known[stack.pop()] = self.node(top, low, high)
            if len(self.known) > MAX_NODES:
                raise _too_large(f"more than {MAX_NODES:,} nodes for its {self.nodes[0][0]} components")
        return result

    def at_least(self, k: int, parts: list[int]) -> int:
        """`needs[c]` is the node for "c of the remaining parts", built from the last part backwards."""
        n = len(parts)
        if not 1 <= k <= n:
            return int(k <= 0)
        if k * (n - k + 1) > MAX_NODES:
            raise _too_large(f"about {k * (n - k + 1):,} nodes for {k} of {n} events")
        needs = [1] + [0] * k
        for done, part in enumerate(sorted(parts, key=lambda node: -self.nodes[node][0]), 1):
            for c in range(min(k, done), max(0, k - (n - done) - 1), -1):
                needs[c] = self.choose(part, needs[c - 1], needs[c])
        return needs[k]


def _too_large(need: str) -> DiagramTooLarge:
    return DiagramTooLarge(
        f"the event's decision diagram needs {need}, and the limit is {MAX_NODES:,}; "
        "a simulation method has no such limit"
    )


def build_diagram(event: Event) -> Diagram:
    """The diagram of `event`, with the components in order of first appearance."""
    flat = substitute(event, lambda component: component)
    appearing = [] if isinstance(flat, bool) else components(flat)
    indices = tuple(dict.fromkeys(appearing + components(event)))
    position = {index: row for row, index in enumerate(indices)}
    builder = _Builder(len(indices))

    def combine(part: Event, inner: list[int]) -> int:
        if isinstance(part, Component):
            return builder.node(position[part.index], 0, 1)
        return builder.choose(inner[0], 0, 1) if isinstance(part, Not) else builder.at_least(part.k, inner)

    root = int(flat) if isinstance(flat, bool) else fold(flat, combine)
    used = {0, 1, root}
    for node in range(root, 1, -1):
        if node in used:
            used.update(builder.nodes[node][1:])
    order = sorted(used, key=lambda node: (-builder.nodes[node][0], node))
    renumber = np.zeros(len(builder.nodes), int)
    renumber[order] = np.arange(len(order))
    variable, low, high = np.array([builder.nodes[node] for node in order]).T
    return Diagram(indices, variable, renumber[low], renumber[high], int(renumber[root]))


def cut_sets(event: Event, limit: int = MAX_CUT_SETS) -> list[Literals]:
    """The minimal parallel systems whose union is `event`, the smallest first.

    Where the event has a `not`, a cut set can ask for a component to survive.
    """
    Family = list[frozenset[tuple[int, bool]]]

    def minimal(sets: Family) -> Family:
        kept: Family = []
        holding: dict[tuple[int, bool], Family] = {}
        waiting = 0  # sets of equal size cannot absorb each other, so they are indexed a size at a time
        for one in sorted(set(sets), key=len):
            while waiting < len(kept) and len(kept[waiting]) < len(one):
                if not kept[waiting]:
                    return kept
                holding.setdefault(min(kept[waiting]), []).append(kept[waiting])
                waiting += 1
            possible = not any((index, not fails) in one for index, fails in one)
            if possible and not any(other <= one for literal in one for other in holding.get(literal, ())):
                kept.append(one)
        return kept

    def refuse(count: int) -> None:
        if count > limit:
            raise DiagramTooLarge(f"the event has {count:,} cut sets or more, and the limit is {limit:,}")

    def combine(part: Event, inner: list[Family]) -> Family:
        if isinstance(part, Component):
            return [frozenset({(part.index, True)})]
        if isinstance(part, Not):
            return [frozenset((index, False) for index, _ in inner[0][0])]
        if part.k == 1:
            return minimal([one for family in inner for one in family])
        needs: list[Family] = [[] if c else [frozenset()] for c in range(part.k + 1)]
        for done, family in enumerate(inner, 1):
            for c in range(min(part.k, done), max(0, part.k - (len(inner) - done) - 1), -1):
                refuse(len(needs[c]) + len(family) * len(needs[c - 1]))
                needs[c] += [a | b for a in needs[c - 1] for b in family]
                if part.k == len(inner):
                    needs[c] = minimal(needs[c])
        return minimal(needs[part.k])

    flat = substitute(event, lambda component: component)
    if isinstance(flat, bool):
        return [()] if flat else []
    found = fold(flat, combine)
    refuse(len(found))
    return sorted((tuple(sorted(one)) for one in found), key=lambda one: (len(one), one))


def joint_states(count: int) -> Array:
    """The matrix C of Song and Kang: a row for each joint state, 1 where the column's component fails."""
    if count > MAX_VECTOR_COMPONENTS:
        raise DiagramTooLarge(
            f"{count} components have 2^{count} joint states, and the limit is 2^{MAX_VECTOR_COMPONENTS}"
        )
    return np.asarray(np.arange(2**count)[:, None] & (1 << np.arange(count)) == 0)


def event_vector(event: Event, indices: Sequence[int]) -> Array:
    """The vector c: 1 for each joint state of the limit states `indices` that lies in `event`."""
    g = np.where(joint_states(len(indices)), np.float32(-1), np.float32(1))
    return (margin(event, g, {index: row for row, index in enumerate(indices)}) <= 0).astype(float)


def probability_vector(fail: Array) -> Array:
    """The vector p: the probability of each joint state of independent components."""
    return np.asarray(np.where(joint_states(len(fail)), fail, 1 - np.asarray(fail)).prod(axis=1))
