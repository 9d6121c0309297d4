"""Trusses, grids, meshes and their linear solvers. Knows nothing of probability."""
