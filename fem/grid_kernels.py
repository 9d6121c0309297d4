"""The stiffness of a grid applied to a vector, 16 cells at a time, without a matrix.

A vector holds one flat array over the nodes per component. A cell has the index of its first corner, and its
other corners lie at fixed `offsets` from it, so a block of cells reads and writes plain slices. The
arithmetic of a block (see `grid_cell`) is emitted as straight-line code by the Python loops below, which
run once, at compilation: one text serves 2D and 3D, float32 and float64.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import product
from typing import Any

from numba import prange, types

from .continuum import Array
from .grid_cell import Powers, lowered, modes, moment_index, pattern
from .lanes import FUSE, WIDTH, Lanes, Memory, intrinsic, kernel, shuffle, splat, store

Polynomial = dict[Powers, Any]


class _Block:
    """Emits the arithmetic of one block. Lists run over the components and then the corners or modes."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder = builder
        self.table, self.first, self.second = (
            Memory(context, builder, signature.args[i], values[i]) for i in range(3)
        )
        self.dimension = signature.args[3].count.bit_length() - 1
        offsets = [builder.extract_value(values[3], i) for i in range(2**self.dimension)]
        start, length = values[4:6]
        self.corners = [
            builder.add(builder.add(start, builder.mul(length, length.type(component))), offset)
            for component, offset in product(range(self.dimension), offsets)
        ]

    def add(self, a: Any, b: Any) -> Any:
        return b if a is None else a if b is None else self.builder.fadd(a, b, flags=FUSE)

    def subtract(self, a: Any, b: Any) -> Any:
        return self.builder.fneg(b) if a is None else self.builder.fsub(a, b, flags=FUSE)

    def times(self, a: Any, b: Any) -> Any:
        return None if a is None or b is None else self.builder.fmul(a, b, flags=FUSE)

    def dot(self, pairs: Iterable[tuple[Any, Any]]) -> Any:
        return reduce(self.add, (self.times(a, b) for a, b in pairs), None)

    def constant(self, index: int) -> Any:
        return splat(self.builder, self.table.scalar(index))

    def pairs(self) -> list[tuple[int, int]]:
        """The butterflies of the Walsh-Hadamard transform."""
        bits = [1 << axis for axis in range(self.dimension)]
        return [(i, i + bit) for bit in bits for i in range(len(self.corners)) if not i & bit]

    def amplitudes(self, vector: Memory) -> list[Any]:
        """Differences come first, so that a large rigid translation costs no digits."""
        values = [vector.load(corner) for corner in self.corners]
        for i, j in self.pairs():
            values[i], values[j] = self.add(values[i], values[j]), self.subtract(values[j], values[i])
        return values

    def scatter(self, forces: list[Any], vector: Memory) -> None:
        """Adds modal forces to the corners."""
        for i, j in reversed(self.pairs()):
            forces[i], forces[j] = self.subtract(forces[i], forces[j]), self.add(forces[i], forces[j])
        # Neighbours along the last axis are joined in registers: overlapping stores would stall.
        builder = self.builder
        for corner, near, far in zip(self.corners[::2], forces[::2], forces[1::2], strict=True):
            shifted = shuffle(builder, far, far.type(None), [WIDTH, *range(WIDTH - 1)])
            vector.store(corner, self.add(vector.load(corner), self.add(near, shifted)))
            beyond = builder.add(corner, corner.type(WIDTH))
            last = builder.extract_element(far, corner.type(WIDTH - 1))
            builder.store(self.add(vector.scalar(beyond), last), vector.address(beyond))

    def even_forces(self, amplitudes: list[Any]) -> list[Any]:
        """For a modulus of 1. The table holds the entries of the modal matrix."""
        forces: list[Any] = [None] * len(amplitudes)
        for entry, (i, j) in enumerate(zip(*pattern(self.dimension), strict=True)):
            forces[i] = self.add(forces[i], self.times(self.constant(entry), amplitudes[j]))
        return forces

    def uneven_forces(self, amplitudes: list[Any], moments: list[Any]) -> list[Any]:
        """Strain and stress are polynomials. The table holds the modal slopes, then Lamé's constants."""
        d = self.dimension
        *slopes, first, shear = (self.constant(i) for i in range(d + 2))
        terms = list(enumerate(product(range(d), modes(d))))
        gradient: dict[tuple[int, int], Polynomial] = {pair: {} for pair in product(range(d), range(d))}
        for (i, (c, mode)), a in product(terms, range(d)):
            if mode[a]:
                gradient[c, a][lowered(mode, a)] = self.times(slopes[a], amplitudes[i])

        def stress(c: int, a: int, mode: Powers) -> Any:
            value = self.times(shear, self.add(gradient[c, a].get(mode), gradient[a, c].get(mode)))
            normal = (gradient[b, b].get(mode) for b in range(d) if c == a)
            return self.add(value, self.times(first, reduce(self.add, normal, None)))

        stresses = {(c, a): {m: stress(c, a, m) for m in modes(d)} for c, a in gradient if c <= a}

        def work(c: int, a: int, mode: Powers) -> Any:
            polynomial = stresses[min(c, a), max(c, a)]
            return self.dot((value, moments[moment_index(mode, m)]) for m, value in polynomial.items())

        return [
            self.dot((slopes[a], work(c, a, lowered(mode, a))) for a in range(d) if mode[a])
            for _, (c, mode) in terms
        ]


@intrinsic
def _add_forces(
    typing: Any, table: Any, u: Any, out: Any, offsets: Any, start: Any, length: Any, weights: Any, row: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        block = _Block(context, builder, signature, values)
        count = 1 if weights.ndim == 2 else 3**block.dimension
        memory, number = Memory(context, builder, weights, values[6]), values[7].type
        base = builder.mul(values[7], number(count * WIDTH))
        moments = [memory.load(builder.add(base, number(i * WIDTH))) for i in range(count)]
        amplitudes = block.amplitudes(block.first)
        if count == 1:
            forces = [block.times(moments[0], force) for force in block.even_forces(amplitudes)]
        else:
            forces = block.uneven_forces(amplitudes, moments)
        block.scatter(forces, block.second)

    return types.void(table, u, out, offsets, types.intp, types.intp, weights, types.intp), emit


@intrinsic
def _energy(typing: Any, table: Any, u: Any, v: Any, offsets: Any, start: Any, length: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block = _Block(context, builder, signature, values)
        forces = block.even_forces(block.amplitudes(block.first))
        return block.dot(zip(forces, block.amplitudes(block.second), strict=True))

    return Lanes(u.dtype)(table, u, v, offsets, types.intp, types.intp), emit


@kernel
def add_forces(
    table: Array,
    u: Array,
    out: Array,
    offsets: Powers,
    length: int,
    starts: Array,
    weights: Array,
    slabs: Array,
) -> None:
    """out += K u for the blocks of cells at `starts`.

    `weights` holds their moduli, (blocks, WIDTH), or moments, (blocks, moments, WIDTH). `slabs` are bounds
    in `starts`. Only adjacent slabs share nodes, so the even ones run side by side and then the odd ones,
    and the sums do not depend on the number of threads.
    """
    for colour in range(2):
        for pair in prange((len(slabs) - colour) // 2):
            slab = 2 * pair + colour
            for row in range(slabs[slab], slabs[slab + 1]):
                _add_forces(table, u, out, offsets, starts[row], length, weights, row)


@kernel
def cell_energies(table: Array, u: Array, v: Array, offsets: Powers, length: int, out: Array) -> None:
    """u' K v of every cell for a modulus of 1."""
    for block in prange(len(out) // WIDTH):
        start = block * WIDTH
        store(out, start, _energy(table, u, v, offsets, start, length))
