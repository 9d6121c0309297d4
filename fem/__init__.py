"""Trusses, grids, meshes and their linear solvers. Knows nothing of probability."""

from .continuum import Material, SolverError, StructureError
from .grid import Grid
from .truss import Truss

__all__ = ["Grid", "Material", "SolverError", "StructureError", "Truss"]
