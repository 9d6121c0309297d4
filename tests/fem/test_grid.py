"""The grid as a domain."""

import numpy as np
import pytest

from betaform.fem import grid as grid_module
from betaform.fem.continuum import StructureError
from betaform.fem.grid import Grid

INF = np.inf
GRID = Grid((4, 3, 2), (8.0, 3.0, 5.0))


def box(grid, *ranges):
    return grid.box(*np.array(ranges, float).T)


def test_cells_are_numbered_like_their_centres_and_not_inverted():
    ((name, nodes),) = GRID.blocks
    corners = GRID.points[nodes]
    assert name == "hexahedron"
    np.testing.assert_allclose(corners.mean(axis=1), GRID.centres)
    np.testing.assert_allclose(np.linalg.det(corners[:, [1, 3, 4]] - corners[:, :1]), GRID.volumes)


def test_a_face_gets_an_even_traction_and_its_outward_area():
    region = box(GRID, (8, 8), (1, 3), (-INF, INF))
    np.testing.assert_allclose(region.weights @ GRID.points[region.nodes], [8, 2, 2.5])
    np.testing.assert_allclose(region.normals, np.outer(region.weights, [10, 0, 0]))
    assert region.weights.max() == pytest.approx(4 * region.weights.min())
    assert not region.warnings
    assert len(region.cells) == 0


def test_normals_of_the_whole_surface_obey_the_divergence_theorem():
    region = box(GRID, *[(-INF, INF)] * 3)
    np.testing.assert_allclose(region.normals.T @ GRID.points[region.nodes], 120 * np.eye(3), atol=1e-12)
    assert box(GRID, (4, 4), (1, 2), (0, 5)).normals is None


def test_a_coordinate_between_lines_goes_to_the_nearer_with_a_warning():
    region = box(GRID, (2.9, 2.9), (-7, 0), (5, 99))
    np.testing.assert_allclose(GRID.points[region.nodes], [[2, 0, 5]])
    assert region.warnings == ("x = 2.9 is on no line of nodes; it goes to 2",)
    assert not box(Grid((10, 10), (1.0, 1.0)), (0.3, 0.7), (0.1 + 0.2, 1)).warnings


def test_cells_are_those_whose_centres_lie_in_the_box():
    region = box(GRID, (0.9, 3.1), (-INF, 0.6), (0, 5))
    assert sorted(set(GRID.centres[region.cells, 0])) == [1, 3]
    assert len(region.cells) == 4
    assert len(box(GRID, (10, 12), (0, 3), (0, 5)).nodes) == 0


def test_gather_integrates_and_spread_is_its_transpose():
    rng = np.random.default_rng(0)
    np.testing.assert_allclose(GRID.gather(GRID.points[:, 0]), GRID.centres[:, 0] * GRID.volumes)
    cells, nodes = rng.random(24), rng.random(60)
    assert GRID.spread(cells) @ nodes == pytest.approx(cells @ GRID.gather(nodes))


def test_cells_that_meet_at_a_corner_are_separate_pieces():
    grid, solid = Grid((2, 2), (2.0, 2.0)), np.array([True, False, False, True])
    assert list(grid.pieces(solid)) == [1, 0, 0, 2]
    assert grid.touched(solid).sum() == 7
    assert list(grid.around(np.arange(9) == 1)) == [True, True, False, False]


def test_a_grid_too_large_is_refused_with_the_estimate(monkeypatch):
    with pytest.raises(StructureError, match=r"1,000,000,000,000 cells needs about .* GB; the limit"):
        Grid((10_000,) * 3, (1.0,) * 3)
    monkeypatch.setattr(grid_module, "memory_at_hand", lambda: 10**8)
    with pytest.raises(StructureError, match=r"0\.1 GB are at hand"):
        Grid((100,) * 3, (1.0,) * 3)


@pytest.mark.parametrize(
    ("cells", "size"), [((0, 2), (1, 1)), ((2, 2), (1, -1)), ((2,), (1,)), ((2, 2), (1,))]
)
def test_a_degenerate_grid_is_refused(cells, size):
    with pytest.raises(StructureError, match="a grid needs"):
        Grid(cells, size)
