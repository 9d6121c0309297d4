"""The matrix-free solver against scikit-fem's assembled matrix."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from betaform.fem import grid_level, multigrid
from betaform.fem.continuum import Material, SolverError, StructureError
from betaform.fem.grid import Grid
from betaform.fem.grid_level import Operator, Smoother
from support.grids import assembled, lattice_truss, solved

STEEL = Material(0.3)


@pytest.fixture(params=["direct", "multigrid"])
def either_way(request, monkeypatch):
    if request.param == "multigrid":
        monkeypatch.setattr(multigrid, "DIRECT_WORK", 0)


@pytest.fixture
def iterative(monkeypatch):
    monkeypatch.setattr(multigrid, "DIRECT_WORK", 0)


def unit_grid(*cells):
    return Grid(cells, tuple(map(float, cells)))


def cantilever(grid):
    """Held at x = 0, with a load across the axis at the far end."""
    held, loads = np.zeros(grid.points.shape, bool), np.zeros((1, *grid.points.shape))
    held[grid.points[:, 0] == 0] = True
    loads[0, grid.points[:, 0] == grid.size[0], -1] = -1
    return held, loads


def assert_close(found, expected, tolerance=1e-7):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(
    ("cells", "size", "material"),
    [
        ((37, 13), (50, 13), Material(0.3, thickness=2.5)),
        ((6, 41), (6e-4, 1e-3), Material(0.45, plane_strain=True)),
        ((1, 1), (1, 1), Material(0.0)),
        ((7, 10, 5), (7e3, 8e3, 12e3), Material(0.3)),
        ((13, 1, 6), (13, 0.3, 6), Material(-0.2)),
    ],
)
def test_solutions_and_energies_match_the_assembled_matrix(cells, size, material):
    rng, grid = np.random.default_rng(1), Grid(cells, size)
    held = cantilever(grid)[0]
    moduli, loads = 2e11 * rng.uniform(0.01, 1, len(grid.volumes)), 1e6 * rng.normal(size=(5, *held.shape))
    elasticity = grid.elasticity(material, held)
    solver = elasticity.solver(moduli)
    u = solver.solve(loads)
    assert_close(u, solved(grid, material, moduli, held, loads))
    assert solver.hierarchy.fallbacks == 0
    weights = rng.random(len(moduli))
    work = u[0].ravel() @ assembled(grid, material, weights) @ u[1].ravel()
    assert weights @ elasticity.energies(u[0], u[1]) == pytest.approx(work, rel=1e-8, abs=0)


@given(st.lists(st.integers(1, 7), min_size=2, max_size=3), st.integers(0, 10**6))
def test_any_grid_with_scattered_void_and_supports(cells, seed):
    rng = np.random.default_rng(seed)
    grid = Grid(tuple(cells), tuple(cells * rng.uniform(0.4, 2.5, len(cells))))
    held = cantilever(grid)[0] | (rng.random(grid.points.shape) < 0.05)
    moduli = np.where(rng.random(len(grid.volumes)) < 0.3, 0.0, 1.0)
    moduli[0] = 1
    matrix = assembled(grid, STEEL, moduli)
    # Loose and hinged cells abound, so the load is one that they can carry.
    load = matrix @ (rng.normal(size=held.shape) * ~held).ravel() * ~held.ravel()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(multigrid, "DIRECT_WORK", seed % 2 * 1e9)
        u = grid.elasticity(STEEL, held).solver(moduli).solve(load.reshape(1, *held.shape), tolerance=1e-9)
    assert np.linalg.norm(matrix @ u.ravel() * ~held.ravel() - load) <= 2e-9 * np.linalg.norm(load)
    assert not u[0, held].any()


@pytest.mark.usefixtures("iterative")
@pytest.mark.parametrize("cells", [(11, 6), (7, 4, 5)])
def test_coarse_operators_are_galerkins(cells):
    rng, grid = np.random.default_rng(2), unit_grid(*cells)
    elasticity = grid.elasticity(STEEL, np.zeros(grid.points.shape, bool))
    fine = elasticity.solver(rng.random(len(grid.volumes))).hierarchy.finest
    for _ in range(2):
        coarse = fine.coarser()
        nodes = np.flatnonzero(fine.free)
        interpolation = fine.lattice.interpolation(nodes)
        x = (rng.normal(size=coarse.lattice.size) * coarse.free).astype(np.float32)
        smoother = Smoother(fine, coarse, 1, 1.0)
        smoother.gains, smoother.x[:] = [], 0
        smoother.ascend(x)
        assert_close(smoother.x[nodes], interpolation @ x, 1e-6)
        assert_close(
            Operator(coarse, np.float32)(x), interpolation.T @ smoother.apply(smoother.x)[nodes], 1e-5
        )
        fine = coarse


@pytest.mark.usefixtures("iterative")
@pytest.mark.parametrize("grids", [[(48, 16), (192, 64)], [(24, 8, 8), (48, 16, 16)]])
@pytest.mark.parametrize(("void", "most"), [(None, 15), (1e-6, 50), (0.0, 50)])
def test_iterations_stay_flat(grids, most, void):
    counts = []
    for cells in grids:
        grid = unit_grid(*cells)
        held, loads = cantilever(grid)
        solid = lattice_truss(grid) | (void is None)
        solver = grid.elasticity(STEEL, held).solver(np.where(solid, 1.0, void or 0.0))
        solver.solve(loads * grid.touched(solid)[:, None], tolerance=1e-8)
        assert solver.hierarchy.fallbacks == 0
        counts.append(solver.iterations)
    assert max(counts) <= most
    assert counts[1] <= 2 * counts[0]  # for 8 or 16 times the cells


@pytest.mark.usefixtures("iterative")
def test_point_supports_and_a_symmetry_plane_off_the_coarse_nodes():
    grid = unit_grid(27, 7, 9)
    x, y, z = grid.points.T
    held = np.stack(
        [(x == 1) & (y == 1) & (z == 0), y == 7, np.isin(x, (1, 25)) & (y == 1) & (z == 0)], axis=1
    )
    loads = np.zeros((1, *held.shape))
    loads[0, (x == 13) & (z == 9), 2] = -1
    solver = grid.elasticity(STEEL, held).solver(np.ones(len(grid.volumes)))
    assert_close(solver.solve(loads), solved(grid, STEEL, np.ones(len(grid.volumes)), held, loads))
    assert solver.iterations <= 25


@pytest.mark.usefixtures("iterative")
def test_warm_starts_save_iterations_and_bad_ones_do_no_harm():
    grid = unit_grid(24, 8, 8)
    held, loads = cantilever(grid)
    solver = grid.elasticity(STEEL, held).solver(np.ones(len(grid.volumes)))
    u, cold = solver.solve(loads), solver.iterations
    assert_close(solver.solve(loads, 1e9 * u, 1e-8), u)
    assert solver.iterations == 0
    for guess in (np.random.default_rng(0).normal(size=u.shape), np.nan * u, 0 * u, 1e200 * u):
        assert_close(solver.solve(loads, guess), u)
        assert solver.iterations <= cold + 2


@pytest.mark.usefixtures("iterative")
def test_work_is_accurate_to_second_order_at_a_loose_tolerance():
    rng, grid = np.random.default_rng(3), unit_grid(24, 8, 8)
    held, loads = cantilever(grid)[0], np.zeros((3, *grid.points.shape))
    loads[[0, 1, 2], [-1, -400, -900], 2] = 1
    elasticity, moduli = grid.elasticity(STEEL, held), rng.uniform(0.2, 1, len(grid.volumes))
    guess = elasticity.solver(moduli * (1 + grid.centres[:, 0] / 100)).solve(loads)
    solver = elasticity.solver(moduli)
    rough, exact = (np.einsum("and,bnd->ab", loads, solver.solve(loads, guess, t)) for t in (1e-3, 1e-10))
    np.testing.assert_allclose(rough, exact, rtol=1e-6)


@pytest.mark.usefixtures("either_way")
def test_a_slender_beam_is_solved_as_far_as_rounding_allows():
    grid = unit_grid(1200, 4)
    held, loads = cantilever(grid)
    u = grid.elasticity(Material(0.0), held).solver(np.ones(4800)).solve(loads)
    # Euler's beam, stiffened by the shear that square bilinear cells take in bending.
    assert u[0, -1, 1] == pytest.approx(-5 * 1200**3 / 3 / (4**3 / 12 + 4 / 24), rel=1e-3)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("depth", [(), (3,)])
@pytest.mark.parametrize("gap", [0, 1])
def test_a_load_on_a_hinged_or_loose_part_is_never_solved(depth, gap):
    grid = unit_grid(16, *depth, 8)
    x, z = grid.centres[:, 0], grid.centres[:, -1]
    solid = ((x < 8 - gap) & (z < 4)) | ((x > 8) & (z > 4))
    held, loads = cantilever(grid)
    solver = grid.elasticity(STEEL, held).solver(solid * 1.0)
    with pytest.raises(SolverError, match="no solid cell"):
        solver.solve(loads)
    with pytest.raises(SolverError, match="loose or hinged"):
        solver.solve(loads * grid.touched(solid)[:, None], tolerance=1e-3)


@pytest.mark.usefixtures("iterative")
def test_a_smoother_that_diverges_falls_back_to_the_right_solution(monkeypatch):
    monkeypatch.setattr(grid_level, "LANCZOS_MARGIN", 0.2)
    grid = unit_grid(16, 6, 6)
    held, loads = cantilever(grid)
    solver = grid.elasticity(STEEL, held).solver(np.ones(576))
    assert_close(solver.solve(loads), solved(grid, STEEL, np.ones(576), held, loads))
    assert solver.hierarchy.fallbacks > 0


def test_the_solution_does_not_depend_on_the_number_of_threads():
    grid = unit_grid(40, 12, 20)
    held, loads = cantilever(grid)
    elasticity, moduli = grid.elasticity(STEEL, held), np.random.default_rng(4).random(len(grid.volumes))
    many, threads = elasticity.solver(moduli).solve(loads), numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        np.testing.assert_array_equal(elasticity.solver(moduli).solve(loads), many)
    finally:
        numba.set_num_threads(threads)


@pytest.mark.parametrize(("cells", "strain"), [((3, 2), False), ((3, 2), True), ((2, 3, 2), False)])
def test_stresses_follow_hooke_and_their_loads_are_the_transpose(cells, strain):
    rng, d = np.random.default_rng(5), len(cells)
    grid = Grid(cells, (1.0, 2.0, 3.0)[:d])
    elasticity = grid.elasticity(Material(0.3, plane_strain=strain), np.zeros(grid.points.shape, bool))
    gradient = np.zeros((3, 3))
    gradient[:d, :d] = rng.normal(size=(d, d))
    if d == 2 and not strain:
        gradient[2, 2] = -0.3 / 0.7 * np.trace(gradient)
    stress = (gradient + gradient.T) / 2.6 + 0.3 / 1.3 / 0.4 * np.trace(gradient) * np.eye(3)
    found = elasticity.stresses(grid.points @ gradient[:d, :d].T)
    assert_close(found, np.tile(stress[[0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]][: 2 * d], (len(found), 1)))
    u, weights = rng.normal(size=grid.points.shape), rng.normal(size=found.shape)
    assert np.vdot(elasticity.stress_loads(weights), u) == pytest.approx(
        np.vdot(weights, elasticity.stresses(u))
    )


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_bad_moduli_are_refused(bad):
    grid = unit_grid(2, 2)
    with pytest.raises(StructureError, match="moduli"):
        grid.elasticity(STEEL, cantilever(grid)[0]).solver(np.array([1, 1, 1, bad]))
