"""The intact truss against a plain dense solve, and its gradients against finite differences."""

import pickle

import numpy as np
import pytest

from betaform.fem import truss_solver
from betaform.fem.truss import Truss
from betaform.fem.truss_stability import mechanisms
from betaform.sizing.responses import Response, TrussModel
from support import assert_derivative
from support.trusses import as_structure, equilibrium, random_truss, solve_afresh


def model_of(data):
    structure, x = as_structure(data)
    members = range(len(data["ends"]))
    outputs = [Response(kind, 0, i) for kind in ("force", "stress") for i in members]
    outputs += [Response("displacement", 0, axis) for axis in structure.truss.free] + [
        Response("compliance", 0)
    ]
    return TrussModel(structure, outputs, list(map(str, outputs))), x


def expected(data):
    forces, u = solve_afresh(data)
    return np.r_[forces, forces / data["area"], u, u @ equilibrium(data)[1]]


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("varied", ["loads", "E", "area", "points", "one modulus", "sparse"])
def test_a_batch_equals_separate_solves(dimension, varied, monkeypatch):
    data, rng = random_truss(1, dimension), np.random.default_rng(0)
    if varied == "sparse":
        monkeypatch.setattr(truss_solver, "BAND_WORK", 0)
    name = {"one modulus": "E", "sparse": "points"}.get(varied, varied)
    shape = () if varied == "one modulus" else data[name].shape
    trusses = [data | {name: data[name] * rng.uniform(0.9, 1.1, shape)} for _ in range(5)]
    model, _ = model_of(data)
    found = model.values(np.array([as_structure(truss)[1] for truss in trusses]), range(len(model.names)))
    np.testing.assert_allclose(found, [expected(truss) for truss in trusses], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("dimension", [2, 3])
def test_gradients_in_areas_moduli_loads_and_coordinates(dimension):
    model, x = model_of(random_truss(2, dimension))
    which = np.arange(len(model.names))
    found = model.gradients(np.tile(x, (len(which), 1)), which)
    np.testing.assert_allclose(found.values, model.values(x[None], which)[0], atol=1e-10)
    sizes = np.maximum(np.abs(found.values), 1e-2)
    assert_derivative(lambda x: model.values(x[None], which)[0] / sizes, x, found.inputs / sizes[:, None])


def test_paired_gradients_of_different_trusses_equal_single_ones():
    model, x = model_of(random_truss(3, 3))
    rng = np.random.default_rng(0)
    rows, which = x * rng.uniform(0.95, 1.05, (30, len(x))), rng.integers(len(model.names), size=30)
    single = [model.gradients(row[None], [index]).inputs[0] for row, index in zip(rows, which, strict=True)]
    np.testing.assert_allclose(model.gradients(rows, which).inputs, single, rtol=1e-6, atol=1e-8)


def test_a_fixed_stiffness_is_factored_once():
    model, x = model_of(random_truss(4))
    rows, loads = np.tile(x, (50_000, 1)), model.structure.cases[0].sizes.used
    rows[:, loads] = np.random.default_rng(0).normal(size=(len(rows), len(loads)))
    model.values(rows, [0, 1])
    model.gradients(rows[:10], [0] * 10)
    assert model.structure.solves == 1
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).values(rows[:3], [0]), model.values(rows[:3], [0])
    )


def test_a_negative_area_spoils_its_own_row_alone():
    model, x = model_of(random_truss(4))
    rows = np.tile(x, (3, 1))
    rows[1, 0] *= -1
    found = model.values(rows, range(len(model.names)))
    assert np.isnan(found[1]).all()
    assert np.isfinite(found[[0, 2]]).all()


@pytest.mark.parametrize("size", [1e-6, 1, 1e9])
def test_mechanisms_are_found_in_any_units(size):
    points = size * np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
    held = np.array([[1, 1], [1, 1], [0, 0], [0, 0]], bool)
    frame = [[1, 2], [2, 3], [3, 0]]
    (sway,) = mechanisms(Truss(np.array(frame), held), points)
    np.testing.assert_allclose(
        np.abs(sway), np.sqrt(0.5) * np.array([[0, 0], [0, 0], [1, 0], [1, 0]]), atol=1e-9
    )
    assert not len(mechanisms(Truss(np.array([*frame, [0, 2]]), held), points))


def test_a_very_slender_truss_is_no_mechanism():
    bays = 1500
    points = np.array([[i, j] for i in range(bays + 1) for j in (0, 1)], float)
    ends = [[2 * i + a, 2 * i + b] for i in range(bays) for a, b in ((0, 2), (1, 3), (0, 3), (2, 3))]
    held = np.repeat(points[:, :1] == 0, 2, axis=1)
    assert not len(mechanisms(Truss(np.array(ends), held), points))
    assert len(mechanisms(Truss(np.array(ends[:-2] + ends[-1:]), held), points)) == 1
