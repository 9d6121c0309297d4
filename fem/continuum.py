"""What a grid and a mesh have in common. Vectors at the nodes have the shape (nodes, dimension)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]


class StructureError(Exception):
    """The structure as given cannot be analysed; the message names the cause."""


class SolverError(Exception):
    """A linear solve did not reach its tolerance."""


@dataclass(frozen=True)
class Region:
    """A selection from a domain."""

    nodes: Array
    weights: Array  # per node, summing to 1: an even traction on the faces, else edges, else points
    normals: Array | None  # (nodes, dimension): outward area per node, if the region holds boundary faces
    cells: Array  # those whose centres lie in it
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Material:
    """The elastic law, apart from the modulus."""

    nu: float
    thickness: float = 1.0  # 2D
    plane_strain: bool = False  # 2D


class Solver(Protocol):
    """The stiffness matrix of one distribution of moduli."""

    iterations: int  # of the latest solve

    def solve(self, loads: Array, guess: Array | None = None, tolerance: float = 1e-10) -> Array:
        """Displacements for a stack of loads, (k, nodes, dimension), to a relative residual."""
        ...


class Elasticity(Protocol):
    """A supported domain of one material. Cell quantities are for a modulus of 1."""

    def solver(self, moduli: Array) -> Solver:
        """Prepares solves with one modulus per cell. Cells of modulus 0 are absent."""
        ...

    def energies(self, u: Array, v: Array) -> Array:
        """u_e' K_e v_e of each cell."""
        ...

    def stresses(self, u: Array) -> Array:
        """Stress at the cell centres, (cells, 6): xx, yy, zz, xy, yz, zx. In 2D only the first four."""
        ...

    def stress_loads(self, weights: Array) -> Array:
        """The transpose of `stresses`: the adjoint load of sum(weights * stresses)."""
        ...


class Domain(Protocol):
    """A grid or a mesh. In 2D, volumes are areas and areas are lengths: the thickness is left out."""

    @property
    def dimension(self) -> int: ...

    @property
    def points(self) -> Array: ...

    @property
    def blocks(self) -> Sequence[tuple[str, Array]]:
        """Cell types, by meshio's names, with their nodes. Cells are numbered through the blocks."""
        ...

    @property
    def centres(self) -> Array: ...

    @property
    def volumes(self) -> Array: ...

    @property
    def groups(self) -> Mapping[str, Region]: ...

    def box(self, low: Array, high: Array) -> Region:
        """What lies between two corners, which may be infinite or coincide along an axis."""
        ...

    def spread(self, per_volume: Array) -> Array:
        """The consistent nodal loads, (nodes,), of a body force that is even within each cell."""
        ...

    def gather(self, nodal: Array) -> Array:
        """The transpose of `spread`: the integral of a nodal field over each cell."""
        ...

    def pieces(self, solid: Array) -> Array:
        """Labels from 1 for the groups of solid cells that are joined by faces; 0 for the void."""
        ...

    def touched(self, cells: Array) -> Array:
        """Which nodes belong to the cells of a mask."""
        ...

    def around(self, nodes: Array) -> Array:
        """Which cells hold a node of a mask."""
        ...

    def elasticity(self, material: Material, held: Array) -> Elasticity:
        """The domain with the degrees of freedom `held`, (nodes, dimension), fixed at zero."""
        ...
