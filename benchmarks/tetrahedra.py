"""A bracket of 200,000 tetrahedra, from its mesh file to a verified design and its exports."""

import tempfile
from pathlib import Path

import meshio
import numpy as np
from skfem import MeshTet

from .measure import betaform, table

SIZE = np.array([120.0, 40.0, 50.0])
PROBLEM = """
title = "Bracket of tetrahedra"

[random]
down = { dist = "normal", mean = 5000, cov = 0.1 }
side = { dist = "normal", mean = 0, std = 500 }

[continuum]
mesh = "bracket.vtu"
E = 210e3
nu = 0.3

[regions]
wall = { x = 0 }
tip = { x = 120, y = [10, 30], z = [12.5, 37.5] }

[supports]
wall = "xyz"

[[loads]]
at = "tip"
force = [0, "side", "-down"]

[topology]
filter_radius = 5

[limit_states]
sag = "0.15 + uz(tip)"
left = "0.08 - uy(tip)"
right = "0.08 + uy(tip)"

[events]
system = "any(sag, left, right)"

[targets]
system = { pf = 1e-3 }

[optimize]
minimize = "volume_fraction"
"""


def write_problem(folder, boxes):
    """Six tetrahedra to a box. The inner nodes are shifted and all are shuffled, to leave no structure."""
    mesh = MeshTet.init_tensor(*(np.linspace(0, end, n + 1) for end, n in zip(SIZE, boxes, strict=True)))
    points, cells, rng = mesh.p.T.copy(), mesh.t.T.copy(), np.random.default_rng(0)
    inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[inverted] = cells[inverted][:, [1, 0, 2, 3]]
    inner = ((points > 0) & (points < SIZE)).all(axis=1)
    points[inner] += 0.18 * SIZE / boxes * rng.uniform(-1, 1, (inner.sum(), 3))
    order = rng.permutation(len(points))
    cells = rng.permutation(np.argsort(order)[cells])
    meshio.Mesh(points[order], [("tetra", cells)]).write(folder / "bracket.vtu")
    (folder / "bracket.toml").write_text(PROBLEM)
    return folder / "bracket.toml"


def row(boxes):
    with tempfile.TemporaryDirectory() as folder:
        ended, result = betaform("run", write_problem(Path(folder), boxes))
    counts = result["counts"]
    return (
        f"{counts['cells']:,}",
        result["status"],
        result["objective"],
        counts["iterations"],
        counts["fe_solves"],
        result["continuum"]["solver_iterations"],
        f"{ended.seconds:.0f}",
        f"{ended.megabytes:.0f}",
    )


def main(sizes=((30, 12, 12), (60, 24, 24))):
    header = ("tetrahedra", "status", "volume fraction", "iterations", "solves", "CG steps", "seconds", "MB")
    table(header, map(row, sizes))
