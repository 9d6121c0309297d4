import subprocess
import sys

import numpy as np
import pytest

from betaform.optimize import mma, mma_dual
from betaform.optimize.mma import MMAState, mma_step
from betaform.optimize.subproblem import PENALTY, Subproblem, solve_subproblem
from support import assert_derivative
from support.programs import PROGRAMS


def steps(function, x, low, high, count, state=None, move=0.5):
    for _ in range(count):
        x, state = mma_step(state, x, *function(x), low, high, move)
    return x, state


def reciprocal(size, constraints=1, seed=0):
    """The least mean of x with each mean of w / x at most 1."""
    weights = np.random.default_rng(seed).uniform(0.5, 2, (constraints, size))

    def function(x):
        return x.mean(), np.full(size, 1 / size), (weights / x).mean(axis=1) - 1, -weights / x**2 / size

    return function, weights


def random_subproblem(generator, quadratic):
    n, m = generator.integers(1, 25), generator.integers(0, 90)
    slopes = generator.normal(size=(m + 1, n)) * 10 ** generator.uniform(-3, 0, (m + 1, n))
    slopes /= np.abs(slopes).sum(axis=1, keepdims=True)
    values = generator.normal(size=m + 1) * 0.1 - generator.uniform(0, 0.4)
    low, high = -generator.choice([0, 1e-4, 0.9], n), generator.choice([1e-6, 0.3, 0.9], n)
    if quadratic:
        root = generator.normal(size=(n, n)) * 10 ** generator.uniform(-3, 1)
        return Subproblem(values, slopes, low, high, hessian=root @ root.T + 1e-8 * np.eye(n))
    return Subproblem(values, slopes, low, high, 1.002 * np.abs(slopes) + 1e-6)


@pytest.mark.parametrize("quadratic", [False, True])
def test_subproblem_derivatives(quadratic):
    problem = random_subproblem(np.random.default_rng(1), quadratic)
    t, multipliers = (problem.low + problem.high) / 2 + 0.01, np.linspace(0, 1, len(problem.values) - 1)
    jacobian, diagonal = problem.derivatives(t, multipliers)
    assert_derivative(problem.at, t, jacobian)
    hessian = problem.hessian if quadratic else np.diag(diagonal)
    assert_derivative(
        lambda t: np.r_[1, multipliers] @ problem.derivatives(t, multipliers)[0],
        t,
        hessian,
        step=1e-4 + 0.1 * quadratic,
    )


@pytest.mark.parametrize("quadratic", [False, True])
def test_subproblem_solutions_meet_the_kkt_conditions(quadratic):
    generator = np.random.default_rng(0)
    for _ in range(60):
        problem = random_subproblem(generator, quadratic)
        t, multipliers = solve_subproblem(problem)
        g, weight = problem.at(t)[1:], 1 + multipliers.max(initial=0)
        gradient = np.r_[1, multipliers] @ problem.derivatives(t, multipliers)[0] / weight
        assert np.abs(np.clip(t - gradient, problem.low, problem.high) - t).max() < 1e-4
        assert np.abs(multipliers * np.minimum(g, 0)).max(initial=0) < 1e-6 * weight
        assert ((PENALTY - multipliers) * np.maximum(g, 0)).max(initial=0) < 1e-6 * PENALTY


@pytest.mark.parametrize("name", ["ten_bar", "tower", "cantilever"])
def test_plain_steps_reach_the_minimum(name):
    known = PROGRAMS[name]
    x, _ = steps(known.function, known.start, known.low, known.high, 40)
    value, _, g, _ = known.function(x)
    assert min(abs(value / minimum - 1) for minimum in known.minima) < 1e-4
    assert g.max() < 1e-5


@pytest.mark.parametrize("size", [50, 9001])
def test_closed_form_with_its_multiplier(size):
    function, weights = reciprocal(size)
    x, state = steps(function, np.full(size, 2.5), 0.3, 3.0, 40, move=0.2)
    root = np.sqrt(weights[0])
    np.testing.assert_allclose(x, root * root.mean(), rtol=5e-3)
    assert state.multipliers[0] == pytest.approx(root.mean() ** 2, rel=1e-3)


@pytest.mark.parametrize("constraints", [0, 1, 2, 7])
@pytest.mark.parametrize("start", [0.3, 2.9])
def test_the_dual_method_takes_the_interior_point_step(constraints, start, monkeypatch):
    size = 1500
    function, _ = reciprocal(size, constraints)
    x, state, low, high = np.full(size, start), MMAState(), np.zeros(size), np.full(size, 3.0)
    low[:9] = high[:9] = start
    move = np.linspace(0.02, 0.08, size)
    monkeypatch.setattr(mma, "MANY", size)
    for _ in range(6):
        f, df, g, dg = function(x)
        expected, plain = mma_step(state, x, f, df, g, dg, low, high, move)
        found, state = mma_dual.dual_step(state, x, df, g, dg, low, high, move)
        np.testing.assert_allclose(found, expected, atol=2e-4)
        np.testing.assert_allclose(state.spread, plain.spread)
        assert (np.abs(found - x) <= move * (high - low) + 1e-12).all()
        x = found


def test_repeated_and_flat_constraints_do_not_stop_the_dual_method():
    size = 2000
    function, _ = reciprocal(size)
    x, bounds = np.full(size, 1.3), (np.zeros(size), np.full(size, 3.0), np.full(size, 0.2))
    _, df, g, dg = function(x)
    single, _ = mma_dual.dual_step(MMAState(), x, df, g, dg, *bounds)
    many, _ = mma_dual.dual_step(
        MMAState(), x, df, np.r_[g, 2 * g, -1, 1], np.vstack([dg, 2 * dg, 0 * dg, 0 * dg]), *bounds
    )
    np.testing.assert_allclose(many, single, atol=1e-2)
    assert many.mean() == pytest.approx(single.mean(), rel=1e-4)


@pytest.mark.parametrize("size", [20, 3000])
def test_units_change_no_step(size):
    function, _ = reciprocal(size, 3)
    unit, factors = 10 ** np.linspace(-4, 6, size), np.array([1e-9, 1.0, 1e12])

    def scaled(z):
        f, df, g, dg = function(z / unit)
        return 1e-15 * f, 1e-15 * df / unit, factors * g, factors[:, None] * dg / unit

    x, _ = steps(function, np.full(size, 2.0), 0.3, 3.0, 4)
    z, _ = steps(scaled, 2 * unit, 0.3 * unit, 3 * unit, 4)
    np.testing.assert_allclose(z / unit, x, rtol=1e-5)


@pytest.mark.parametrize("size", [20, 3000])
def test_a_stored_state_goes_on_bit_for_bit(size, tmp_path):
    function, _ = reciprocal(size, 2)
    x, state = steps(function, np.full(size, 2.0), 0.3, 3.0, 4)
    np.savez(tmp_path / "state.npz", **state.to_arrays())
    unbroken, _ = steps(function, x, 0.3, 3.0, 3, state)
    with np.load(tmp_path / "state.npz") as arrays:
        resumed, _ = steps(function, x, 0.3, 3.0, 3, MMAState.from_arrays(arrays))
    np.testing.assert_array_equal(resumed, unbroken)


def test_the_number_of_threads_changes_no_bit():
    import numba

    if (threads := numba.get_num_threads()) < 2:
        pytest.skip("numba has one thread")
    function, _ = reciprocal(30_000, 3)
    together, _ = steps(function, np.full(30_000, 2.0), 0.3, 3.0, 4)
    numba.set_num_threads(1)
    try:
        alone, _ = steps(function, np.full(30_000, 2.0), 0.3, 3.0, 4)
    finally:
        numba.set_num_threads(threads)
    np.testing.assert_array_equal(alone, together)


@pytest.mark.parametrize("size", [5, 3000])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_an_undefined_gradient_is_refused(size, bad):
    x = np.ones(size)
    f, df, g, dg = reciprocal(size)[0](x)
    dg[0, 3] = bad
    with pytest.raises(ValueError, match="not finite"):
        mma_step(None, x, f, df, g, dg, 0.0, 3.0)


def test_small_problems_load_neither_numba_nor_scipy_optimize():
    script = (
        "import sys, numpy as np; from betaform.optimize.optimizers import minimize\n"
        "minimize(lambda x: (x @ x, 2 * x, 1 - x[:1], -np.eye(1, 2)), np.full(2, 3.0), -5, 5)\n"
        "print([name for name in ('numba', 'scipy.optimize') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
