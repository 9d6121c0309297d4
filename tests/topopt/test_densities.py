"""The filter, the projection and the controls."""

import meshio
import numpy as np
import pytest
import skfem
from scipy import ndimage
from scipy.spatial.distance import cdist

from betaform.fem.continuum import StructureError
from betaform.fem.grid import Grid
from betaform.fem.meshfile import read_mesh
from betaform.topopt.densities import Densities, project
from betaform.topopt.filters import DensityFilter
from betaform.topopt.layout import Layout
from support import assert_derivative


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    """Tetrahedra in a box of 2 x 1 x 1, whose volumes differ threefold."""
    made = skfem.MeshTet.init_tensor(2 * np.linspace(0, 1, 13) ** 1.3, *[np.linspace(0, 1, 7)] * 2)
    cells = made.t.T.copy()
    corners = made.p.T[cells]
    inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells[inverted] = cells[inverted][:, [1, 0, 2, 3]]
    path = tmp_path_factory.mktemp("mesh") / "box.vtu"
    meshio.write_points_cells(path, made.p.T, [("tetra", cells)])
    return read_mesh(path)


def by_definition(domain, radius, values):
    weights = np.maximum(radius - cdist(domain.centres, domain.centres), 0) * domain.volumes
    return weights @ values / weights.sum(axis=1)


def layout(domain, radius, solid=None, void=None, **controls):
    none = np.zeros(len(domain.volumes), bool)
    return Layout(
        domain, radius, none if solid is None else solid, none if void is None else void, **controls
    )


@pytest.mark.parametrize("grid", [Grid((11, 6), (11.0, 9.0)), Grid((5, 7, 1), (5.0, 4.0, 1.0))])
@pytest.mark.parametrize("radius", [0.4, 1.0, 2.6, 50.0])
def test_a_grid_is_filtered_by_the_cone(grid, radius):
    values = np.random.default_rng(0).random(len(grid.volumes))
    np.testing.assert_allclose(DensityFilter(grid, radius)(values), by_definition(grid, radius, values))


@pytest.mark.parametrize(("radius", "error"), [(0.2, 1e-12), (0.5, 0.03)])
def test_a_mesh_is_filtered_by_the_cone_weighted_by_volume(mesh, radius, error):
    step = (mesh.centres @ [1, 0.5, 0] > 1) * 1.0
    smooth = DensityFilter(mesh, radius)
    np.testing.assert_allclose(smooth(step), by_definition(mesh, radius, step), atol=error)
    weights = np.random.default_rng(0).normal(size=len(step))
    assert smooth.pullback(weights) @ step == pytest.approx(weights @ smooth(step))


@pytest.mark.parametrize("sharpness", [0.01, 1, 64])
def test_the_projection_keeps_void_half_and_solid(sharpness):
    np.testing.assert_allclose(project(np.array([0, 0.5, 1]), sharpness)[0], [0, 0.5, 1], atol=1e-14)


@pytest.mark.parametrize(
    "controls", [{}, {"mirror": (0, 2)}, {"extrude": 1, "mirror": (0,)}, {"min_size": 2.5, "mirror": (2,)}]
)
def test_the_pullback_is_the_derivative(controls):
    rng, grid = np.random.default_rng(1), Grid((5, 3, 4), (5.0, 2.0, 4.0))
    densities = Densities(layout(grid, 1.8, np.arange(60) == 0, np.arange(60) == 30, **controls))
    variables, weights = rng.uniform(0.2, 0.8, densities.size), rng.normal(size=60)
    density, pullback = densities.physical(variables, 4.0)
    assert (density[0], density[30]) == (1, 0)
    assert_derivative(lambda x: weights @ densities.physical(x, 4.0)[0], variables, pullback(weights))


def test_the_pullback_on_a_mirrored_mesh(mesh):
    rng = np.random.default_rng(2)
    densities = Densities(layout(mesh, 0.5, mesh.centres[:, 0] < 0.1, mirror=(0,), min_size=0.4))
    variables, weights = rng.uniform(0.2, 0.8, densities.size), rng.normal(size=len(mesh.volumes))
    ways = rng.normal(size=(3, densities.size))
    slopes = ways @ densities.physical(variables, 3.0)[1](weights)
    assert_derivative(
        lambda t: weights @ densities.physical(variables + t @ ways, 3.0)[0], np.zeros(3), slopes
    )


def test_mirror_and_extrusion_hold_exactly_on_a_grid_and_carry_the_regions_along():
    grid = Grid((7, 4, 6), (7.0, 4.0, 6.0))
    densities = Densities(layout(grid, 2.0, np.arange(168) == 0, mirror=(0,), extrude=1))
    density = densities.physical(np.random.default_rng(3).random(densities.size), 2.0)[0].reshape(grid.cells)
    assert densities.size == 4 * 6 - 1
    np.testing.assert_array_equal(density, density[::-1])
    assert not np.ptp(density, axis=1).any()
    assert density[-1, -1, 0] == 1


def test_on_an_uneven_mesh_a_cell_is_linked_to_one_at_its_image(mesh):
    labels = Densities(layout(mesh, 0.4, mirror=(0,))).labels
    images = mesh.centres * [-1, 1, 1] + [2, 0, 0]
    gaps = np.where(labels[:, None] == labels, cdist(images, mesh.centres), np.inf).min(axis=1)
    assert gaps[mesh.centres[:, 0] > 1].max() < 1 / 6


def test_an_extruded_mesh_is_linked_along_its_columns(mesh):
    labels = Densities(layout(mesh, 0.4, extrude=0)).labels
    for label in range(labels.max() + 1):
        along, *across = np.ptp(mesh.centres[labels == label], axis=0)
        assert along > 1.5
        assert max(across) < 1 / 6


def test_regions_that_clash_when_mirrored_are_refused():
    grid = Grid((4, 1), (4.0, 1.0))
    with pytest.raises(StructureError, match="mirrored"):
        Densities(layout(grid, 1.0, np.arange(4) == 0, np.arange(4) == 3, mirror=(0,)))


@pytest.mark.parametrize(("cells", "extrude"), [((40, 25), None), ((16, 12, 14), None), ((30, 20, 2), 2)])
@pytest.mark.parametrize("seed", range(3))
def test_no_member_is_thinner_than_the_smallest_size(cells, extrude, seed):
    grid = Grid(cells, tuple(0.1 * count for count in cells))
    densities = Densities(layout(grid, 0.15, min_size=0.5, extrude=extrude))
    field = densities.filtered(np.random.default_rng(seed).random(densities.size))
    solid = densities.shape(field > np.quantile(field, 0.9)).reshape(cells)
    assert 0.05 < solid.mean() < 0.9
    section = solid if extrude is None else solid[..., 0]
    ball = ((np.indices((5,) * section.ndim) - 2) ** 2).sum(axis=0) <= 2.5**2
    # No ball reaches into the edges of the box.
    reachable = ndimage.binary_opening(np.ones_like(section), ball)
    np.testing.assert_array_equal(ndimage.binary_opening(section, ball), section & reachable)


@pytest.mark.parametrize("cells", [(12, 9), (12, 9, 2)])
def test_a_smallest_size_leaves_corners_and_thin_domains_within_reach(cells):
    densities = Densities(layout(Grid(cells, cells), 1.5, min_size=5.0))
    assert densities.shape(np.ones(densities.size)).all()
    np.testing.assert_allclose(densities.physical(np.ones(densities.size), 32.0)[0], 1)
