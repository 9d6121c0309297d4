import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.hermite_e import hermegauss
from scipy import special, stats

from betaform.reliability.differences import jacobian
from betaform.reliability.distributions import DISTRIBUTIONS, marginal
from betaform.reliability.variables import RandomVector
from support import assert_derivative

NODES, WEIGHTS = hermegauss(120)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
FROZEN = {
    "normal": stats.norm,
    "lognormal": stats.lognorm,
    "gumbel": stats.gumbel_r,
    "weibull": stats.weibull_min,
    "frechet": stats.invweibull,
    "exponential": stats.expon,
    "gamma": stats.gamma,
    "beta": stats.beta,
    "uniform": stats.uniform,
}


def law(dist, mean=10.0, std=2.0):
    return marginal(dist, mean=mean, std=std, **({"low": 0, "high": 2.5 * mean} if dist == "beta" else {}))


@given(st.sampled_from(DISTRIBUTIONS), st.floats(-9, 9), st.floats(-4, -0.3))
def test_every_law_has_the_moments_it_was_given(dist, log_mean, log_cov):
    mean, cov = 10**log_mean, 10**log_cov
    x = law(dist, mean, cov * mean).to_x(NODES) / mean
    assert WEIGHTS @ x == pytest.approx(1, rel=1e-7)
    assert np.sqrt(WEIGHTS @ (x - 1) ** 2) == pytest.approx(cov, rel=1e-5)


@pytest.mark.parametrize("dist", DISTRIBUTIONS)
def test_quantiles_equal_scipys_in_both_far_tails(dist):
    own = law(dist)
    frozen = FROZEN[dist](*own.shape, loc=own.location, scale=own.scale)
    u = np.array([-12, -8.5, -3, 0.2, 3, 8.5, 12.0])
    expected = np.where(u < 0, frozen.ppf(special.ndtr(u)), frozen.isf(special.ndtr(-u)))
    np.testing.assert_allclose(own.to_x(u), expected, rtol=1e-9)
    np.testing.assert_allclose(RandomVector({"x": frozen}).to_x(u[:, None])[:, 0], expected, rtol=1e-12)


@pytest.mark.parametrize("dist", ["normal", "lognormal", "gumbel", "weibull", "frechet"])
def test_the_map_is_inverted_where_probabilities_underflow(dist):
    variables, u = RandomVector({"x": law(dist)}), np.array([[-45.0], [-9], [0.3], [9], [45]])
    np.testing.assert_allclose(variables.to_u(variables.to_x(u)), u, rtol=1e-9)


def mixed(shift=(0.0, 0.0), slopes=None):
    """Every law, all correlated, with means and deviations that follow two design variables."""
    laws = {
        d: marginal(d, mean=10 + shift[0], std=2 + i * shift[1]) for i, d in enumerate(FROZEN) if d != "beta"
    }
    laws["beta"] = marginal("beta", mean=10, std=2, low=shift[0], high=25 + shift[1])
    laws["ends"] = marginal("uniform", low=shift[0], high=25 + shift[1])
    return RandomVector(laws, 0.3 + 0.7 * np.eye(10), slopes)


def test_nataf_meets_pearsons_correlations():
    variables = mixed()
    u = stats.norm.ppf(stats.qmc.Sobol(10, seed=1).random(2**16))
    np.testing.assert_allclose(np.corrcoef(variables.to_x(u).T), variables.correlation, atol=4e-3)
    np.testing.assert_allclose(variables.to_u(variables.to_x(u[:50])), u[:50], atol=1e-7)


def test_nataf_equals_the_closed_form_for_lognormal_variables():
    variables = RandomVector({"a": law("lognormal", 1, 1), "b": law("lognormal", 5, 2)}, [[1, 0.6], [0.6, 1]])
    lower = variables.to_z(np.eye(2)).T
    expected = np.log(1 + 0.6 * 0.4) / np.sqrt(np.log(2) * np.log(1.16))
    assert (lower @ lower.T)[0, 1] == pytest.approx(expected, rel=1e-8)


def test_derivatives_in_u_and_in_the_design():
    rng = np.random.default_rng(0)
    u, weights = rng.normal(size=(1, 10)), rng.normal(size=(1, 10))
    moments = [i for i, d in enumerate(FROZEN) if d != "beta"]
    slopes = {name: np.zeros((10, 2)) for name in ("mean", "std", "low", "high")}
    slopes["mean"][:8, 0], slopes["std"][:8, 1], slopes["low"][8:, 0], slopes["high"][8:, 1] = (
        1,
        moments,
        1,
        1,
    )
    d = np.array([0.5, 0.1])
    variables = mixed(d, slopes)
    assert_derivative(
        lambda v: variables.to_x(v[None])[0] @ weights[0], u[0], variables.pullback(u, weights)[0]
    )
    claimed = variables.design_pullback(u, weights)[0]
    assert_derivative(lambda d: mixed(d).to_x(u)[0] @ weights[0], d, claimed, step=1e-4)
    assert_derivative(lambda d: mixed(d).means, d, variables.mean_slopes)
    assert_derivative(lambda d: mixed(d).stds, d, variables.std_slopes)


def test_impossible_correlations_are_named():
    wide = law("lognormal", 1, 1)
    with pytest.raises(ValueError, match=r"a and b .* lowest reachable correlation is -0\.5$"):
        RandomVector({"a": wide, "b": wide}, [[1, -0.7], [-0.7, 1]])
    matrix = np.eye(4)
    matrix[:3, :3] = 1.9 * np.eye(3) - 0.9
    with pytest.raises(ValueError, match="between a, b, c are impossible"):
        RandomVector(dict.fromkeys("abcd", law("normal")), matrix)


def test_full_correlation_makes_variables_equal():
    x = RandomVector(dict.fromkeys("ab", law("gumbel")), np.ones((2, 2))).to_x(np.array([[1.0, -2], [3, 1]]))
    np.testing.assert_allclose(x[:, 0], x[:, 1])


@pytest.mark.parametrize(
    ("dist", "arguments", "cause"),
    [
        ("normal", {"mean": 1, "std": -1}, "negative"),
        ("lognormal", {"mean": -1, "std": 1}, "positive mean"),
        ("normal", {"mean": 1}, "needs a mean and a std"),
        ("normal", {"mean": 1, "std": 1, "low": 0}, "no low or high"),
        ("uniform", {"low": 2, "high": 1}, "must be below"),
        ("beta", {"mean": 0.5, "std": 0.6}, "std below 0.5"),
        ("cauchy", {"mean": 0, "std": 1}, "unknown distribution"),
    ],
)
def test_bad_parameters_name_their_cause(dist, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        marginal(dist, **arguments)


def smooth(x):
    return np.column_stack([x[:, 0] * x[:, 1] ** 3, np.sin(x[:, 0] / 2e11)])


POINT, SCALES = np.array([[2e11, 3e-7]]), np.array([1e10, 2e-8])
EXACT = np.array([[[27e-21, 6e11 * 9e-14], [np.cos(1) / 2e11, 0]]])


def test_differences_suit_any_scales_in_one_batch():
    batches = []
    slopes = jacobian(lambda x: batches.append(x) or smooth(x), POINT, SCALES)[1]
    np.testing.assert_allclose(slopes, EXACT, rtol=1e-8)
    assert len(batches) == 1


@pytest.mark.parametrize("options", [{}, {"central": False, "precision": 1e-6}])
def test_differences_lengthen_their_steps_for_printed_outputs(options):
    printed = np.vectorize(lambda value: float(f"{value:.5e}"))
    slopes = jacobian(lambda x: printed(smooth(x)), POINT, SCALES, **options)[1]
    np.testing.assert_allclose(slopes, EXACT, rtol=0.02)


def test_differences_keep_to_the_side_that_exists():
    def one_sided(x):
        return np.where(x >= 1, x**2, np.nan)

    assert jacobian(one_sided, np.ones((1, 1)), np.ones(1))[1].item() == pytest.approx(2, rel=1e-4)
    seen = []
    jacobian(lambda x: seen.append(x) or x**2, np.ones((1, 1)), np.ones(1), high=1.0)
    assert np.concatenate(seen).max() == 1
