import numpy as np
import pytest

from betaform.optimize.optimizers import OPTIMIZERS, minimize
from support.programs import PROGRAMS, differentiated, girder


def assert_known(found, known, rel=3e-6):
    assert found.converged
    assert found.feasible
    assert min(abs(found.value / minimum - 1) for minimum in known.minima) < rel


def solve(known, start=None, **options):
    return minimize(known.function, known.start if start is None else start, known.low, known.high, **options)


@pytest.mark.parametrize("name", PROGRAMS)
def test_mma_finds_each_known_minimum(name):
    assert_known(solve(PROGRAMS[name]), PROGRAMS[name])


@pytest.mark.parametrize("name", ["ten_bar", "tower", "wide_bounds", "spring", "heat_exchangers"])
def test_mma_from_either_corner(name):
    known = PROGRAMS[name]
    for start in (known.low, known.high):
        assert_known(solve(known, start), known)


@pytest.mark.parametrize("optimizer", ["slsqp", "interior-point"])
@pytest.mark.parametrize("name", ["tower", "rosen_suzuki", "spring"])
def test_scipy_optimizers_agree(name, optimizer):
    known = PROGRAMS[name]
    found = solve(known, optimizer=optimizer)
    assert_known(found, known)
    np.testing.assert_allclose(found.x, solve(known).x, rtol=2e-2, atol=1e-3)


@pytest.mark.parametrize("optimizer", OPTIMIZERS[:3])
def test_multipliers_are_those_of_rosen_and_suzuki(optimizer):
    np.testing.assert_allclose(
        solve(PROGRAMS["rosen_suzuki"], optimizer=optimizer).multipliers, [1, 0, 2], atol=1e-3
    )


def test_the_trusses_take_few_calls():
    assert solve(PROGRAMS["ten_bar"]).calls <= 30
    assert solve(PROGRAMS["tower"]).calls <= 20


def test_hundreds_of_constraints():
    known = girder(10)
    found = solve(known)
    assert len(found.constraints) > 250
    assert found.converged
    assert found.constraints.max() < 1e-5
    assert found.value == pytest.approx(solve(known, optimizer="slsqp").value, rel=1e-6)


def test_the_globally_convergent_method_at_many_variables():
    weights = np.random.default_rng(0).uniform(0.01, 1, 5000) ** 3

    def function(x):
        return (
            x.mean(),
            np.full(len(x), 1 / len(x)),
            np.array([(weights / x).mean() - 1]),
            -weights / x**2 / len(x),
        )

    found = minimize(function, np.full(5000, 1e-4), 1e-4, 5.0)
    assert found.converged
    assert found.value == pytest.approx(np.sqrt(weights).mean() ** 2, rel=1e-4)


@pytest.mark.parametrize("optimizer", ["mma", "slsqp"])
def test_units_do_not_matter(optimizer):
    known = PROGRAMS["tower"]
    unit = 10 ** np.linspace(-6, 6, 8)

    def function(z):
        f, df, g, dg = known.function(z / unit)
        factors = 10 ** np.linspace(-10, 10, len(g))
        return 1e-12 * f, 1e-12 * df / unit, factors * g, factors[:, None] * dg / unit

    found = minimize(function, known.start * unit, known.low * unit, known.high * unit, optimizer=optimizer)
    assert found.converged
    assert found.value == pytest.approx(545.1627e-12, rel=1e-6)


def test_the_population_leaves_a_local_minimum():
    function = differentiated(lambda x: [x @ x - 3 * np.cos(4 * x).sum() + 7, x[0] - 4])
    start = np.array([3.0, -3.0])
    assert minimize(function, start, start - 0.5, start + 0.5).value > 10
    found = minimize(function, start, -5, 5, optimizer="population")
    assert found.converged
    assert found.value == pytest.approx(1)
    assert minimize(function, start, -5, 5, optimizer="population").calls == found.calls


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_without_a_feasible_point_the_closest_is_returned(optimizer):
    function = differentiated(lambda x: [x.sum(), 10 / x[0] - 1, (x[1] - 2) ** 2 + 1])
    found = minimize(function, np.array([2.0, 3.5]), 1, 4, optimizer=optimizer)
    assert not found.feasible
    assert found.converged
    np.testing.assert_allclose(found.x, [4, 2], atol=0.02)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_it_steps_back_from_where_the_function_is_undefined(optimizer):
    def function(x):
        room = x[0] - 1 if x[0] > 1 else np.nan
        return x[0] - 0.1 * np.log(room), np.array([1 - 0.1 / room]), np.zeros(0), np.zeros((0, 1))

    found = minimize(function, np.array([9.0]), -10, 10, optimizer=optimizer)
    assert found.converged
    assert found.x[0] == pytest.approx(1.1, rel=1e-4)
    with pytest.raises(ValueError, match="not finite at the start"):
        minimize(function, np.array([0.0]), -10, 10, optimizer=optimizer)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_held_variables_stay(optimizer):
    function = differentiated(lambda x: [x @ x, 3 - x.sum()])
    found = minimize(
        function, np.array([2.0, 4.0]), np.array([2.0, -5]), np.array([2.0, 5]), optimizer=optimizer
    )
    np.testing.assert_allclose(found.x, [2, 1], rtol=1e-5)
    assert not minimize(function, np.ones(2), 1, 1, optimizer=optimizer).feasible


@pytest.mark.parametrize("optimizer", OPTIMIZERS[:3])
def test_running_out_of_iterations_is_not_convergence(optimizer):
    seen = []
    found = solve(
        PROGRAMS["ten_bar"], optimizer=optimizer, max_iterations=3, callback=lambda *step: seen.append(step)
    )
    assert not found.converged
    assert found.iterations == len(seen) == 3


def test_a_wrong_gradient_is_not_convergence():
    found = minimize(lambda x: (x @ x, -2 * x, np.zeros(0), np.zeros((0, 2))), np.ones(2), -5, 5)
    assert not found.converged
