"""How many solves a continuum spends."""

import pickle

import numpy as np
import pytest

from betaform.app import load
from betaform.topopt import stress
from betaform.topopt.stage import Stage
from support.continuum import analysis_of, beam, margins_of


def solves(document, samples=0, design=True):
    """The solves of one design: some samples, then the gradient of every limit state."""
    problem = load(document)
    analysis, rng = analysis_of(problem), np.random.default_rng(0)
    margins, which = margins_of(problem), np.arange(len(document["limit_states"]))
    assert analysis.solves == 0
    assert np.isfinite(margins.values(rng.normal(size=(samples, margins.size)), which)).all()
    margins.gradients(rng.normal(size=(len(which), margins.size)), which, design)
    return analysis.solves


def test_samples_of_loads_modulus_and_thickness_cost_no_solve():
    document = beam(
        random={"Y": {"dist": "lognormal", "mean": 2000, "cov": 0.1}},
        continuum={"E": "Y", "thickness": "Y / 4000"},
        topology={},
        limit_states={"a": "uy(tip)", "b": "ux(tip)", "c": "compliance"},
    )
    assert solves(document, samples=100_000) == 2


def test_loads_in_proportion_share_a_solve():
    loads = [{"at": "tip", "force": ["F / 3", "-2 * F"]}, {"at": "top", "force": [0, "-F"]}]
    assert solves(beam(loads=loads, topology={}, limit_states={"c": "compliance"})) == 1


def test_loads_of_one_shape_share_a_solve():
    loads = [{"at": "tip", "force": [0, force]} for force in ("F", "H", 4)]
    assert solves(beam(loads=loads, topology={})) == 1


def test_an_adjoint_is_solved_only_for_a_design_gradient_and_once_for_all_cases():
    loads = [{"at": "tip", "force": [0, "F"], "case": "a"}, {"at": "top", "pressure": "H", "case": "b"}]
    document = beam(loads=loads, topology={}, limit_states={"a": "uy(spot, a)", "b": "uy(spot, b)"})
    assert (solves(document, design=False), solves(document)) == (2, 3)


def test_volume_needs_no_solve():
    assert solves(beam(topology={}, limit_states={"v": "volume"}), samples=5) == 0


def test_a_random_field_costs_a_forward_and_an_adjoint_solve_per_limit_state():
    states = {"a": "uy(tip)", "b": "uy(spot)", "c": "von_mises"}
    document = beam(continuum={"field": {"cov": 0.1, "length": 5}}, topology={}, limit_states=states)
    assert solves(document) == 6
    assert solves(document, samples=10) == 16


def test_warm_starts_survive_a_checkpoint():
    document = beam(continuum={"grid": [24, 9]}, topology={}, limit_states={"s": "von_mises"})
    designs = np.random.default_rng(0).uniform(0.5, 1, (3, 216))

    def run(designs, state=None):
        problem = load(document)
        analysis = analysis_of(problem)
        analysis.stage = Stage(tolerance=1e-3, exact=False)
        if state:
            analysis.restore(state)
        found = [margins_of(problem, d).gradients(np.zeros((1, 2)), [0], True) for d in designs]
        return found[-1], analysis.state()

    unbroken, resumed = run(designs)[0], run(designs[2:], run(designs[:2])[1])[0]
    np.testing.assert_array_equal(resumed.design, unbroken.design)


def test_a_solved_model_can_be_sent_to_a_worker():
    model = margins_of(load(beam())).model
    x = np.array([[10.0, 3.0]])
    value = model.values(x, [0])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).values(x, [0]), value)


@pytest.mark.parametrize(("patterns", "mean"), [(1, 0), (2, 0), (2, 5), (3, 0), (5, 3)])
def test_the_pruned_peak_is_the_largest_stress(patterns, mean):
    rng = np.random.default_rng(patterns)
    vectors = rng.normal(size=(patterns, 600, 3)) * rng.lognormal(size=(patterns, 600, 1))
    coefficients = rng.normal(mean, 1, (6000, patterns))
    coefficients[::100] = 0
    expected = np.linalg.norm(np.tensordot(coefficients, vectors, 1), axis=2).max(axis=1)
    np.testing.assert_allclose(stress.norms(vectors, coefficients, np.inf), expected, rtol=1e-12)


def test_the_peak_is_found_where_the_first_cells_tried_see_nothing():
    vectors = np.zeros((2, 500, 3))
    vectors[0, :250, 0], vectors[1, 250:, 0] = np.arange(250), np.arange(250)
    coefficients = np.tile([1.0, 0.0], (3000, 1))
    coefficients[7] = 0, 1e-12
    assert stress.norms(vectors, coefficients, np.inf)[7] == pytest.approx(249e-12, abs=0)
