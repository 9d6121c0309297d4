"""Cells, regions and rigid motions of meshes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from betaform.fem.continuum import StructureError
from betaform.fem.grid import Grid
from betaform.fem.mesh_build import Elements, build_mesh
from betaform.fem.mesh_cells import KINDS
from betaform.fem.rigid import free_motions, rigid_modes
from support.meshes import SOLIDS, block, block_elements, plane

INF = np.inf
SIZE = np.array([4.0, 2.0, 1.5])


@pytest.mark.parametrize("name", SOLIDS)
def test_volumes_centres_and_tractions_are_those_of_the_box(name):
    mesh = block(name, jitter=0.2)
    size = SIZE[: mesh.dimension]
    assert mesh.volumes.sum() == pytest.approx(size.prod())
    assert mesh.volumes @ mesh.centres / size.prod() == pytest.approx(size / 2)
    assert mesh.gather(mesh.points[:, 0]).sum() == pytest.approx(size.prod() * 2)
    for axis in range(mesh.dimension):
        for side, outward in ((0, -1), (size[axis], 1)):
            face, unit = plane(mesh, axis, side), np.eye(mesh.dimension)[axis]
            assert face.weights @ mesh.points[face.nodes] == pytest.approx(np.where(unit, side, size / 2))
            area = size.prod() / size[axis]
            np.testing.assert_allclose(
                face.normals, np.outer(face.weights, outward * area * unit), atol=1e-12
            )
            assert not face.warnings


@pytest.mark.parametrize("name", ["quad", "hexahedron"])
def test_a_mesh_of_a_grid_selects_as_the_grid_does(name):
    mesh = block(name)
    d = mesh.dimension
    grid = Grid((4, 2, 2)[:d], tuple(SIZE[:d]))
    for low, high in [
        ((4, -INF, -INF), (4, INF, INF)),  # a face
        ((2, -INF, -INF), (2, INF, INF)),  # an inner plane
        ((1, 0, 0), (3, 0, 0)),  # an edge
        ((1, 1, 0), (1, 1, 0)),  # a node
    ]:
        ours, theirs = (domain.box(np.array(low[:d]), np.array(high[:d])) for domain in (mesh, grid))
        assert ours.nodes.tolist() == theirs.nodes.tolist()
        assert ours.weights == pytest.approx(theirs.weights)
    solid = np.random.default_rng(0).random(len(mesh.volumes)) < 0.4
    assert mesh.pieces(solid).tolist() == grid.pieces(solid).tolist()
    assert mesh.touched(solid).tolist() == grid.touched(solid).tolist()
    assert mesh.spread(solid) == pytest.approx(grid.spread(solid))
    nodes = np.arange(len(mesh.points)) == 7
    assert mesh.around(nodes).tolist() == grid.around(nodes).tolist()


def test_boxes_that_miss_the_nodes_say_so():
    mesh = block("triangle")
    near = mesh.box(np.array([2.2, 0.0]), np.array([2.2, 0.0]))
    assert mesh.points[near.nodes].tolist() == [[2, 0]]
    assert "(2, 0)" in near.warnings[0]
    assert "y = 1 to 2" in mesh.box(np.array([4, 0.4]), np.array([4, 9.0])).warnings[0]
    assert not len(plane(mesh, 0, 2.2).nodes)
    assert not len(mesh.box(np.array([7.0, 0]), np.array([7.0, 0])).nodes)


@pytest.mark.parametrize("name", SOLIDS)
def test_an_inverted_cell_is_refused_with_its_place(name):
    file = block_elements(name)
    nodes = file.blocks[0][1]
    nodes[3] = nodes[3, KINDS[name].mirrored]
    with pytest.raises(StructureError, match=r"inverted or flat cells: 1 of \d+, the first at \("):
        build_mesh(file)


@pytest.mark.parametrize("name", ["triangle", "triangle6", "quad", "quad8", "quad9"])
def test_a_clockwise_plane_mesh_is_turned_over(name):
    file = block_elements(name)
    mesh = build_mesh(replace(file, points=file.points * [1, -1]))
    assert mesh.volumes.sum() == pytest.approx(8)
    assert plane(mesh, 0, 4).normals.sum(axis=0) == pytest.approx([2, 0])


def test_a_fold_is_no_clockwise_surface():
    file = block_elements("triangle", (4, 4))
    file.points[12] = [3.4, 1.7]
    with pytest.raises(StructureError, match="inverted"):
        build_mesh(file)


def test_unused_nodes_and_repeated_cells_are_dropped():
    file = block_elements("tetra")
    nodes = file.blocks[0][1] + 1
    stray = {"far": [("vertex", np.array([[0]]))], "first": [("tetra", nodes[:2, [1, 2, 0, 3]])]}
    mesh = build_mesh(Elements(np.vstack([[9, 9, 9], file.points]), [("tetra", nodes)] * 2, stray))
    assert mesh.points.tolist() == file.points.tolist()
    assert mesh.volumes.sum() == pytest.approx(12)
    assert {name: region.cells.tolist() for name, region in mesh.groups.items()} == {"first": [0, 1]}
    assert "'far'" in mesh.warnings[0]


def test_what_is_no_sound_mesh_is_refused():
    file = block_elements("triangle")
    points, nodes = file.points, file.blocks[0][1]
    second = block_elements("triangle6")
    for cause, bad in {
        "surfaces only": Elements(np.column_stack([points, points[:, 0] ** 2]), file.blocks),
        "only lines": Elements(points, [("line", nodes[:, :2])]),
        "kind pyramid": Elements(points, [("pyramid", np.arange(5)[None])]),
        "does not define": Elements(points[:-1], file.blocks),
        "no finite number": Elements(np.where(points == 4, np.nan, points), file.blocks),
        "first and second order": replace(second, blocks=[*second.blocks, *file.blocks]),
    }.items():
        with pytest.raises(StructureError, match=cause):
            build_mesh(bad)


def test_parts_without_common_nodes_are_pointed_out():
    file = block_elements("quad")
    nodes = file.blocks[0][1]
    both = Elements(
        np.vstack([file.points, file.points + np.array([4, 0])]), [("quad", nodes), ("quad", nodes + 15)]
    )
    assert "2 pieces" in build_mesh(both).warnings[0]


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_free_motions_are_named(scale):
    points = scale * np.array([[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 3]])

    def free(dimension, *axes):
        held = np.array([[axis in text for axis in "xyz"[:dimension]] for text in axes])
        return free_motions(points[:, :dimension], held)

    assert free(2, "xy", "y", "", "") == []
    assert free(2, "y", "y", "", "") == ["slide along x"]
    assert free(2, "", "", "xy", "") == [f"turn about ({2 * scale:g}, {scale:g})"]
    assert free(3, "xyz", "yz", "z", "") == []
    assert free(3, "xyz", "xyz", "", "") == [f"turn about an axis along x through ({scale:g}, 0, 0)"]
    assert len(free(3, "", "", "", "")) == 6


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_free_motions_are_as_many_as_the_supports_leave(seed, dimension):
    rng = np.random.default_rng(seed)
    points, held = rng.integers(0, 3, (5, dimension)).astype(float), rng.random((5, dimension)) < 0.35
    modes = rigid_modes(points)
    rank = np.linalg.matrix_rank(modes[held]) if held.any() else 0
    assert len(free_motions(points, held)) == modes.shape[2] - rank
