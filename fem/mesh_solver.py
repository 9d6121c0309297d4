"""Conjugate gradients on a mesh, with multigrid or, where that is no quicker or stalls, a factorization.

Every answer is judged by its true residual. A solve depends on nothing but its arguments and the moduli.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
from scipy.sparse import bsr_array, diags_array
from scipy.sparse.linalg import splu

from .continuum import Array, SolverError, StructureError
from .grid import memory_at_hand
from .mesh_assembly import Pattern

Operator = Callable[[Array], Array]

DIRECT = {2: 200_000, 3: 100_000}  # up to this many matrix entries, a factorization is the first choice
_REFINEMENTS = 40  # steps with a factorization
_PATIENCE = (100, 3000)  # the least and the most steps with multigrid
_SHIFT = 1e-13  # of the diagonal: springs to the ground, which keep hinged and loose cells from drifting
_SPRUNG = 1e-5  # the largest share of the work that may be left to them
_ROUNDING = 1e-5  # the largest residual that may be put down to rounding


class MeshSolver:
    """The `Solver` of a mesh. Hinged or loose cells do no harm unless a load would move them."""

    def __init__(self, matrix: bsr_array, pattern: Pattern, held: Array) -> None:
        """Takes `matrix` over, and adds the springs to it."""
        self.iterations = 0
        self._springs = _SHIFT * matrix.diagonal()
        rows = np.arange(len(pattern.nodes)).repeat(np.diff(matrix.indptr))
        matrix.data[matrix.indices == rows] *= 1 + _SHIFT * np.eye(held.shape[1])
        self._matrix, self._pattern, self._held = matrix, pattern, held
        self._direct = matrix.nnz <= DIRECT[held.shape[1]]

    def solve(self, loads: Array, guess: Array | None = None, tolerance: float = 1e-10) -> Array:
        nodes, free = self._pattern.nodes, ~self._held
        loads = np.asarray(loads, float) * free
        if not np.isfinite(loads).all():
            raise SolverError("a load is no finite number")
        if np.delete(loads, nodes, axis=1).any():
            raise StructureError("a load acts on a node that belongs to no solid cell")
        starts = np.zeros(loads.shape) if guess is None else guess * free
        tasks = {k: (loads[k, nodes].ravel(), starts[k, nodes].ravel()) for k in range(len(loads))}
        tasks = {k: task for k, task in tasks.items() if task[0].any()}
        u, self.iterations, worst = np.zeros(loads.shape), 0, 0.0
        for method in ("direct",) if self._direct else ("multigrid", "direct"):
            if not tasks or (method == "direct" and not self._direct and not self._factors_fit()):
                break
            results = self._side_by_side(method, list(tasks.values()), tolerance)
            self.iterations += max(steps for _, steps, _ in results)
            worst = max(error for _, _, error in results)
            for k, (x, _, error) in zip(list(tasks), results, strict=True):
                if not error:
                    u[k, nodes] = x.reshape(len(nodes), -1)
                    del tasks[k]
        if tasks:
            raise SolverError(
                f"the solve stalled at a relative residual of {worst:.1e}. Most likely a loaded piece "
                "can move freely: it reaches no support, or hangs by an edge or a node. Or else the part is "
                "too slender, or its cells too flat"
            )
        return u

    def _side_by_side(
        self, method: str, tasks: list[tuple[Array, Array]], tolerance: float
    ) -> list[tuple[Array, int, float]]:
        if method == "direct":
            inverse, limit, threads = self._factors, _REFINEMENTS, 1
        else:
            from numba import get_num_threads

            inverse, limit, threads = self._multigrid, self._patience(), min(len(tasks), get_num_threads())

        def run(task: tuple[Array, Array]) -> tuple[Array, int, float]:
            return _refine(self._matrix, self._springs, inverse, *task, tolerance, limit)

        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(run, tasks) if threads > 1 else map(run, tasks))

    def _patience(self) -> int:
        """About the steps that cost as much as a factorization, judged by the band. Thin walls have few."""
        matrix, width = self._matrix, self._held.shape[1]
        band = np.arange(len(matrix.indptr) - 1.0) - matrix.indices[matrix.indptr[:-1]]
        return int(np.clip(width**3 * (band @ band) / (20 * matrix.nnz), *_PATIENCE))

    def _factors_fit(self) -> bool:
        """The fill of a minimum-degree ordering grows as n log n in 2D, and about as n^1.5 in 3D."""
        count = self._matrix.shape[0]
        entries = 15 * count * np.log2(count) if self._held.shape[1] == 2 else 8 * count**1.5
        return bool(12 * entries < min(memory_at_hand() / 2, 4e9))

    @cached_property
    def _factors(self) -> Operator:
        return factor(self._matrix)

    @cached_property
    def _multigrid(self) -> Operator:
        from .mesh_multigrid import Multigrid

        return Multigrid(self._matrix, self._pattern.modes, self._pattern.tentative, factor)


def factor(matrix: bsr_array) -> Operator:
    """The inverse of a symmetric matrix. A tiny shift covers a coarse one whose modes are dependent."""
    diagonal = matrix.diagonal()
    shifted = matrix.tocsc() + diags_array(np.where(diagonal > 0, _SHIFT / 10 * diagonal, 1.0))
    factors = splu(shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return factors.solve  # type: ignore[no-any-return]


def _refine(
    matrix: bsr_array, springs: Array, inverse: Operator, load: Array, x: Array, tolerance: float, limit: int
) -> tuple[Array, int, float]:
    """The solution, the steps taken, and 0; or in the place of that 0 the residual at which it stalled.

    `matrix` includes the `springs`. Conjugate gradients are restarted on the true residual, that of the
    matrix without them. If rounding keeps it above the tolerance, it must be as small as rounding explains.
    """
    size, steps, best = _norm(load), 0, np.inf
    residual = load - matrix @ x + springs * x
    if not _norm(residual) < 1e3 * size:  # a guess from a design far from this one
        x, residual = np.zeros(len(load)), load.copy()
    while not (error := _norm(residual) / size) <= tolerance:
        if not error < best / 2 or steps >= limit:
            noise = 100 * np.finfo(float).eps * _norm(abs(matrix) @ np.abs(x)) / size
            if error <= min(noise, _ROUNDING):
                break
            return x, steps, error
        best = error if steps else np.inf
        steps += _conjugate_gradients(matrix, inverse, x, residual, tolerance * size / 2, limit - steps)
        residual = load - matrix @ x + springs * x
    # A slight load on a mechanism hides in the residual, but shows in the work that the springs take.
    sprung = min(_dot(x, springs * x), abs(_dot(x, residual))) > _SPRUNG * abs(_dot(x, load))
    return x, steps, error if sprung else 0.0


def _conjugate_gradients(
    matrix: bsr_array, inverse: Operator, x: Array, residual: Array, goal: float, limit: int
) -> int:
    """Improves `x` in place until the residual's norm is below `goal`, and returns the steps taken."""
    direction, previous = np.zeros(len(x)), 1.0
    for step in range(1, limit):
        corrected = inverse(residual)
        product = _dot(residual, corrected)
        direction = corrected + product / previous * direction
        image, previous = matrix @ direction, product
        if not (product > 0 and (curvature := _dot(direction, image)) > 0):
            return step
        x += product / curvature * direction
        residual -= product / curvature * image
        if _norm(residual) <= goal:
            return step
    return limit


def _dot(a: Array, b: Array) -> float:
    """Not by BLAS, whose threads would fight the solves' own and change the order of the sum."""
    return float(np.einsum("i,i->", a, b))


def _norm(a: Array) -> float:
    return float(np.sqrt(_dot(a, a)))
