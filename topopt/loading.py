"""The loads of a continuum, reduced to the fewest patterns that need a solve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..fem.continuum import Array, Domain


@dataclass(frozen=True)
class Load:
    """A load of fixed shape, which one of the amplitudes multiplies."""

    name: str  # where it acts, for messages
    amplitude: int
    nodes: Array | None  # None for self-weight
    forces: Array  # (nodes, dimension); for self-weight, the force per volume of material, (dimension,)
    case: int | None = None  # None: in every case


def orthonormal(vectors: Array) -> Array:
    """An orthonormal basis of the rows, by Gram-Schmidt, so that loads far apart stay apart."""
    basis = np.zeros((0, vectors.shape[1]))
    for vector in vectors:
        rest = vector - (basis @ vector) @ basis
        rest -= (basis @ rest) @ basis
        if np.linalg.norm(rest) > 1e-10 * np.linalg.norm(vector):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return basis


class Loading:
    """The load of every case as a combination of independent patterns: nodal ones, then self-weights."""

    def __init__(self, domain: Domain, held: Array, loads: Sequence[Load], cases: int) -> None:
        self.domain, self.held, self.loads = domain, held, tuple(loads)
        self.amplitudes = 1 + max((load.amplitude for load in loads), default=-1)
        loaded = [load.nodes for load in loads if load.nodes is not None]
        self.nodes = np.unique(np.concatenate([np.zeros(0, int), *loaded]))
        dimension, rows = domain.dimension, cases * self.amplitudes
        forces = np.zeros((cases, self.amplitudes, len(self.nodes), dimension))
        weights = np.zeros((cases, self.amplitudes, dimension))
        for load in loads:
            for case in range(cases) if load.case is None else [load.case]:
                if load.nodes is None:
                    weights[case, load.amplitude] += load.forces
                else:
                    forces[case, load.amplitude, np.searchsorted(self.nodes, load.nodes)] += load.forces
        forces[:, :, held[self.nodes]] = 0.0
        flat = forces.reshape(rows, len(self.nodes) * dimension)
        self.nodal = orthonormal(flat)  # (patterns, nodes * dimension)
        self.gravity = orthonormal(weights.reshape(rows, dimension))  # (patterns, dimension)
        self.size = len(self.nodal) + len(self.gravity)
        shares = [flat @ self.nodal.T, weights.reshape(rows, dimension) @ self.gravity.T]
        # amplitudes @ mixing[case] are the coefficients of the patterns
        self.mixing = np.hstack(shares).reshape(cases, self.amplitudes, self.size)

    def forces(self, coefficients: Array, weight: Array | None) -> Array:
        """The nodal loads of each row of coefficients. `weight` is the volume of material per node."""
        count, split, dimension = len(coefficients), len(self.nodal), self.domain.dimension
        forces = np.zeros((count, *self.held.shape))
        forces[:, self.nodes] = (coefficients[:, :split] @ self.nodal).reshape(
            count, len(self.nodes), dimension
        )
        if weight is not None:
            forces += weight[:, None] * self.body_force(coefficients)[:, None, :]
            forces[:, self.held] = 0.0
        return forces

    def body_force(self, coefficients: Array) -> Array:
        """The force per volume of material."""
        force: Array = coefficients[..., len(self.nodal) :] @ self.gravity
        return force

    def work(self, u: Array, weight: Array | None) -> Array:
        """The work of each pattern along the displacements `u`: the transpose of `forces`."""
        work: Array = self.nodal @ u[self.nodes].ravel()
        return work if weight is None else np.concatenate([work, self.gravity @ (weight @ u)])

    def coefficients(self, nodes: Array, axis: int, shares: Array) -> Array | None:
        """Forces along one axis as a combination of the patterns, if they are one."""
        free = ~self.held[nodes, axis]
        if not np.isin(nodes[free], self.nodes).all():
            return None
        forces = np.zeros((len(self.nodes), self.domain.dimension))
        forces[np.searchsorted(self.nodes, nodes[free]), axis] = shares[free]
        found = self.nodal @ forces.ravel()
        if np.linalg.norm(found @ self.nodal - forces.ravel()) > 1e-10 * np.linalg.norm(forces):
            return None
        return np.concatenate([found, np.zeros(len(self.gravity))])

    def stranded(self, present: Array) -> list[str]:
        """The names of the loads that act on a free node outside the mask `present`."""
        names = []
        for load in self.loads:
            if load.nodes is not None:
                acting = ((load.forces != 0) & ~self.held[load.nodes]).any(axis=1)
                if not present[load.nodes[acting]].all():
                    names.append(load.name)
        return list(dict.fromkeys(names))
