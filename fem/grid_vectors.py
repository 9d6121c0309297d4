"""The vector operations of the multigrid, fused so that each passes over memory once.

`blocks` are the starts of the blocks of 16 unknowns that are not all void. `scaling` is the smoother's
inverse diagonal; where it is 0, an unknown is held or absent. `force` is where `add_forces` has left its
sums: whatever uses them up clears them for the next product. Sums are taken over fixed chunks, so they do
not depend on the number of threads.
"""

import numpy as np
from numba import prange

from .continuum import Array
from .lanes import kernel, load, masked, store, total, widen

CHUNK = 64


def sums_for(blocks: Array) -> Array:
    """Room for one term of a sum per chunk."""
    return np.empty(-(-len(blocks) // CHUNK))


@kernel
def begin(blocks: Array, scaling: Array, rhs: Array, x: Array, step: Array, gain: float) -> None:
    """The first step of the smoother, from x = 0."""
    for b in prange(len(blocks)):
        i = blocks[b]
        move = gain * load(scaling, i) * load(rhs, i)
        store(step, i, move)
        store(x, i, move)


@kernel
def relax(
    blocks: Array, scaling: Array, rhs: Array, force: Array, x: Array, step: Array, keep: float, gain: float
) -> None:
    """A step of Chebyshev's recurrence."""
    for b in prange(len(blocks)):
        i = blocks[b]
        move = keep * load(step, i) + gain * load(scaling, i) * (load(rhs, i) - load(force, i))
        store(step, i, move)
        store(x, i, load(x, i) + move)
        store(force, i, 0.0)


@kernel
def remainder(blocks: Array, scaling: Array, rhs: Array, force: Array, out: Array) -> None:
    """out = rhs - force"""
    for b in prange(len(blocks)):
        i = blocks[b]
        store(out, i, masked(load(rhs, i) - load(force, i), load(scaling, i)))
        store(force, i, 0.0)


@kernel
def redirect(blocks: Array, direction: Array, z: Array, keep: float) -> None:
    """direction = z + keep * direction"""
    for b in prange(len(blocks)):
        i = blocks[b]
        store(direction, i, widen(load(z, i)) + keep * load(direction, i))


@kernel
def dot(blocks: Array, a: Array, b: Array, sums: Array) -> None:
    """The scalar product, left as one term per chunk in `sums`."""
    for chunk in prange(len(sums)):
        lanes = widen(0.0)
        for k in range(chunk * CHUNK, min(chunk * CHUNK + CHUNK, len(blocks))):
            lanes = lanes + widen(load(a, blocks[k])) * widen(load(b, blocks[k]))
        sums[chunk] = total(lanes)


@kernel
def advance(
    blocks: Array,
    scaling: Array,
    direction: Array,
    force: Array,
    length: float,
    x: Array,
    residual: Array,
    rounded: Array,
    sums: Array,
) -> None:
    """A step of conjugate gradients. Leaves the residual in float32 too, and its square in `sums`."""
    for chunk in prange(len(sums)):
        lanes = widen(0.0)
        for k in range(chunk * CHUNK, min(chunk * CHUNK + CHUNK, len(blocks))):
            i = blocks[k]
            store(x, i, load(x, i) + length * load(direction, i))
            left = masked(load(residual, i) - length * load(force, i), load(scaling, i))
            store(residual, i, left)
            store(rounded, i, left)
            store(force, i, 0.0)
            lanes = lanes + left * left
        sums[chunk] = total(lanes)


@kernel
def lanczos(
    blocks: Array,
    scaling: Array,
    force: Array,
    last: Array,
    before: Array,
    z: Array,
    a: float,
    b: float,
    sums: Array,
) -> None:
    """before = force - a last - b before, and z is that scaled. Leaves their product in `sums`."""
    for chunk in prange(len(sums)):
        lanes = widen(0.0)
        for k in range(chunk * CHUNK, min(chunk * CHUNK + CHUNK, len(blocks))):
            i = blocks[k]
            new = masked(load(force, i) - a * load(last, i) - b * load(before, i), load(scaling, i))
            scaled = load(scaling, i) * new
            store(before, i, new)
            store(z, i, scaled)
            store(force, i, 0.0)
            lanes = lanes + widen(new) * widen(scaled)
        sums[chunk] = total(lanes)


@kernel
def reorder(source: Array, target: Array, counts: Array, steps: Array) -> None:
    """Copies a box of `counts` between flat arrays. `steps` holds the strides of the two."""
    for i in prange(counts[0]):
        for j in range(counts[1]):
            a, b = i * steps[0, 0] + j * steps[0, 1], i * steps[1, 0] + j * steps[1, 1]
            for k in range(counts[2]):
                target[np.uint64(b + k * steps[1, 2])] = source[np.uint64(a + k * steps[0, 2])]


@kernel
def add_sparse(rows: Array, bounds: Array, columns: Array, values: Array, x: Array, out: Array) -> None:
    """out += A x, where A is compressed by rows and only its `rows` hold anything."""
    for k in prange(len(rows)):
        value = 0.0
        for entry in range(bounds[k], bounds[k + 1]):
            value += values[entry] * x[columns[entry]]
        out[rows[k]] += value


@kernel
def restrict(lines: Array, fine: Array, coarse: Array, count: int, halved: bool) -> None:
    """The transpose of `prolong`. A row of `lines` is a coarse line's start, then fine starts with shares.

    There are 9 of each. A share counts quarters, and `count` is the number of nodes on a fine line.
    """
    for chunk in prange((len(lines) + CHUNK - 1) // CHUNK):
        padded = np.empty(count + 3, np.float32)
        for k in range(chunk * CHUNK, min(chunk * CHUNK + CHUNK, len(lines))):
            for i in range(count + 3):
                padded[i] = 0
            line = padded[1:]
            for source in range(1, 10):
                if lines[k, source + 9]:
                    share, part = np.float32(lines[k, source + 9] / 4), fine[lines[k, source] :]
                    for i in range(count):
                        line[i] += share * part[i]
            out = coarse[lines[k, 0] :]
            if halved:
                for i in range(count // 2 + 1):
                    out[i] = padded[2 * i + 1] + np.float32(0.5) * (padded[2 * i] + padded[2 * i + 2])
            else:
                for i in range(count):
                    out[i] = line[i]


@kernel
def prolong(lines: Array, coarse: Array, fine: Array, scaling: Array, count: int, halved: bool) -> None:
    """Adds the linear interpolation of `coarse` to the free unknowns of `fine`.

    A row of `lines` is a fine line's start, then those of the four coarse lines whose mean it takes.
    """
    for chunk in prange((len(lines) + CHUNK - 1) // CHUNK):
        mean, line = np.empty(count + 1, np.float32), np.empty(count + 1, np.float32)
        for k in range(chunk * CHUNK, min(chunk * CHUNK + CHUNK, len(lines))):
            a, b = coarse[lines[k, 1] :], coarse[lines[k, 2] :]
            c, d = coarse[lines[k, 3] :], coarse[lines[k, 4] :]
            target = mean if halved else line
            for i in range(count // 2 + 1 if halved else count):
                target[i] = np.float32(0.25) * ((a[i] + b[i]) + (c[i] + d[i]))
            if halved:
                for i in range(count // 2):
                    line[2 * i] = mean[i]
                    line[2 * i + 1] = np.float32(0.5) * (mean[i] + mean[i + 1])
                line[count // 2 * 2] = mean[count // 2]
            out, free = fine[lines[k, 0] :], scaling[lines[k, 0] :]
            for i in range(count):
                out[i] += line[i] if free[i] > 0 else np.float32(0)


@kernel
def add_to_band(matrices: Array, unknowns: Array, band: Array) -> None:
    """Assembles cell matrices into LAPACK's lower band. Unknowns numbered -1 are left out."""
    for cell in range(len(matrices)):
        for a in range(unknowns.shape[1]):
            for b in range(unknowns.shape[1]):
                i, j = unknowns[cell, a], unknowns[cell, b]
                if 0 <= i <= j:
                    band[i, j - i] += matrices[cell, a, b]
