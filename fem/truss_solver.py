"""Factorizations of a truss's stiffness: sparse LU for one, and band Cholesky across many."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .continuum import Array

# Takes loads on the unknowns to displacements, both (rows, unknowns).
Factors = Callable[[Array], Array]

# Past this many operations on the band, a sparse factorization per row is the cheaper.
BAND_WORK = 2e6


def factor_one(compatibility: sparse.csr_array, stiffness: Array) -> Factors:
    """One matrix B' k B, for any number of loads."""
    from scipy.sparse.linalg import splu

    def undefined(loads: Array) -> Array:
        return np.full(loads.shape, np.nan)

    matrix = sparse.csc_array(compatibility.T @ sparse.diags_array(stiffness) @ compatibility)
    if matrix.shape[0] == 0 or not np.isfinite(matrix.data).all():
        return undefined
    try:
        lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return undefined
    return lambda loads: lu.solve(loads.T).T


def factor_each(factors: Sequence[Factors]) -> Factors:
    """One matrix per row of the loads."""

    def solve(loads: Array) -> Array:
        loads = np.broadcast_to(loads, (len(factors), loads.shape[1]))
        return np.concatenate([factor(load[None]) for factor, load in zip(factors, loads, strict=True)])

    return solve


@dataclass(frozen=True)
class Band:
    """The lower band of the stiffness matrix, in reverse Cuthill-McKee order.

    The trusses of a batch lie along the last axis, so that each step of the factorization is one
    vector operation for all of them.
    """

    order: Array
    width: int  # the diagonal included
    entries: tuple[Array, Array, Array]  # of the members' matrices: member, row, column
    places: Array  # where each entry is added

    @classmethod
    def of(cls, axes: Array, held: Array) -> "Band":
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        size = int((~held).sum())
        unknown = np.where(held, -1, np.cumsum(~held) - 1)[axes]
        member, first, second = np.nonzero((unknown[:, :, None] >= 0) & (unknown[:, None, :] >= 0))
        i, j = unknown[member, first], unknown[member, second]
        graph = sparse.csr_array((np.ones(len(i)), (i, j)), shape=(size, size))
        order = reverse_cuthill_mckee(graph, symmetric_mode=True) if size else np.zeros(0, int)
        rank = np.argsort(order)
        below = rank[i] - rank[j]
        width, lower = int(below.max(initial=0)) + 1, below >= 0
        entries = member[lower], first[lower], second[lower]
        return cls(order, width, entries, (rank[j] * width + below)[lower])

    @property
    def size(self) -> int:
        """The numbers that one truss's factors take."""
        return (len(self.order) + self.width) * self.width

    @property
    def is_cheap(self) -> bool:
        return self.size * self.width <= BAND_WORK

    def factor(self, directions: Array, stiffness: Array) -> Factors:
        """L D L' of every truss; band[j, t] is entry (j + t, j)."""
        n, width = len(self.order), self.width
        member, first, second = self.entries
        b = np.concatenate([-directions, directions], axis=2)
        products = (b[:, member, first] * b[:, member, second]).T
        if len(b) == 1:
            assemble = sparse.csr_array((products[:, 0], (self.places, member)), (self.size, b.shape[1]))
            band = assemble @ stiffness.T
        else:
            count = len(member)
            add = sparse.csr_array((np.ones(count), (self.places, np.arange(count))), (self.size, count))
            band = add @ (products * stiffness.T[member])
        band = band.reshape(n + width, width, -1)
        for j in range(n):
            band[j, 0] = np.where(band[j, 0] > 0, band[j, 0], np.nan)
            column = band[j, 1:].copy()
            band[j, 1:] /= band[j, 0]
            for t in range(1, min(width, n - j)):
                band[j + t, : width - t] -= band[j, t:] * column[t - 1]

        def solve(loads: Array) -> Array:
            x = np.zeros((n + width, band.shape[2]))
            x[:n] = loads.T[self.order]
            for j in range(n):
                x[j + 1 : j + width] -= band[j, 1:] * x[j]
            x[:n] /= band[:n, 0]
            for j in reversed(range(n)):
                x[j] -= np.einsum("tr,tr->r", band[j, 1:], x[j + 1 : j + width])
            return x[np.argsort(self.order)].T

        return solve
