"""The delivered truss at the means: its table of members, and its files."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...reliability.model import Array
from .part import Delivery

if TYPE_CHECKING:
    from .truss import TrussPart

SIDES = 12  # of a member's prism in design.stl


@dataclass(frozen=True)
class SolvedTruss:
    """One truss. Its loads and responses are by load case, which is "" if none is named."""

    title: str
    nodes: list[str]
    members: list[str]
    points: Array
    ends: Array
    held: Array
    areas: Array
    loads: dict[str, Array]
    displacements: dict[str, Array]
    forces: dict[str, Array]
    stresses: dict[str, Array]
    pf: Array  # of each member's own event; NaN if it has none

    def table(self) -> dict[str, dict[str, Any]]:
        lengths = np.linalg.norm(self.points[self.ends[:, 1]] - self.points[self.ends[:, 0]], axis=1)
        columns = {"area": self.areas, "length": lengths, **_by_case(force=self.forces, stress=self.stresses)}
        return {
            m: {name: float(column[i]) for name, column in columns.items()}
            for i, m in enumerate(self.members)
        }


def solved(part: TrussPart, delivery: Delivery) -> SolvedTruss:
    structure, x = part.structure, delivery.nominal[None]
    elastic, shape = structure.elastic(x), structure.truss.held.shape
    loads = {case: structure.loads(x, i) for i, case in enumerate(part.cases)}
    forces = {case: structure.forces(x, i, elastic)[0] for i, case in enumerate(part.cases)}
    own = {member: delivery.estimates[member].pf for member in part.strong if member in delivery.estimates}
    return SolvedTruss(
        title=delivery.title,
        nodes=list(part.nodes),
        members=list(part.bars),
        points=structure.points(x).reshape(shape),
        ends=structure.truss.ends,
        held=structure.truss.held,
        areas=structure.members["area"](x)[0],
        loads={case: load.reshape(shape) for case, load in loads.items()},
        displacements={case: elastic.solve(load).reshape(shape) for case, load in loads.items()},
        forces=forces,
        stresses={case: force / elastic.areas[0] for case, force in forces.items()},
        pf=np.array([own.get(member, np.nan) for member in part.bars]),
    )


def _by_case(**fields: dict[str, Array]) -> dict[str, Array]:
    named = (
        (name, re.sub(r"\W", "_", case), found)
        for name, cases in fields.items()
        for case, found in cases.items()
    )
    return {f"{name}_{case}" if case else name: found for name, case, found in named}


def _in_space(vectors: Array) -> Array:
    return np.pad(vectors.astype(float), ((0, 0), (0, 3 - vectors.shape[1])))


def write_files(truss: SolvedTruss, folder: Path) -> None:
    """design.vtu, and in 3D design.stl."""
    import meshio

    at_nodes = {"held": truss.held, **_by_case(load=truss.loads, displacement=truss.displacements)}
    in_members = {"area": truss.areas, **_by_case(force=truss.forces, stress=truss.stresses)}
    if not np.isnan(truss.pf).all():
        in_members["pf"] = np.nan_to_num(truss.pf)
    point_data = {name: _in_space(field) for name, field in at_nodes.items()}
    cell_data = {name: [field] for name, field in in_members.items()}
    mesh = meshio.Mesh(_in_space(truss.points), [("line", truss.ends)], point_data, cell_data)
    meshio.vtu.write(folder / "design.vtu", mesh)
    if truss.points.shape[1] == 3 and (truss.areas > 0).any():
        points, triangles = _prisms(truss.points[truss.ends[truss.areas > 0]], truss.areas[truss.areas > 0])
        meshio.stl.write(folder / "design.stl", meshio.Mesh(points, [("triangle", triangles)]), binary=True)


def _prisms(ends: Array, areas: Array) -> tuple[Array, Array]:
    """A closed prism of each member's area. They overlap at the nodes."""
    along = ends[:, 1] - ends[:, 0]
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    across = np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    angles = 2 * np.pi * np.arange(SIDES)[:, None] / SIDES
    radii = np.sqrt(2 * areas / (SIDES * np.sin(2 * np.pi / SIDES)))[:, None, None]
    ring = radii * (np.cos(angles) * across[:, None] + np.sin(angles) * np.cross(along, across)[:, None])
    points = (ends[:, :, None] + ring[:, None]).reshape(-1, 3)
    i, fan = np.arange(SIDES), np.arange(1, SIDES - 1)
    j = (i + 1) % SIDES
    faces = [
        (i, j, j + SIDES),
        (i, j + SIDES, i + SIDES),
        (0 * fan, fan + 1, fan),
        (0 * fan + SIDES, fan + SIDES, fan + SIDES + 1),
    ]
    one = np.concatenate([np.column_stack(face) for face in faces])
    return points, (one + 2 * SIDES * np.arange(len(ends))[:, None, None]).reshape(-1, 3)
