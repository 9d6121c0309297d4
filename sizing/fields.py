"""A truss whose numbers are read from the rows of a model's inputs."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from ..fem.truss import Elastic, Slopes, Truss
from ..reliability.model import Array

# A batch is cut so that no array holds more numbers than this.
BATCH = 1_000_000


@dataclass(frozen=True, eq=False)
class Field:
    """A vector whose entries are constants or columns of the inputs."""

    constants: Array
    columns: Array  # -1 for a constant

    @classmethod
    def of(cls, constants: Array) -> "Field":
        """A field of constants."""
        values = np.asarray(constants, float).ravel()
        return cls(values, np.full(len(values), -1))

    @cached_property
    def _varying(self) -> Array:
        return np.flatnonzero(self.columns >= 0)

    @cached_property
    def used(self) -> Array:
        """The columns that it reads."""
        return np.unique(self.columns[self._varying])

    def __call__(self, x: Array) -> Array:
        """Its entries at each row of `x`; one row only, if they are the same at all."""
        if (x[-1, self.used] == x[0, self.used]).all() and (x[:, self.used] == x[0, self.used]).all():
            x = x[:1]
        if len(self._varying) == len(self.columns):
            return np.take(x, self.columns, axis=1)
        values = np.tile(self.constants, (len(x), 1))
        values[:, self._varying] = x[:, self.columns[self._varying]]
        return values

    @cached_property
    def _sum(self) -> sparse.csr_array:
        places = (self._varying, np.searchsorted(self.used, self.columns[self._varying]))
        return sparse.csr_array((np.ones(len(self._varying)), places), (len(self.columns), len(self.used)))

    def pull(self, slopes: Array, into: Array) -> None:
        """Adds derivatives in its entries to derivatives in the inputs."""
        if len(self.used):
            into[:, self.used] += slopes @ self._sum


@dataclass(frozen=True, eq=False)
class Loading:
    """One load case: entry i of `sizes` acts along axis `axes[i]`, counted over all nodes."""

    axes: Array
    sizes: Field


@dataclass(eq=False)
class Structure:
    """A truss with its loads.

    `members` holds a field per property: "area" and "E", and whichever others its responses need.
    """

    truss: Truss
    points: Field
    members: dict[str, Field]
    cases: tuple[Loading, ...]
    displacement_limit: Field | None = None  # a node that moves further along an axis counts as collapse
    solves: int = 0  # the stiffness matrices set up so far
    _last: tuple[tuple[Array, ...], Elastic] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_last": None}  # factorizations cannot be pickled

    def elastic(self, x: Array) -> Elastic:
        """The trusses at the rows of `x`. A single one is kept, with its factorization, for the next call."""
        data = self.points(x), self.members["area"](x), self.members["E"](x)
        last = self._last
        if last is not None and all(map(np.array_equal, data, last[0])):
            return last[1]
        elastic = Elastic(self.truss, *data)
        self.solves += len(elastic.pattern)
        if len(elastic.stiffness) == 1:
            self._last = data, elastic
        return elastic

    def batches(self, x: Array, each: int, each_stiffness: int = 0) -> list[slice]:
        """Cuts the rows of `x`, given the numbers that a row takes, and that a stiffness of its own adds."""
        if len(x) > 1 and not self.elastic(x[[0, len(x) // 2, -1]]).shared:
            band = self.truss.band
            each += each_stiffness + band.size + len(band.places)
        step = max(BATCH // each, 1)
        return [slice(start, start + step) for start in range(0, len(x), step)]

    def patterns(self, case: int) -> Array:
        """The nodal loads of a case's constants, then of a unit of each input that it reads."""
        load = self.cases[case]
        rows = np.where(load.sizes.columns < 0, 0, 1 + np.searchsorted(load.sizes.used, load.sizes.columns))
        patterns = np.zeros((1 + len(load.sizes.used), self.truss.held.size))
        np.add.at(patterns, (rows, load.axes), np.where(rows == 0, load.sizes.constants, 1.0))
        return patterns

    def mix(self, x: Array, case: int) -> Array:
        """How much of each of the case's patterns acts at each row."""
        return np.column_stack([np.ones(len(x)), x[:, self.cases[case].sizes.used]])

    def loads(self, x: Array, case: int) -> Array:
        """The nodal loads: (rows, axes)."""
        return np.asarray(self.mix(x, case) @ self.patterns(case))

    def forces(self, x: Array, case: int, elastic: Elastic) -> Array:
        """The members' forces; by superposition, if the trusses share a factorization."""
        if not elastic.shared:
            return np.asarray(
                elastic.pattern * elastic.elongations(elastic.solve_pattern(self.loads(x, case)))
            )
        unit = elastic.pattern * elastic.elongations(elastic.solve_pattern(self.patterns(case)))
        return np.asarray(self.mix(x, case) @ unit)

    def pull(self, slopes: Slopes, case: int, into: Array) -> None:
        """Adds the derivatives of a response to derivatives in the inputs."""
        self.points.pull(slopes.points, into)
        self.members["area"].pull(slopes.areas, into)
        self.members["E"].pull(slopes.moduli, into)
        self.cases[case].sizes.pull(slopes.loads[:, self.cases[case].axes], into)
