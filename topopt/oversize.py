"""The free surface of a design, which an over- or undersize moves."""

import numpy as np
from scipy.sparse import csr_array

from ..fem.continuum import Array, Domain
from ..fem.mesh_cells import normal_shares
from ..fem.mesh_faces import Faces


class Surface:
    """The area of free surface per volume of each cell, as a function of the densities.

    A face is free to the degree that the cell beyond it is void, and on the domain's boundary it is free
    unless a support holds it. The free faces are projected along each axis, and the exposure is the length
    of that vector. So a staircase has the area of the slope that it stands for.
    """

    def __init__(self, domain: Domain, held: Array) -> None:
        faces, count = Faces(domain.blocks), len(domain.volumes)
        everything = np.ones(len(faces.cells), bool)
        areas = [normal_shares(domain.points, *block).sum(axis=1) for block in faces.blocks(everything)]
        shares = np.abs(np.concatenate(areas)) / domain.volumes[faces.cells, None]
        inner, bare = ~faces.outer, faces.outer & ~faces.within(np.asarray(held.any(axis=1)))
        pairs = faces.cells[inner], faces.beyond[inner]
        self._inner = [csr_array((axis[inner], pairs), (count, count)) for axis in shares.T]
        self._outer = [np.bincount(faces.cells[bare], axis[bare], count) for axis in shares.T]
        # An undersize of this depth takes all of a typical cell with one free face.
        self.depth = float(1 / np.median(np.linalg.norm(shares, axis=1)))

    def exposure(self, density: Array) -> Array:
        exposure: Array = np.linalg.norm(self._projected(density), axis=0)
        return exposure

    def pullback(self, density: Array, slopes: Array) -> Array:
        """From a gradient in the exposures to that in the densities."""
        projected = self._projected(density)
        exposure = np.linalg.norm(projected, axis=0)
        projected *= np.divide(slopes, exposure, out=np.zeros_like(exposure), where=exposure > 0)
        found: Array = -np.sum(
            [inner.T @ axis for inner, axis in zip(self._inner, projected, strict=True)], 0
        )
        return found

    def _projected(self, density: Array) -> Array:
        void = 1 - density
        return np.array([inner @ void + outer for inner, outer in zip(self._inner, self._outer, strict=True)])
