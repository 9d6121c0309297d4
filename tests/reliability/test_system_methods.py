"""The fits, approximations and bounds of the papers, on linearised systems."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from betaform.app.loading import load
from betaform.reliability.bounds import BOUNDS
from betaform.reliability.events import AtLeast, Not, all_of, any_of
from betaform.reliability.form import design_points
from betaform.reliability.linear import NotApplicable, correlation
from betaform.reliability.msr import fitted_rule
from betaform.reliability.orthant import bivariate, matching_correlation, trivariate
from betaform.reliability.parallel import APPROXIMATIONS, parallel_probability
from betaform.reliability.sources import fit_sources
from betaform.reliability.system import LINEAR_METHODS, system_probability
from support import CASES, assert_derivative
from support.systems import (
    at_least,
    binomial_quadrature,
    equally_correlated,
    five_components,
    linear,
    parts,
    random_event,
    scipy_parallel,
    six_bars,
)

FIVE, EVENTS = five_components()


def close(value, tolerance):
    return pytest.approx(value, rel=tolerance, abs=0)


def fit_error(event, system, count, exact=None):
    """The error of a fit with `count` sources, in per cent."""
    fitted = fitted_rule(
        event, system.beta, fit_sources(correlation(system.alpha), count), 1e-4 if exact else 1e-3
    )[1].pf
    return 100 * (fitted / (exact or system_probability(event, system, importance=False).pf) - 1)


def progressive_failure():
    """The six-bar truss survives with no overload, or with one that the other members then bear."""
    e = parts(12)
    losses = [
        all_of(e[i], any_of(*(e[6 + j] for j in ([0, 2, 3, 5] if i in (1, 4) else [1, 4])))) for i in range(6)
    ]
    return any_of(AtLeast(2, tuple(e[:6])), *losses)


@pytest.mark.parametrize("name", EVENTS)
@pytest.mark.parametrize(
    ("method", "tolerance"), [("msr", 1e-3), ("genz", 1e-3), ("dunnett-sobel", 3e-3), ("scm", 0.03)]
)
def test_five_components(name, method, tolerance):
    event, exact = EVENTS[name]
    assert system_probability(event, FIVE, method).pf == close(exact, tolerance)


def test_the_published_bounds_and_approximations_of_the_five_components():
    series, parallel = EVENTS["series"][0], EVENTS["parallel"][0]
    assert system_probability(series, FIVE, "ditlevsen").bounds == close((2.309e-3, 4.339e-3), 2e-4)
    assert system_probability(series, FIVE, "hohenbichler").pf == close(4.51e-3, 2e-3)
    assert system_probability(parallel, FIVE, "hohenbichler").pf == close(0.160e-3, 3e-3)
    assert system_probability(series, FIVE, "first-order-bound").bounds == close(
        (ndtr(-3), 1 - ndtr(3) ** 5), 1e-9
    )


def test_the_fits_of_the_five_components():
    loadings = fit_sources(correlation(FIVE.alpha), 1).loadings[:, 0]
    np.testing.assert_allclose(loadings, [0.9224, 0.9539, 0.9504, 0.9469, 0.9435], atol=1e-4)
    for count, errors in ((1, [0.08, -0.12, 0.65]), (2, [0, 0, -0.09])):
        found = [fit_error(event, FIVE, count, exact) for event, exact in EVENTS.values()]
        np.testing.assert_allclose(found, errors, atol=0.05)


def test_the_number_of_sources_is_chosen_by_the_error_in_pf():
    chosen = {
        name: system_probability(e, FIVE, "dunnett-sobel").integration for name, (e, _) in EVENTS.items()
    }
    assert chosen["series"] == "1 fitted common source"
    assert chosen["link set"] == "2 fitted common sources"


def test_a_fit_that_fails_changes_method():
    system = linear([3, 3.01], [[1, 0], [1, 1e-4]])
    a, b = parts(2)
    found = system_probability(all_of(a, Not(b)), system, "dunnett-sobel")
    assert found.pf == close(ndtr(-3) - ndtr(-3.01), 1e-3)
    assert "no fit" in found.integration


@pytest.mark.parametrize(
    ("diagonal", "side", "rho", "error"), [(18.14, 13.91, 0.5, -0.1), (18.31, 14.28, 0.75, -0.4)]
)
def test_the_fits_of_any_two_bars(diagonal, side, rho, error):
    system = six_bars(diagonal, side, rho)
    assert [fit_error(at_least(2, 6), system, n) for n in (1, 2)] == pytest.approx([error, 0], abs=0.01)


@pytest.mark.parametrize(
    ("diagonal", "side", "rho", "pf", "errors"),
    [(19.94, 14.44, 0, 0.9997e-3, [-1.0, -0.9]), (19.68, 14.16, 0.75, 0.9985e-3, [4.2, 0.2])],
)
def test_the_fits_of_progressive_failure(diagonal, side, rho, pf, errors):
    event, system = progressive_failure(), six_bars(diagonal, side, rho, redistributed=True)
    assert system_probability(event, system, importance=False).pf == close(pf, 2e-3)
    assert [fit_error(event, system, n) for n in (1, 2)] == pytest.approx(errors, abs=0.2)


def test_the_engine_has_a_large_residual_and_a_small_error():
    design = load(CASES / "engine.toml").model.at(np.array([82.1434, 35.8394, 30.3639, 9.3194, 5.3621]))
    points = design_points(design.margins, range(9))
    system = linear([point.beta for point in points], [point.alpha for point in points])
    assert system_probability(at_least(1, 9), system).pf == close(6.5484e-3, 2e-4)
    assert fit_sources(correlation(system.alpha), 1).residual > 0.9
    assert abs(fit_error(at_least(1, 9), system, 1)) < 0.1


@pytest.mark.parametrize(
    ("a", "b", "rho"),
    [(3, 3, 0.9), (9, 8, 0.3), (4, 5, -0.8), (-2, 1, -0.999), (3, 3.001, 0.999999), (-3, -4, 0.5)],
)
def test_the_bivariate_tail_keeps_its_digits(a, b, rho):
    def integrand(z):
        return mpmath.npdf(z) * mpmath.ncdf((rho * z - b) / mpmath.sqrt(1 - rho**2))

    cuts = sorted({a, max(a, b / rho), *(a + np.geomspace(1e-3, 15, 25))})
    exact = float(mpmath.quad(integrand, cuts, method="gauss-legendre", maxdegree=3))
    assert bivariate(a, b, rho) == close(exact, 1e-6)
    if abs(rho) < 0.95:
        assert matching_correlation(np.array([a]), np.array([b]), np.array([exact])) == pytest.approx(
            rho, abs=1e-4
        )


@pytest.mark.parametrize(("beta", "rho"), [(0, 0.5), (3, 0.9), (8, 0.3)])
def test_the_trivariate_tail(beta, rho):
    found = trivariate(np.full((3, 1), float(beta)), np.full((3, 1), rho))
    assert found[0] == close(binomial_quadrature(3, 3, rho, beta), 1e-5)


@settings(max_examples=16)
@given(st.integers(0, 10_000), st.sampled_from([0, 2, 7]))
def test_bounds_enclose_the_value(seed, beta):
    rng = np.random.default_rng(seed)
    event = random_event(rng, 5, 2, negations=seed % 2)
    system = linear(rng.normal(beta, 0.5, 5), rng.normal(rng.choice([0, 2]), 1, (5, rng.integers(1, 7))))
    exact = system_probability(event, system, importance=False).pf
    found = {method: system_probability(event, system, method).bounds for method in BOUNDS}
    for method, (low, high) in found.items():
        assert low * 0.997 <= exact <= high * 1.003, method
    assert (
        found["lp-bounds"][1] <= found["first-order-bound"][1] * 1.001 or correlation(system.alpha).min() >= 0
    )
    assert found["ditlevsen"][1] <= found["cut-set-sum"][1] * 1.003


def test_the_linear_program_resolves_a_far_tail():
    system = equally_correlated(6, 0.8, 8)
    low, high = system_probability(at_least(1, 6), system, "lp-bounds").bounds
    wider = system_probability(at_least(1, 6), system, "ditlevsen").bounds
    assert wider[0] * 0.9999 <= low <= binomial_quadrature(1, 6, 0.8, 8) <= high <= wider[1] * 1.0001


@pytest.mark.parametrize("method", LINEAR_METHODS)
@pytest.mark.parametrize("shape", ["series", "parallel", "nested", "vote"])
def test_every_method_has_its_gradient(method, shape):
    a, b, c, d = parts(4)
    event = {"series": at_least(1, 4), "parallel": at_least(4, 4), "vote": at_least(2, 4)}.get(
        shape, any_of(all_of(a, Not(b)), all_of(c, d))
    )
    system = linear([2.0, 2.2, 1.9, 2.45], np.column_stack([[1, 0.8, 1.2, 0.9], np.eye(4)]))
    claimed = system_probability(event, system, method).gradient
    # Compounding's sensitivities approximate those of the true probability, not of its own value.
    source, rtol = ("msr", 0.15) if method.startswith("scm") else (method, 2e-3)
    assert_derivative(
        lambda beta: system_probability(event, replace(system, beta=beta), source, importance=False).pf,
        system.beta,
        claimed,
        rtol=rtol,
        step=1e-4,
    )


@pytest.mark.parametrize("method", APPROXIMATIONS)
def test_approximations_are_exact_for_independent_components(method):
    system, fail = linear([1, 2, 7], np.eye(3)), ndtr([-1, -2, -7])
    assert system_probability(at_least(3, 3), system, method).pf == close(fail.prod(), 1e-6)
    far = replace(system, beta=system.beta + 8)
    assert system_probability(at_least(1, 3), far, method).pf == close(ndtr(-far.beta).sum(), 1e-6)


def test_modified_compounding_drops_the_likelier_of_a_close_pair():
    system = equally_correlated(2, 0.91, 3)
    modified, plain = (
        system_probability(at_least(2, 2), system, name).pf for name in ("scm-modified", "scm")
    )
    assert modified / plain == pytest.approx(2.1, abs=0.05)


@pytest.mark.parametrize(("method", "tolerance"), [("genz", 0.005), ("scm", 0.05), ("pcm", 0.05)])
def test_one_parallel_system(method, tolerance):
    rng = np.random.default_rng(5)
    system = linear([2, *rng.normal(0, 0.5, 7), -np.inf], rng.normal(0.5, 1, (9, 12)))
    pf, gradient = parallel_probability(system.beta, system.alpha, method)
    assert pf == close(scipy_parallel(system.beta[:8], system.alpha[:8], 1e-3 * pf), tolerance)
    exact = system_probability(at_least(9, 9), system).gradient
    np.testing.assert_allclose(gradient, exact, atol=3 * tolerance * np.abs(exact).max())


@pytest.mark.parametrize(
    ("method", "k", "words"),
    [
        ("lp-bounds", 1, r"2\^40 unknowns"),
        ("ditlevsen", 2, "780 cut sets"),
        ("cut-set-sum", 7, "cut sets or more"),
        ("genz", 7, "18,643,560 integrals"),
        ("pcm", 7, "18,643,560 parallel systems"),
    ],
)
def test_a_method_past_its_limit_says_so(method, k, words):
    with pytest.raises(NotApplicable, match=words):
        system_probability(at_least(k, 40), equally_correlated(40, 0.5, 3), method)
