"""A grid's stiffness as scikit-fem assembles it: the reference for the matrix-free solver."""

import numpy as np
import skfem
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree
from skfem.helpers import ddot, sym_grad, trace


def assembled(grid, material, moduli):
    """The matrix, whose unknowns are those of a flattened (nodes, dimension) array."""
    axes = [np.linspace(0, size, count + 1) for size, count in zip(grid.size, grid.cells, strict=True)]
    flat = grid.dimension == 2
    mesh = (skfem.MeshQuad if flat else skfem.MeshHex).init_tensor(*axes)
    element = skfem.ElementVector(skfem.ElementQuad1() if flat else skfem.ElementHex1())
    basis = skfem.Basis(mesh, element, intorder=3)
    nu = material.nu
    first = nu / (1 - nu**2) if flat and not material.plane_strain else nu / (1 + nu) / (1 - 2 * nu)
    cells = KDTree(grid.centres).query(mesh.p[:, mesh.t].mean(axis=1).T)[1]
    modulus = moduli[cells, None] * (material.thickness if flat else 1)

    @skfem.BilinearForm
    def form(u, v, _):
        a, b = sym_grad(u), sym_grad(v)
        return modulus * (first * trace(a) * trace(b) + ddot(a, b) / (1 + nu))

    order = basis.nodal_dofs.T[KDTree(mesh.p.T).query(grid.points)[1]].ravel()
    return form.assemble(basis).tocsr()[order][:, order]


def solved(grid, material, moduli, held, loads):
    """Displacements by a direct solve of the assembled matrix, without the nodes of no cell."""
    matrix = assembled(grid, material, moduli)
    free = ~held.ravel() & (matrix.diagonal() > 0)
    u = np.zeros((len(loads), held.size))
    u[:, free] = spsolve(matrix[free][:, free].tocsc(), loads.reshape(len(loads), -1)[:, free].T).T
    return u.reshape(loads.shape)


def lattice_truss(grid):
    """A mask like a late design: two chords along x, and diagonals between them."""
    x, z = grid.centres[:, 0] / grid.size[-1], grid.centres[:, -1] / grid.size[-1]
    return (np.abs(z - 0.5) > 0.37) | (np.abs(np.abs(x % 2 - 1) - z) < 0.14)
