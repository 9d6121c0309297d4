"""The grid's solver: growth from 30,000 to 3 million cells, and its kernel beside the machine's limits."""

import math
import time
from functools import partial

import numba
import numpy as np
from scipy import ndimage

from betaform.app import load
from betaform.fem.continuum import Material
from betaform.fem.grid import Grid
from betaform.fem.grid_level import Operator
from betaform.fem.lanes import WIDTH, aligned_zeros, store
from betaform.fem.lanes import load as lanes
from betaform.optimize.outcome import Monitor, Options

from .iterations import timed
from .measure import CASES, seconds, table

CANTILEVER = CASES / "cantilever_3d.toml"
HEIGHTS = (25, 48, 80, 116)  # of grids of 2 x 1 x 1 times so many cells
TOLERANCE = 1e-6

# Of one cell: two transforms, 45 entries, the modulus and the sums at the nodes; and the numbers that it
# moves: three displacements and a modulus read, three forces read and written.
OPERATIONS, NUMBERS = 2 * 69 + (45 + 24) + 21 + 24, 10


def resized(height):
    return f"continuum.grid={[2 * height, height, height]}"


def optimum(height):
    """The cantilever's 0/1 design on a coarse grid."""
    problem = load(CANTILEVER, overrides=[resized(height), "topology.filter_radius=3"])
    return problem.parts[0].driver()(problem.model, Options(), Monitor()).design.reshape(-1, height, height)


def cantilever(cells):
    grid = Grid(cells, cells)
    x, _, z = grid.points.T
    loads = np.outer((x == cells[0]) & (z == 0), [0, 0, -1.0])
    return grid, grid.elasticity(Material(0.3), np.outer(x == 0, [True] * 3)), loads[None]


def solves(heights):
    """From a cold start. The late design is the same shape at every size."""
    design = optimum(heights[0])
    for height in heights:
        grid, elasticity, loads = cantilever((2 * height, height, height))
        late = ndimage.zoom(design, height / heights[0], order=0, mode="nearest", grid_mode=True).ravel()
        row = [f"{len(late):,}"]
        for moduli in (np.ones(len(late)), late, np.maximum(late, 1e-6)):
            began = time.perf_counter()
            solver = elasticity.solver(moduli)
            solver.solve(loads * grid.touched(late)[:, None], tolerance=TOLERANCE)
            row += [solver.iterations, 1e6 * (time.perf_counter() - began) / len(late)]
        yield row


def design_iterations(heights):
    """Memory is counted above that of a process that optimizes a tiny grid."""
    base = timed("betaform", CANTILEVER, 6, 0, resized(10))[1]
    for height in heights:
        cells = 2 * height**3
        each, memory = timed("betaform", CANTILEVER, 6, 0, resized(height))
        yield f"{cells:,}", each, 1e6 * each / cells, round(memory), round(1e6 * (memory - base) / cells)


@numba.njit(parallel=True)
def triad(a, b, c):
    for block in numba.prange(len(a) // WIDTH):
        i = block * WIDTH
        store(a, i, lanes(a, i) + lanes(b, i) * lanes(c, i))


@numba.njit(parallel=True)
def products(seeds, rounds):
    """Eight independent chains of multiply-adds in registers, on each thread."""
    for row in numba.prange(len(seeds)):
        x = seeds[row]
        a, b, c, d = lanes(x, 0), lanes(x, 1), lanes(x, 2), lanes(x, 3)
        e, f, g, h, k = lanes(x, 4), lanes(x, 5), lanes(x, 6), lanes(x, 7), lanes(x, 8)
        for _ in range(rounds):
            a, b, c, d = k + a * k, k + b * k, k + c * k, k + d * k
            e, f, g, h = k + e * k, k + f * k, k + g * k, k + h * k
        store(x, 0, a + b + c + d + e + f + g + h)


def kernel(cells):
    grid, elasticity, _ = cantilever(cells)
    level, count = elasticity.solver(np.ones(len(grid.volumes))).hierarchy.finest, math.prod(cells)
    for dtype in (np.float32, np.float64):
        size, rounds, threads = np.dtype(dtype).itemsize, 2_000_000, numba.get_num_threads()
        streams = [aligned_zeros(2**27 // size, dtype) for _ in range(3)]
        for stream in streams:
            stream.fill(1)  # untouched pages are all one page
        bandwidth = 4 * 2**27 / seconds(partial(triad, *streams))
        peak = (
            16 * WIDTH * rounds * threads / seconds(partial(products, np.zeros((threads, 64), dtype), rounds))
        )
        x = level.lattice.zeros(dtype)
        x[:] = level.lattice.noise
        each = seconds(partial(Operator(level, dtype), x), repeats=21)
        rate, traffic = OPERATIONS * count / each, NUMBERS * size * count / each
        arithmetic = rate / 1e9, peak / 1e9, f"{rate / peak:.0%}"
        yield (
            dtype.__name__,
            1e3 * each,
            *arithmetic,
            traffic / 1e9,
            bandwidth / 1e9,
            f"{traffic / bandwidth:.0%}",
        )


def main(heights=HEIGHTS, cells=(180, 30, 60)):
    table(("cells", "s a design iteration", "µs a cell", "MB", "bytes a cell"), design_iterations(heights))
    print()
    kinds = ("uniform", "0/1, void absent", "0/1, void at 1e-6")
    header = [title for kind in kinds for title in (f"{kind}: iterations", "µs a cell")]
    table((f"cells, solved to {TOLERANCE:g}", *header), solves(heights))
    print()
    table((f"K u at {cells}", "ms", "GFLOP/s", "peak", "share", "GB/s", "triad", "share"), kernel(cells))
