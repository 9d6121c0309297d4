"""The stiffness of a box cell, in the forms that the grid solver uses.

In a cell with coordinates s from -1 to 1, a displacement is a sum of *modes*: the monomials 1, s0, s1,
s0 s1, ... of degree 0 or 1 along each axis. Their amplitudes are the Walsh-Hadamard transform of the values
at the corners, and between modes the stiffness matrix of an even cell has only 45 entries (10 in 2D).

A product of two strains has degree 2 at most along each axis. So where the modulus varies within a cell, as
in a coarse cell of the multigrid, the exact (Galerkin) stiffness depends only on its 27 *moments* (9 in 2D),
the integrals of E s0^a s1^b s2^c for a, b, c up to 2.
"""

from functools import reduce
from itertools import product

import numpy as np

from .continuum import Array, Material

Powers = tuple[int, ...]
EVEN = np.array([1, 0, 1 / 3])  # the means of 1, s and s^2


def modes(dimension: int) -> list[Powers]:
    """The powers of each mode. The corners are numbered in the same order."""
    return list(product((0, 1), repeat=dimension))


def lowered(mode: Powers, axis: int) -> Powers:
    """The derivative of a mode along an axis on which it depends."""
    return (*mode[:axis], 0, *mode[axis + 1 :])


def moment_index(first: Powers, second: Powers) -> int:
    """Which moment is the integral of the product of two modes."""
    return int(np.ravel_multi_index(tuple(np.add(first, second)), (3,) * len(first)))


def lame(material: Material, dimension: int) -> tuple[float, float]:
    """Lamé's constants for a modulus of 1. In plane stress, the first is that of the plane."""
    nu = material.nu
    plane_stress = dimension == 2 and not material.plane_strain
    return nu / (1 + nu) / (1 - nu if plane_stress else 1 - 2 * nu), 0.5 / (1 + nu)


def modal_matrices(spacing: Array, law: tuple[float, float]) -> Array:
    """The stiffness per unit of each moment, (moments, n, n), between unscaled sums and differences.

    Rows run over the components, and within each over the modes.
    """
    d = len(spacing)
    slopes = modal_slopes(spacing)
    matrices: Array = np.zeros((3**d, d, 2**d, d, 2**d))
    for (i, first), (j, second) in product(enumerate(modes(d)), repeat=2):
        for a, b in product(np.flatnonzero(first).tolist(), np.flatnonzero(second).tolist()):
            entry = matrices[moment_index(lowered(first, a), lowered(second, b))][:, i][..., j]
            entry[a, b] += law[0] * slopes[a] * slopes[b]
            entry[b, a] += law[1] * slopes[a] * slopes[b]
            entry += (a == b) * law[1] * slopes[a] ** 2 * np.eye(d)
    return matrices.reshape(3**d, d * 2**d, d * 2**d)


def modal_slopes(spacing: Array) -> Array:
    """Turns a Walsh-Hadamard sum over the corners into a derivative along each axis."""
    return np.asarray(2 / spacing / 2 ** len(spacing))


def even_moments(dimension: int) -> Array:
    """The moments of a cell of volume 1 and modulus 1."""
    return np.asarray(reduce(np.kron, [EVEN] * dimension))


def even_matrix(spacing: Array, law: tuple[float, float]) -> Array:
    """The modal stiffness of a cell of modulus 1."""
    return np.tensordot(spacing.prod() * even_moments(len(spacing)), modal_matrices(spacing, law), 1)


def pattern(dimension: int) -> tuple[Array, ...]:
    """The rows and columns at which `even_matrix` is not zero for every box and material."""
    return np.nonzero(even_matrix(np.ones(dimension), (1.0, 1.0)))


def at_corners(modal: Array, dimension: int) -> Array:
    """Modal matrices as ordinary ones, whose rows run over the components and then the corners."""
    transform = reduce(np.kron, [np.eye(dimension), *[np.array([[1.0, 1.0], [-1.0, 1.0]])] * dimension])
    return np.asarray(transform.T @ modal @ transform)


def merger(factors: tuple[int, ...]) -> Array:
    """Gives a coarse cell's moments from those of its cells: (moments, cells, moments).

    Along a halved axis, the coarse coordinate is (s - 1) / 2 in the first cell and (s + 1) / 2 in the second.
    """
    halves = np.array([[[1, 0, 0], [side / 2, 1 / 2, 0], [1 / 4, side / 2, 1 / 4]] for side in (-1, 1)])
    steps = [halves if factor == 2 else np.eye(3)[None] for factor in factors]
    return np.asarray(reduce(np.kron, steps)).transpose(1, 0, 2)
