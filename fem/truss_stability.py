"""Finds the mechanisms of a truss. The test reads directions alone, so units and stiffnesses play no part."""

import numpy as np
from scipy import sparse

from .continuum import Array
from .truss import Truss

# A motion of size 1 that stretches the members by less than this is a mechanism.
STRETCH = 1e-8


def mechanisms(truss: Truss, points: Array, most: int = 8) -> Array:
    """Up to `most` orthonormal motions that stretch no member: (motions, nodes, dimension).

    Inverse iteration on B' B finds the softest motions; the singular values of B on them decide.
    """
    from scipy.sparse.linalg import splu

    size = len(truss.free)
    if size == 0:
        return np.zeros((0, *truss.held.shape))
    spans = truss.spans(points.reshape(1, -1))[0]
    b = truss.compatibility(spans / np.linalg.norm(spans, axis=1, keepdims=True))
    lu = splu(sparse.csc_array(b.T @ b + 1e-13 * sparse.eye_array(size)))
    basis = np.random.default_rng(0).standard_normal((size, min(most, size)))
    for _ in range(4):
        basis = np.linalg.qr(lu.solve(basis))[0]
    stretches = np.vstack([b @ basis, np.zeros((basis.shape[1],) * 2)])
    _, sizes, turn = np.linalg.svd(stretches, full_matrices=False)
    found = turn[sizes < STRETCH] @ basis.T
    motions = np.zeros((len(found), truss.held.size))
    motions[:, truss.free] = found
    return motions.reshape(len(found), *truss.held.shape)
