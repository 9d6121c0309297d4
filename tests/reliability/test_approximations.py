import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

from betaform.app import analyze
from betaform.reliability.estimate import Settings
from betaform.reliability.form import beta_gradients, design_points, inverse_points
from betaform.reliability.methods import METHODS, estimate
from support import assert_derivative
from support.limit_states import PROBLEMS, REFERENCES, margins_of, standard, total


def by(method, document, **settings):
    return estimate(*margins_of(document), method, Settings(**settings))


@pytest.mark.parametrize("name", [name for name, known in REFERENCES.items() if "form_beta" in known])
def test_form_matches_the_reference(name):
    found = analyze(PROBLEMS / f"{name}.toml", method="form").events["g1"]
    assert found.beta == pytest.approx(REFERENCES[name]["form_beta"], rel=1e-4)


@pytest.mark.parametrize(
    ("g", "beta"),
    [
        ("3 - x1 * x2", np.sqrt(6)),  # flat at the origin
        ("8 - x1**2 - x2", np.sqrt(7.75)),  # a saddle straight ahead
        ("8 - (x1 - x2)**2 / 2 - (x1 + x2) / sqrt(2)", np.sqrt(7.75)),
        ("min(1, 5 - x1) + 0 * x2", 5),  # a plateau
        ("(x1 - 3) * (x1 - 5) + 0 * x2", 3),  # a far side
        ("atan(3 - x1) + 0 * x2", 3),  # Newton's step overshoots
        ("sqrt(3.2 - x1) - sqrt(0.2) + 0 * x2", 3),  # and lands on NaN
        ("exp(4 * (3 - x1)) - 1 + 0 * x2", 3),
        ("500 - x1 + 0 * x2", 500),
        ("-2 - x1 + 0.1 * x2**2", -2),
        ("3 - x1 + 40 * (x2 - 0.01)**2", 3.0000166),  # the plain iteration diverges
    ],
)
def test_form_on_awkward_surfaces(g, beta):
    point = design_points(margins_of(standard(2, g))[0], [0])[0]
    assert point.converged
    assert point.beta == pytest.approx(beta, rel=1e-5)


@pytest.mark.parametrize(
    ("g", "cause"),
    [("1 + (x1 - 1)**2 + x2**2", "never saw g change sign"), ("sqrt(-1 - x1**2) + x2", "undefined")],
)
def test_form_says_when_it_fails(g, cause):
    found = by("form", standard(2, g))
    assert not found.converged
    assert np.isnan(found.pf)
    assert cause in found.warnings[0]


def test_a_limit_state_out_of_reach_has_no_finite_beta():
    found = estimate(*margins_of(PROBLEMS / "cannot_fail.toml", "g1"), "form")
    assert (found.pf, found.converged) == (0, True)
    assert "g1 never fails: it is out of reach" in found.reason


def test_a_warm_start_on_the_far_side_keeps_the_sign():
    margins = margins_of(standard(1, "(x1 - 3) * (x1 - 5)"))[0]
    assert design_points(margins, [0], np.array([[5.2]]))[0].beta == pytest.approx(3)


@pytest.mark.parametrize(
    "g", ["0.3 * x1**2 * x2 - x2 + 0.8 * x1 + 1", "4 - x2 + 2 * (x1 - 0.5)**2", "8 - x1**2 - x2"]
)
@pytest.mark.parametrize("beta", [3.0, -1.5])
def test_inverse_form_ends_at_an_extreme_of_the_circle(g, beta):
    margins = margins_of(standard(2, g))[0]
    point = inverse_points(margins, [0], [beta])[0]
    angles = np.arctan2(*point.u[::-1]) + np.linspace(-0.3, 0.3, 601)
    around = np.sign(beta) * margins.values(
        abs(beta) * np.column_stack([np.cos(angles), np.sin(angles)]), [0]
    )
    assert point.converged
    assert np.sign(beta) * point.value == pytest.approx(around.min(), abs=1e-7)


def beam(strength=300.0, unit=1.0, spread=40.0, size=2.0):
    return {
        "design": {"a": {"low": 1, "high": 9, "start": size}, "m": {"low": 1, "high": 9, "start": 3}},
        "random": {
            "R": {"dist": "lognormal", "mean": strength * unit, "std": 30 * unit},
            "S": {"dist": "gumbel", "mean": 200 * unit, "std": spread * unit},
            "w": {"dist": "weibull", "mean": "m", "cov": 0.1},
        },
        "correlation": [{"between": ["R", "S"], "rho": 0.3}],
        "limit_states": {"g": "a**2 * R * w**2 / 18 - S"},
    }


@given(st.floats(-12, 12), st.sampled_from(["fosm", "form", "sorm", "saddlepoint"]))
def test_units_change_no_beta(power, method):
    assert by(method, beam(unit=10**power)).beta == pytest.approx(by(method, beam()).beta, rel=1e-5)


@pytest.mark.parametrize("method", ["fosm", "form"])
def test_sensitivities_to_the_design(method):
    claimed = by(method, beam(), sensitivity=True).sensitivity
    d = np.array([2.0, 3.0])
    assert_derivative(lambda d: estimate(*margins_of(beam(), design=d), method).pf, d, claimed, 1e-3, 1e-4)


def test_beta_gradients_and_sensitivities_to_distribution_parameters():
    margins = margins_of(beam())[0]
    claimed = beta_gradients(margins, design_points(margins, [0]))[0, :1]
    assert_derivative(lambda d: by("form", beam(size=d[0])).beta, [2.0], claimed, 1e-4, 1e-3)
    rates = by("form", beam()).details["beta_sensitivities"]
    claimed = [rates["R"]["mean"], rates["S"]["std"]]
    assert_derivative(
        lambda p: by("form", beam(strength=p[0], spread=p[1])).beta, [300, 40], claimed, 1e-4, 1e-3
    )


def test_partial_factors_of_a_resistance_and_a_load():
    found = analyze(PROBLEMS / "r_minus_s.toml", method="form").events["g1"]
    assert found.design_point == pytest.approx({"R": 3, "S": 3})
    assert found.alpha == pytest.approx({"R": -(0.5**0.5), "S": 0.5**0.5})
    assert found.details["partial_factors"] == pytest.approx({"R": 4 / 3, "S": 3 / 2})


def test_fosm_is_the_mean_over_the_linearized_deviation():
    expected = (6 * 120 - 5 * 90) / np.sqrt(10 * 12**2 + 25 * (10**2 + 8**2))
    assert analyze(PROBLEMS / "rp8.toml", method="fosm").events["g1"].beta == pytest.approx(expected)
    assert not by("fosm", standard(2, "3 - x1 * x2")).converged


def test_the_three_second_order_formulas_on_a_parabola():
    found = estimate(*margins_of(PROBLEMS / "rp22.toml", "g1"), "sorm")
    psi = stats.norm.pdf(2.5) / ndtr(-2.5)
    assert found.details["curvatures"] == pytest.approx([0.4])
    assert found.details["breitung"] == pytest.approx(ndtr(-2.5) / np.sqrt(1 + 2.5 * 0.4))
    assert found.details["hohenbichler"] == pytest.approx(ndtr(-2.5) / np.sqrt(1 + psi * 0.4))
    assert found.pf == found.details["tvedt"] == pytest.approx(REFERENCES["rp22"]["pf"], rel=5e-3)
    mirrored = by("sorm", standard(2, "-(2.5 - x1 + 0.2 * x2**2)"))
    assert mirrored.pf == pytest.approx(1 - found.pf)


def test_sorm_equals_form_on_a_plane_of_mixed_scales():
    found = analyze(PROBLEMS / "mixed_scales.toml", method="sorm").events["g1"]
    assert found.pf == pytest.approx(REFERENCES["mixed_scales"]["pf"], rel=1e-4)


@pytest.mark.parametrize(
    ("law", "g", "pf"),
    [
        ({"dist": "exponential", "mean": 1, "std": 1}, f"25 - {total(1, 10)}", stats.gamma.sf(25, 10)),
        ({"dist": "gamma", "mean": 4, "std": 2}, f"{total(1, 10)} - 22", stats.gamma.cdf(22, 40)),
        ({"dist": "gamma", "mean": 4, "std": 2}, f"40 - {total(1, 10)}", stats.gamma.sf(40, 40)),
        ({"dist": "uniform", "low": 0, "high": 1}, f"8 - {total(1, 10)}", stats.irwinhall.sf(8, 10)),
        ({"dist": "gumbel", "mean": 0, "std": 1}, "5 - x1", stats.gumbel_r.sf(5 * 1.28255 + 0.57722)),
    ],
)
def test_the_saddlepoint_is_right_on_sums_where_form_is_not(law, g, pf):
    document = {"random": {f"x{i + 1}": law for i in range(10)}, "limit_states": {"g": g}}
    assert by("saddlepoint", document).pf == pytest.approx(pf, rel=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_limit_states_that_no_variable_moves(method):
    assert by(method, {"limit_states": {"g": "-1"}}).pf == 1
    assert by(method, standard(1, "2"), max_calls=20_000).pf == 0


@pytest.mark.parametrize("method", ["fosm", "form", "sorm", "msr"])
def test_approximations_say_how_much_probability_is_undefined(method):
    found = by(method, standard(2, "3 - x1 + 0.001 * sqrt(x2 + 2.5)"))
    assert found.undefined == pytest.approx(ndtr(-2.5), rel=0.2)
    assert "NaN" in found.warnings[0]
