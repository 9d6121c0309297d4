"""The responses of an intact truss, and the model that serves them beside those of its collapse."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..reliability.model import Array, Gradients, Indices
from .fields import Structure


class Output(Protocol):
    """One output of a truss. Those of one `family` are computed together, by any one of them."""

    @property
    def family(self) -> Hashable: ...

    @property
    def index(self) -> int: ...

    def values(self, structure: Structure, x: Array, indices: Array) -> Array:
        """Those of its family with the given `indices`, at every row: (rows, indices)."""
        ...

    def gradients(self, structure: Structure, x: Array, indices: Array) -> Gradients:
        """The one with `indices[r]` at row r."""
        ...


@dataclass(frozen=True)
class Response:
    """The "displacement" along axis `index`, the "force" or "stress" in that member, or the "compliance"."""

    kind: str
    case: int
    index: int = 0

    @property
    def family(self) -> Hashable:
        return replace(self, index=0)

    def values(self, structure: Structure, x: Array, indices: Array) -> Array:
        found = np.empty((len(x), len(indices)))
        for rows in structure.batches(x, max(structure.truss.held.size, len(structure.truss.ends))):
            found[rows] = self._values(structure, x[rows], indices)
        return found

    def _values(self, structure: Structure, x: Array, indices: Array) -> Array:
        elastic = structure.elastic(x)
        if self.kind in ("force", "stress"):
            forces = structure.forces(x, self.case, elastic)[:, indices]
            return forces if self.kind == "force" else np.asarray(forces / elastic.areas[:, indices])
        wanted = indices if self.kind == "displacement" else slice(None)
        if elastic.shared:
            unit = elastic.solve_pattern(structure.patterns(self.case))[:, wanted]
            u = structure.mix(x, self.case) @ unit / elastic.scale
        else:
            u = elastic.solve(structure.loads(x, self.case))[:, wanted]
        if self.kind == "displacement":
            return np.asarray(u)
        return np.asarray((u * structure.loads(x, self.case)).sum(axis=1, keepdims=True))

    def gradients(self, structure: Structure, x: Array, indices: Array) -> Gradients:
        elastic, loads = structure.elastic(x), structure.loads(x, self.case)
        u = elastic.solve(loads)
        on_forces, on_nodes = np.zeros((len(x), len(structure.truss.ends))), np.zeros(loads.shape)
        if self.kind == "compliance":
            on_nodes = loads
        else:
            (on_nodes if self.kind == "displacement" else on_forces)[np.arange(len(x)), indices] = 1
        if self.kind == "stress":
            on_forces = on_forces / elastic.areas
        shares = on_forces * elastic.stiffness * elastic.elongations(u)
        found = elastic.slopes(u, on_forces, on_nodes)
        if self.kind == "stress":
            found = replace(found, areas=found.areas - shares / elastic.areas)
        if self.kind == "compliance":
            found = replace(found, loads=found.loads + u)
        slopes = np.zeros(x.shape)
        structure.pull(found, self.case, slopes)
        return Gradients(shares.sum(axis=1) + (on_nodes * u).sum(axis=1), slopes)


@dataclass(frozen=True)
class TrussModel:
    """A `Model` whose inputs are the columns that the structure's fields read."""

    structure: Structure
    outputs: Sequence[Output]
    names: Sequence[str]

    def _families(self, which: Indices) -> Iterator[tuple[Output, Array, Array]]:
        """An output of each family in `which`, with the family's places in `which` and their indices."""
        distinct, inverse = np.unique(np.asarray(which, int), return_inverse=True)
        outputs = [self.outputs[i] for i in distinct]
        indices = np.array([output.index for output in outputs])[inverse]
        families: dict[Hashable, list[int]] = defaultdict(list)
        for i, output in enumerate(outputs):
            families[output.family].append(i)
        for family in families.values():
            places = np.flatnonzero(np.isin(inverse, family))
            yield outputs[family[0]], places, indices[places]

    def values(self, x: Array, which: Indices) -> Array:
        found = np.empty((len(x), len(which)))
        if found.size:
            for output, places, indices in self._families(which):
                found[:, places] = output.values(self.structure, x, indices)
        return found

    def gradients(self, x: Array, which: Indices, design: bool = False) -> Gradients:
        values, slopes = np.empty(len(x)), np.empty(x.shape)
        if len(x):
            for output, places, indices in self._families(which):
                for rows in self.structure.batches(x[places], self.structure.truss.axes.size):
                    found = output.gradients(self.structure, x[places[rows]], indices[rows])
                    values[places[rows]], slopes[places[rows]] = found.values, found.inputs
        return Gradients(values, slopes)
