"""A box of equal cells. Nodes and cells are numbered in C order: the last axis runs fastest."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np
import psutil

from .continuum import Array, Elasticity, Material, Region, StructureError

MAX_CELLS = 50_000_000
BYTES_PER_CELL = {2: 700, 3: 1000}  # the peak of an optimization with a few load patterns

_ON_LINE = 1e-6  # in cells: nearer than this, a coordinate is on a line of nodes
_SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))
_VTK_CELLS = {2: ("quad", _SQUARE), 3: ("hexahedron", tuple((*xy, z) for z in (0, 1) for xy in _SQUARE))}


@dataclass(frozen=True)
class Grid:
    """A `Domain` of `cells` along each axis, which spans from the origin to `size`."""

    cells: tuple[int, ...]
    size: tuple[float, ...]

    def __post_init__(self) -> None:
        if len(self.cells) not in (2, 3) or len(self.size) != len(self.cells):
            raise StructureError("a grid needs two or three numbers of cells, and as many sizes")
        if min(self.cells) < 1 or not all(0 < length < math.inf for length in self.size):
            raise StructureError("a grid needs at least one cell and a positive size along each axis")
        count = math.prod(self.cells)
        needed = math.prod(self.nodes) * BYTES_PER_CELL[self.dimension]
        estimate = f"a grid of {count:,} cells needs about {needed / 1e9:,.1f} GB"
        if count > MAX_CELLS:
            raise StructureError(f"{estimate}; the limit is {MAX_CELLS:,} cells")
        if needed > (free := memory_at_hand()):
            raise StructureError(f"{estimate}, and {free / 1e9:.1f} GB are at hand")

    @property
    def dimension(self) -> int:
        return len(self.cells)

    @property
    def nodes(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(count + 1 for count in self.cells)

    @property
    def spacing(self) -> Array:
        """The edges of a cell."""
        return np.asarray(np.divide(self.size, self.cells))

    @cached_property
    def points(self) -> Array:
        return _lattice([np.linspace(0, end, n) for end, n in zip(self.size, self.nodes, strict=True)])

    @property
    def blocks(self) -> Sequence[tuple[str, Array]]:
        name, corners = _VTK_CELLS[self.dimension]
        numbers = np.arange(math.prod(self.nodes), dtype=np.int32).reshape(self.nodes)
        return [(name, np.stack([numbers[self._corner(corner)].ravel() for corner in corners], axis=1))]

    @cached_property
    def centres(self) -> Array:
        return _lattice([(np.arange(n) + 0.5) * h for n, h in zip(self.cells, self.spacing, strict=True)])

    @cached_property
    def volumes(self) -> Array:
        return np.full(math.prod(self.cells), self.spacing.prod())

    @property
    def groups(self) -> Mapping[str, Region]:
        return {}

    def box(self, low: Array, high: Array) -> Region:
        """Coordinates go to the nearest line of nodes. A box that is not flat gets an even body force."""
        lines, inside, warnings = [], [], []
        for axis, (count, h) in enumerate(zip(self.cells, self.spacing, strict=True)):
            start, stop = low[axis] / h, high[axis] / h
            centres = np.arange(count) + 0.5
            inside.append(np.flatnonzero((centres >= start - _ON_LINE) & (centres <= stop + _ON_LINE)))
            if start > stop or stop <= -0.5 or start >= count + 0.5:
                return Region(np.empty(0, int), np.empty(0), None, np.empty(0, int))
            first, last = (math.floor(min(max(end, 0), count) + 0.5) for end in (start, stop))
            lines.append(np.arange(first, last + 1))
            # A range may reach past the domain without a word.
            ends = {(max(start, min(0, stop)), first), (min(stop, max(count, start)), last)}
            warnings += [
                f"{'xyz'[axis]} = {end * h:g} is on no line of nodes; it goes to {line * h:g}"
                for end, line in sorted(ends)
                if abs(end - line) > _ON_LINE
            ]
        shares = [_trapezoid(len(line)) for line in lines]
        return Region(
            np.ravel_multi_index(np.ix_(*lines), self.nodes).ravel(),
            reduce(np.multiply.outer, shares).ravel(),
            self._normals(lines, shares),
            np.ravel_multi_index(np.ix_(*inside), self.cells).ravel(),
            tuple(warnings),
        )

    def spread(self, per_volume: Array) -> Array:
        share = np.reshape(per_volume, self.cells) * (self.spacing.prod() / 2**self.dimension)
        loads = np.zeros(self.nodes)
        for corner in self.corners():
            loads[corner] += share
        return loads.ravel()

    def gather(self, nodal: Array) -> Array:
        field = np.reshape(nodal, self.nodes)
        total = reduce(np.add, (field[corner] for corner in self.corners()))
        return np.ravel(total * (self.spacing.prod() / 2**self.dimension))

    def pieces(self, solid: Array) -> Array:
        from scipy.ndimage import label

        return np.ravel(label(np.reshape(solid, self.cells))[0])

    def touched(self, cells: Array) -> Array:
        mask = np.asarray(cells, bool).reshape(self.cells)
        nodes = np.zeros(self.nodes, bool)
        for corner in self.corners():
            nodes[corner] |= mask
        return nodes.ravel()

    def around(self, nodes: Array) -> Array:
        mask = np.asarray(nodes, bool).reshape(self.nodes)
        return np.ravel(reduce(np.logical_or, (mask[corner] for corner in self.corners())))

    def elasticity(self, material: Material, held: Array) -> Elasticity:
        from .grid_elasticity import GridElasticity

        return GridElasticity(self, material, held)

    def _corner(self, corner: Sequence[int]) -> tuple[slice, ...]:
        """Picks one corner of every cell from an array over the nodes."""
        return tuple(slice(side, side + count) for side, count in zip(corner, self.cells, strict=True))

    def corners(self) -> Iterator[tuple[slice, ...]]:
        """The slices of all corners, in C order."""
        return map(self._corner, product((0, 1), repeat=self.dimension))

    def _normals(self, lines: Sequence[Array], shares: Sequence[Array]) -> Array | None:
        """The outward area per node of the faces of the domain that lie among the `lines` of nodes."""
        normals = np.zeros((*map(len, lines), self.dimension))
        lengths = [share * (len(share) - 1) * h for share, h in zip(shares, self.spacing, strict=True)]
        for axis, (line, count) in enumerate(zip(lines, self.cells, strict=True)):
            outward = (line == count).astype(float) - (line == 0)
            normals[..., axis] = reduce(np.multiply.outer, [*lengths[:axis], outward, *lengths[axis + 1 :]])
        return normals.reshape(-1, self.dimension) if normals.any() else None


def memory_at_hand() -> int:
    """The bytes that this process can still take: what is free, or a container's limit if that is less."""
    free = int(psutil.virtual_memory().available)
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(free, int(limit.read()))
    except (OSError, ValueError):  # no control group, or the limit is "max"
        return free


def _lattice(axes: Sequence[Array]) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1).reshape(-1, len(axes))


def _trapezoid(nodes: int) -> Array:
    """Each node's share of an even load along a row of them."""
    weights = np.ones(nodes)
    weights[[0, -1]] = 0.5
    return weights / float(weights.sum())
