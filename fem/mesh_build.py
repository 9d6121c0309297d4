"""From the elements of a file to a sound `Mesh`, or to the reason why they are none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .continuum import Array, StructureError
from .mesh import Group, Mesh, corners, place
from .mesh_cells import KINDS, jacobians
from .mesh_faces import MAX_NODES, Blocks, keys

SURFACES_ONLY = (
    "it holds surfaces only, and they are no plane part in x and y. A 3D part needs volume cells: "
    "in Gmsh, mesh in 3D and put the volume in a physical group"
)
_FLAT = 1e-12  # a cell whose Jacobian is less than this share of its edges' product has no volume


@dataclass(frozen=True)
class Elements:
    """What a mesh file holds. A group lists elements of any dimension; a node has the kind "vertex"."""

    points: Array
    blocks: Blocks
    groups: Mapping[str, Blocks] = field(default_factory=dict)
    warnings: Sequence[str] = ()


def build_mesh(file: Elements) -> Mesh:
    """The elements of the highest dimension as a mesh, in their order within each kind.

    Repeated cells count once, unused nodes are dropped, and clockwise plane cells are turned over.
    """
    points, elements = file.points, [(name, nodes) for name, nodes in file.blocks if len(nodes)]
    if unknown := sorted({name for name, _ in elements} - {*KINDS, "vertex"}):
        raise StructureError(
            f"it has cells of the kind {', '.join(unknown)}. Supported are triangles, quads, tetrahedra and "
            "hexahedra of first or second order, and six-node wedges"
        )
    if any(nodes.min() < 0 or nodes.max() >= len(points) for _, nodes in elements):
        raise StructureError("an element uses a node that the file does not define")
    dimension = max((_dimension(name) for name, _ in elements), default=0)
    if dimension < 2:
        raise StructureError(
            "it holds no cells, only lines or points. In Gmsh, put the surface or volume in a physical group"
        )
    names = dict.fromkeys(name for name, _ in elements if _dimension(name) == dimension)
    if len({bool(KINDS[name].extra) for name in names}) > 1:
        raise StructureError(
            f"it mixes cells of first and second order ({', '.join(names)}), which do not join"
        )
    blocks = [(name, _distinct(np.vstack([nodes for n, nodes in elements if n == name]))) for name in names]

    used = np.unique(np.concatenate([nodes.ravel() for _, nodes in blocks]))
    if len(used) > MAX_NODES:
        raise StructureError(f"it has {len(used):,} nodes; the limit is {MAX_NODES:,}")
    number = np.full(len(points), -1, np.int32)
    number[used] = np.arange(len(used))
    mesh = _oriented(
        _coordinates(np.asarray(points, float)[used], dimension), [(n, number[c]) for n, c in blocks]
    )

    notes, named = list(file.warnings), {}
    for name, members in file.groups.items():
        group, whole = _group(mesh, [(kind, number[nodes]) for kind, nodes in members if len(nodes)])
        if len(group.nodes) or len(group.cells):
            named[name] = group
        if not whole:
            what = "some of its elements or nodes are" if name in named else "it is"
            notes.append(f"group {name!r}: {what} not on the mesh's cells, and left out")
    if (count := mesh.pieces(np.ones(len(mesh.volumes), bool)).max()) > 1:
        notes.append(
            f"the mesh is {count} pieces that share no face. Pieces that should be one need common nodes "
            "(in Gmsh: Coherence or BooleanFragments)"
        )
    return replace(mesh, named=named, warnings=tuple(notes))


def _dimension(name: str) -> int:
    return 0 if name == "vertex" else KINDS[name].dimension


def _rows(nodes: Array) -> Array:
    """One sortable value for each cell, whatever its node order."""
    ordered = np.ascontiguousarray(np.sort(nodes, axis=1), np.int64)
    return ordered.view(f"V{8 * nodes.shape[1]}").ravel()


def _distinct(nodes: Array) -> Array:
    return nodes[np.sort(np.unique(_rows(nodes), return_index=True)[1])]


def _coordinates(points: Array, dimension: int) -> Array:
    if not np.isfinite(points).all():
        raise StructureError("a node has a coordinate that is no finite number")
    if points.shape[1] < dimension:
        raise StructureError("it has volume cells, but its nodes have no z")
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > 1e-6 * extent.max()).any():
        raise StructureError(SURFACES_ONLY)
    return np.ascontiguousarray(points[:, :dimension])


def _signs(points: Array, name: str, nodes: Array) -> Array:
    """+1 or -1 where a cell's Jacobian has that sign at all points that the analysis uses, else 0."""
    kind = KINDS[name]
    tangents = jacobians(points, nodes, kind.shape(np.vstack([kind.rule()[0], kind.centre]))[1])
    sizes, least = np.linalg.det(tangents), _FLAT * np.linalg.norm(tangents, axis=2).prod(axis=-1)
    return np.asarray((sizes > least).all(axis=1).astype(int) - (sizes < -least).all(axis=1))


def _oriented(points: Array, blocks: Blocks) -> Mesh:
    """Refuses inverted cells. A plane mesh may run clockwise, as a whole or surface by surface."""
    by_block = [_signs(points, *block) for block in blocks]
    signs = np.concatenate(by_block)
    turned = [
        (name, np.where(sign[:, None] < 0, nodes[:, KINDS[name].mirrored], nodes))
        for (name, nodes), sign in zip(blocks, by_block, strict=True)
    ]
    mesh = Mesh(points, turned)
    faces = mesh.faces

    def refuse(bad: Array, what: str) -> None:
        if bad.any():
            middles = np.vstack([points[corners(*block)].mean(axis=1) for block in blocks])
            first = place(middles[np.argmax(bad)])
            raise StructureError(f"it has {what}: {bad.sum():,} of {len(bad):,}, the first at {first}")

    def having(chosen: Array) -> Array:
        return np.bincount(faces.cells[chosen], minlength=len(signs)) > 0

    inverted = signs <= 0
    if mesh.dimension == 2:
        inner = ~faces.outer
        starts = np.concatenate([nodes[:, 0] for _, nodes in faces.blocks(np.ones(len(inner), bool))])
        folded = having(
            inner & (starts == starts[faces.twins])
        )  # neighbours pass their edge in opposite ways
        alone = having(inner) & ~having(inner & (signs[faces.cells] == signs[faces.beyond]))
        inverted = (signs == 0) | ((folded | alone) & (signs != (1 if signs.sum() >= 0 else -1)))
    refuse(inverted, "inverted or flat cells")
    refuse(having(faces.repeats & faces.repeats[faces.twins]), "overlapping cells")
    return mesh


def _group(mesh: Mesh, members: Blocks) -> tuple[Group, bool]:
    """The part of a group that lies on the mesh, and whether that is all of it."""
    found: dict[str, list[Array]] = {
        part: [np.empty(0, int)] for part in ("cells", "faces", "edges", "nodes")
    }
    whole, first = True, 0
    for name, nodes in members:
        kept = (nodes >= 0).all(axis=1)
        if _dimension(name) == mesh.dimension - 1:
            kept &= np.isin(keys(corners(name, nodes)), mesh.faces.keys)
            found["faces"].append(keys(corners(name, nodes[kept])))
        elif _dimension(name) == 1:
            found["edges"].append(keys(corners(name, nodes[kept])))
        if _dimension(name) < mesh.dimension:
            found["nodes"].append(nodes[kept].ravel())
        whole &= bool(kept.all())
    for name, cells in mesh.blocks:
        if own := [nodes for kind, nodes in members if kind == name]:
            found["cells"].append(first + np.flatnonzero(np.isin(_rows(cells), _rows(np.vstack(own)))))
        first += len(cells)
    return Group(**{part: np.unique(np.concatenate(arrays)) for part, arrays in found.items()}), whole
