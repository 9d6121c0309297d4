"""The solves with one stiffness matrix, shared between all loads, samples and adjoints."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from ..fem.continuum import Array, Elasticity, Material, Solver, SolverError, StructureError
from ..reliability.model import ModelError
from .body import Body
from .stiffness import Stiffness


class Workshop:
    """What outlives a design: the elasticity, the warm starts and the counts.

    Only the latest solver is kept, since a hierarchy of coarse operators is the largest thing in a run.
    """

    def __init__(self, body: Body) -> None:
        self.body = body
        self.solves = 0
        self.iterations = 0
        self.starts: dict[str, Array] = {}
        self._elasticities: dict[float, Elasticity] = {}
        self._latest: tuple[Stiffness, Solver] | None = None

    def __getstate__(self) -> Mapping[str, Any]:
        return {**self.__dict__, "_latest": None}

    def elasticity(self, nu: float) -> Elasticity:
        """The supported domain for a modulus and a thickness of 1."""
        if nu not in self._elasticities:
            if len(self._elasticities) >= 3:  # a ratio and its two neighbours, for the derivative
                del self._elasticities[next(iter(self._elasticities))]
            material = Material(nu, plane_strain=self.body.plane_strain)
            self._elasticities[nu] = self.body.domain.elasticity(material, self.body.held)
        return self._elasticities[nu]

    def solve(self, stiffness: Stiffness, loads: Array, key: str | None) -> Array:
        """Solves for a stack of loads, starting from the last solution that went by the same `key`."""
        solver = self._latest[1] if self._latest and self._latest[0] is stiffness else None
        if solver is None:
            self._latest = None
        task = (stiffness.moduli() if solver is None else solver, loads, self.guess(stiffness, key))
        u, solver = solve(self.elasticity(stiffness.nu), stiffness.remnant.stage.tolerance, *task)
        self._latest = stiffness, solver
        self.record(stiffness, key, u, solver.iterations)
        return u

    def guess(self, stiffness: Stiffness, key: str | None) -> Array | None:
        remnant = stiffness.remnant
        start = None if key is None else self.starts.get(f"{key} {remnant.lost}")
        return start * remnant.nodes[:, None] if start is not None and remnant.stage.exact else start

    def record(self, stiffness: Stiffness, key: str | None, u: Array, iterations: int) -> None:
        """Counts solves. Exact ones leave no warm start, so that no figure depends on their order."""
        self.solves += len(u)
        self.iterations += iterations
        if key is not None and not stiffness.remnant.stage.exact:
            self.starts[f"{key} {stiffness.remnant.lost}"] = u


def solve(
    elasticity: Elasticity, tolerance: float, matrix: Array | Solver, loads: Array, guess: Array | None
) -> tuple[Array, Solver]:
    """Displacements for a stack of loads, from the cells' moduli or a solver that is ready."""
    try:
        solver = elasticity.solver(matrix) if isinstance(matrix, np.ndarray) else matrix
        return solver.solve(loads, guess, tolerance), solver
    except (SolverError, StructureError) as error:
        raise ModelError(str(error)) from error


class Equilibrium:
    """Displacements for a modulus and a thickness of 1.

    If `superposed`, each load pattern is solved once and every load is a sum of those solutions. A sample
    of a random stiffness is met only once, so there it is cheaper to solve for its own load alone.
    """

    def __init__(self, workshop: Workshop, stiffness: Stiffness, superposed: bool) -> None:
        self.workshop, self.stiffness, self.superposed = workshop, stiffness, superposed
        self.loading, self.weight = workshop.body.loading, stiffness.remnant.weight
        self.key = None if workshop.body.dear and stiffness.remnant.stage.exact else "patterns"
        self.solved: Array | None = None
        self._kept: dict[Hashable, Array] = {}

    @property
    def elasticity(self) -> Elasticity:
        return self.workshop.elasticity(self.stiffness.nu)

    def pattern_loads(self) -> Array:
        return self.loading.forces(np.eye(self.loading.size), self.weight)

    @property
    def patterns(self) -> Array:
        """The solution of each pattern: (patterns, nodes, dimension)."""
        if self.solved is None:
            loads = self.pattern_loads()
            self.solved = self.workshop.solve(self.stiffness, loads, self.key) if len(loads) else loads
        return self.solved

    def displacement(self, coefficients: Array, key: str | None = None) -> Array:
        """The displacement under a combination of the patterns. The caller must not change it."""
        if not self.superposed:
            return self.remember(
                coefficients.tobytes(),
                lambda: self.solution(self.loading.forces(coefficients[None], self.weight)[0], key),
            )
        used = np.flatnonzero(coefficients)
        if len(used) == 1:
            single: Array = coefficients[used[0]] * self.patterns[used[0]]
            return single
        return np.tensordot(coefficients, self.patterns, 1)

    def solution(self, load: Array, key: str | None) -> Array:
        """The displacement under any nodal load."""
        load[self.loading.held] = 0.0
        u: Array = self.workshop.solve(self.stiffness, load[None], key)[0] if load.any() else load
        return u

    def remember(self, identity: Hashable, compute: Callable[[], Array]) -> Array:
        """`compute()`, once for each `identity`."""
        if identity not in self._kept:
            self._kept[identity] = compute()
        return self._kept[identity]
