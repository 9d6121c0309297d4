"""Stiffness, stresses and solves on meshes, against closed forms and scikit-fem's own assembly."""

import pickle

import numpy as np
import pytest
import skfem
from skfem.helpers import ddot, sym_grad, trace

from betaform.fem import mesh_solver
from betaform.fem.continuum import Material, SolverError, StructureError
from betaform.fem.mesh_build import Elements, build_mesh
from support import assert_derivative
from support.meshes import SOLIDS, block, cantilever, plane, traction

NU = 0.3


@pytest.fixture(params=["direct", "multigrid"])
def route(request, monkeypatch):
    """Makes one method the first choice, whatever the size."""
    monkeypatch.setattr(
        mesh_solver, "DIRECT", dict.fromkeys((2, 3), np.inf * (request.param == "direct" or -1))
    )
    return request.param


@pytest.mark.parametrize("name", SOLIDS)
@pytest.mark.parametrize("plane_strain", [False, True])
def test_even_tension_is_exact_on_distorted_cells(name, plane_strain):
    mesh = block(name, jitter=0.2)
    d, flat = mesh.dimension, plane_strain and mesh.dimension == 2
    loads = traction(mesh, plane(mesh, 0, 4), (6.0, 0, 0))  # a stress of 2 on an area of 2 x 1.5
    elasticity = mesh.elasticity(Material(NU, 1.5, plane_strain), mesh.points == 0)
    u = elasticity.solver(np.full(len(mesh.volumes), 50.0)).solve(loads[None])[0]
    strain = np.array([1 - NU**2, -NU * (1 + NU)] if flat else [1, -NU, -NU][:d]) * 2 / 50
    np.testing.assert_allclose(u, mesh.points * strain, atol=1e-9)
    expected = np.array([2, 0, 2 * NU * flat, 0, 0, 0][: 2 * d])
    np.testing.assert_allclose(
        50 * elasticity.stresses(u), np.tile(expected, (len(mesh.volumes), 1)), atol=1e-7
    )
    assert 50 * elasticity.energies(u, u).sum() == pytest.approx((u * loads).sum())


@pytest.mark.parametrize("name", ["triangle6", "quad8", "quad9", "tetra10", "hexahedron20", "hexahedron27"])
def test_second_order_cells_hold_the_energy_of_pure_bending(name):
    mesh = block(name)
    x, y, *rest = mesh.points.T
    z = rest[0] if rest else 0 * x
    u = np.column_stack([x * y, -(x**2 + NU * (y**2 - z**2)) / 2, -NU * y * z])[:, : mesh.dimension]
    elasticity = mesh.elasticity(Material(NU, 1.5), np.zeros(u.shape, bool))
    assert elasticity.energies(u, u).sum() == pytest.approx(4 * 1.5 * 2**3 / 3)
    assert elasticity.stresses(u)[:, 0] == pytest.approx(mesh.centres[:, 1])


def test_shear_stresses_stand_in_their_columns():
    mesh = block("tetra")
    u = mesh.points[:, [1, 2, 0]] * [1, 2, 3]
    stress = mesh.elasticity(Material(0.25), np.zeros(u.shape, bool)).stresses(u)[0]
    assert stress == pytest.approx([0, 0, 0, 0.4, 0.8, 1.2])


@pytest.mark.parametrize(("name", "cells"), [("triangle", (40, 20)), ("tetra", (12, 6, 6))])
def test_a_design_of_high_contrast_agrees_with_scikit_fem(name, cells, route):
    mesh = block(name, cells, jitter=0.2)
    held, loads = cantilever(mesh)
    moduli = 10.0 ** (-6 * np.sin(3 * mesh.centres[:, 0] * mesh.centres[:, 1]) ** 8)
    solver = mesh.elasticity(Material(NU, plane_strain=True), held).solver(moduli)
    ours = solver.solve(np.array([loads, 0 * loads, -2 * loads]))

    theirs = (skfem.MeshTri if name == "triangle" else skfem.MeshTet)(
        mesh.points.T.copy(), mesh.blocks[0][1].T.copy()
    )
    basis = skfem.Basis(theirs, skfem.ElementVector(theirs.elem()))

    @skfem.BilinearForm
    def stiffness(u, v, _):
        a, b = sym_grad(u), sym_grad(v)
        return moduli[:, None] / (1 + NU) * (ddot(a, b) + NU / (1 - 2 * NU) * trace(a) * trace(b))

    u = skfem.solve(*skfem.condense(stiffness.assemble(basis), loads.ravel(), D=np.flatnonzero(held)))
    np.testing.assert_allclose(ours.reshape(3, -1), [u, 0 * u, -2 * u], atol=1e-7 * np.abs(u).max())
    assert solver.iterations > 5 if route == "multigrid" else solver.iterations <= 5


@pytest.mark.parametrize("name", ["quad8", "tetra", "wedge"])
def test_adjoints_give_the_derivative_of_a_stress(name):
    mesh = block(name, (2, 1, 1))
    held, loads = cantilever(mesh)
    elasticity, rng = mesh.elasticity(Material(NU, 0.7), held), np.random.default_rng(0)
    moduli, weights = (
        rng.uniform(1, 2, len(mesh.volumes)),
        rng.normal(size=(len(mesh.volumes), 2 * mesh.dimension)),
    )

    def response(moduli):
        return (
            weights * elasticity.stresses(elasticity.solver(moduli).solve(loads[None], None, 1e-13)[0])
        ).sum()

    u, adjoint = elasticity.solver(moduli).solve(np.array([loads, elasticity.stress_loads(weights)]))
    assert_derivative(response, moduli, -elasticity.energies(u, adjoint), step=1e-4)


@pytest.mark.parametrize(("name", "cells"), [("quad", (60, 30)), ("hexahedron", (16, 10, 6))])
def test_absent_hinged_and_loose_cells(name, cells, route):
    mesh = block(name, cells)
    d = mesh.dimension
    beam = np.zeros(cells, bool)
    beam[np.s_[:-4, :6, 1:][:d]] = True
    extra = beam.copy()
    extra[(-4, 6, 0)[:d]] = extra[3, 8] = True  # one hangs by a corner; the other floats
    held = cantilever(mesh)[0]
    elasticity = mesh.elasticity(Material(NU), held)

    def pushed(cell):
        loads = np.zeros(mesh.points.shape)
        loads[mesh.blocks[0][1][np.ravel_multi_index((*cell, 0)[:d], cells), -2], 1] = 1
        return loads[None]

    alone = build_mesh(Elements(mesh.points, [(name, mesh.blocks[0][1][beam.ravel()])]))
    kept, loads = mesh.touched(beam.ravel()), pushed((cells[0] - 6, 2))
    expected = alone.elasticity(Material(NU), held[kept]).solver(np.ones(beam.sum())).solve(loads[:, kept])
    solver = elasticity.solver(extra.ravel() * 1.0)
    u = solver.solve(loads)
    np.testing.assert_allclose(u[:, kept], expected, atol=1e-7 * np.abs(expected).max())
    assert not u[:, ~mesh.touched(extra.ravel())].any()
    assert np.abs(u).max() < 3 * np.abs(expected).max()
    for cell in ((cells[0] - 4, 6), (3, 8)):
        with pytest.raises(SolverError, match="can move freely"):
            solver.solve(pushed(cell), tolerance=1e-4)
        with pytest.raises(SolverError, match="can move freely"):
            solver.solve(loads + 1e-6 * pushed(cell))
    with pytest.raises(StructureError, match="no solid cell"):
        solver.solve(pushed((cells[0] - 1, 8)))


def test_a_solve_does_not_depend_on_earlier_designs():
    mesh = block("tetra", (14, 7, 7), jitter=0.2)
    held, loads = cantilever(mesh)
    first, second = np.random.default_rng(0).uniform(0.01, 1, (2, len(mesh.volumes)))
    used = mesh.elasticity(Material(NU), held)
    guess = used.solver(first).solve(loads[None])
    fresh = pickle.loads(pickle.dumps(used))
    assert np.array_equal(*(each.solver(second).solve(loads[None], guess, 1e-3) for each in (used, fresh)))


def test_multigrid_steps_stay_few_as_the_mesh_grows():
    steps = []
    for count in (7, 14):
        mesh = block("tetra", (2 * count, count, count), jitter=0.2)
        held, loads = cantilever(mesh)
        solver = mesh.elasticity(Material(NU), held).solver(np.ones(len(mesh.volumes)))
        solver.solve(loads[None], tolerance=1e-8)
        steps.append(solver.iterations)
    assert 5 < steps[1] < min(1.6 * steps[0], 45)


def test_a_stalled_multigrid_falls_back_to_a_factorization(monkeypatch):
    mesh = block("tetra", (14, 7, 7))
    held, loads = cantilever(mesh)
    elasticity, moduli = mesh.elasticity(Material(NU), held), np.ones(len(mesh.volumes))
    expected = elasticity.solver(moduli).solve(loads[None])
    monkeypatch.setattr(mesh_solver, "_PATIENCE", (3, 3))
    np.testing.assert_allclose(elasticity.solver(moduli).solve(loads[None]), expected, atol=1e-7)


@pytest.mark.parametrize(("length", "modulus"), [(1e-6, 2e11), (1e4, 1e-3)])
def test_units_and_place_do_not_matter(length, modulus, route):
    def deflection(length, modulus, shift):
        box = block("tetra", (10, 6, 6))
        mesh = build_mesh(Elements((box.points + shift) * length, box.blocks))
        held, loads = cantilever(mesh)
        u = mesh.elasticity(Material(NU), held).solver(np.full(len(mesh.volumes), modulus)).solve(loads[None])
        return (u * loads).sum() * length * modulus

    assert deflection(length, modulus, 1e5) == pytest.approx(deflection(1, 1, 0), rel=1e-7)
