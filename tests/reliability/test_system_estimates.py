"""The system methods on true limit states: joint design points, and sensitivities to the design."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from betaform.app.loading import load
from betaform.reliability.estimate import Settings
from betaform.reliability.joint import joint_point
from betaform.reliability.series_parallel import equivalent_element, equivalent_gradient
from betaform.reliability.system import SYSTEM_METHODS
from support import assert_derivative

STANDARD = {"dist": "normal", "mean": 0, "std": 1}
CURVED = {"g1": "d1 - u1 + 0.25 * u2**2", "g2": "d2 - u2", "g3": "d2 - u3 + 0.25 * u1**2", "g4": "d1 - u1"}
CUT_SETS = "any(all(g1, g2), all(g3, g4))"
SKEWED = {
    "u1": {"dist": "gumbel", "mean": 1, "cov": 0.25},
    "u2": {"dist": "lognormal", "mean": "d2", "cov": 0.15},
    "u3": {"dist": "weibull", "mean": 1, "std": "0.1 * d1"},
}
TURNING = {"g1": "d1 * u2 - u1**2", "g2": "u3 * d2 + d1 - 1.7 * u1", "g3": "u2 * u3 - u1 / d1 - 0.4"}


def problem(limit_states, event, random=None):
    return load(
        {
            "design": {name: {"low": 0.1, "high": 10} for name in ("d1", "d2")},
            "random": random or dict.fromkeys(("u1", "u2", "u3"), STANDARD),
            "limit_states": limit_states,
            "events": {"system": event},
        }
    )


def margins_at(loaded, design):
    return loaded.model.at(np.array(design, float)).margins


def estimate(loaded, design, method, sensitivity=False):
    chosen = Settings(sensitivity=sensitivity)
    return SYSTEM_METHODS[method](margins_at(loaded, design), loaded.events["system"], chosen, None)


def test_the_joint_points_of_two_curved_parallel_systems():
    margins = margins_at(problem(CURVED, CUT_SETS), [1.5, 1.5])
    first, second = joint_point(margins, [0, 1]), joint_point(margins, [2, 3])
    np.testing.assert_allclose([first.u, second.u], [[2.0625, 1.5, 0], [1.5, 0, 2.0625]], atol=1e-6)
    np.testing.assert_allclose(first.beta, [0.75, 1.5], atol=1e-6)
    assert first.alpha[0] @ first.alpha[1] == pytest.approx(-0.6)
    a, b = equivalent_element(first), equivalent_element(second)
    assert (a.beta, b.beta, a.alpha @ b.alpha) == pytest.approx((3.2004, 3.2004, 0.4633), abs=3e-4)


def test_the_three_models_of_the_curved_system():
    loaded = problem(CURVED, CUT_SETS)
    joint = estimate(loaded, [1.5, 1.5], "joint-point")
    assert joint.pf == pytest.approx(1.3706e-3, rel=5e-4)
    assert joint.details["equivalent_elements_pf"] == pytest.approx(1.3466e-3, rel=5e-4)
    assert [one["pf"] for one in joint.details["parallel_systems"]] == pytest.approx([6.862e-4] * 2, rel=5e-4)
    assert estimate(loaded, [1.5, 1.5], "msr").pf == pytest.approx(8.6282e-3, rel=5e-4)
    assert estimate(loaded, [2.08179, 1.01232], "joint-point").pf == pytest.approx(1e-3, rel=5e-4)


@pytest.mark.parametrize("method", ["msr", "genz", "joint-point"])
@pytest.mark.parametrize(
    ("limit_states", "event", "random", "design"),
    [
        (CURVED, CUT_SETS, None, [1.7, 1.3]),
        (TURNING, "any(g1, g2, g3)", SKEWED, [1.8, 1.6]),
        (TURNING, "atleast(2, g1, g2, g3)", SKEWED, [1.8, 1.6]),
        (TURNING, "all(g1, not(g2), g3)", SKEWED, [1.8, 1.6]),
    ],
)
def test_sensitivities_are_true_derivatives(method, limit_states, event, random, design):
    loaded = problem(limit_states, event, random)
    found = estimate(loaded, design, method, sensitivity=True)
    assert found.converged
    assert_derivative(
        lambda d: estimate(loaded, d, method).pf, design, found.sensitivity, rtol=0.01, step=3e-3
    )


def test_a_design_variable_that_only_turns_a_plane():
    loaded = problem({"g1": "2 - u1", "g2": "2 - cos(d1) * u1 - sin(d1) * u2 + 0 * d2"}, "all(g1, g2)")
    found = estimate(loaded, [0.8, 1], "msr", sensitivity=True).sensitivity
    assert_derivative(lambda d: estimate(loaded, d, "msr").pf, [0.8, 1], found)


def test_the_sensitivity_of_an_equivalent_element():
    loaded, design = problem(TURNING, "all(g1, g2)", SKEWED), [1.8, 1.6]
    margins = margins_at(loaded, design)
    claimed = equivalent_gradient(margins, joint_point(margins, [0, 1]))
    assert_derivative(
        lambda d: equivalent_element(joint_point(margins_at(loaded, d), [0, 1])).beta,
        design,
        claimed,
        2e-3,
        1e-3,
    )


@pytest.mark.parametrize("method", SYSTEM_METHODS)
def test_every_method_gives_a_sensitivity_near_its_derivative(method):
    loaded, design = problem(TURNING, "any(g1, g2, g3)", SKEWED), [1.8, 1.6]
    found = estimate(loaded, design, method, sensitivity=True)
    assert found.method == method
    assert_derivative(
        lambda d: estimate(loaded, d, method).pf, design, found.sensitivity, rtol=0.15, step=1e-3
    )


@settings(max_examples=8)
@given(st.integers(-9, 9), st.integers(-9, 9), st.sampled_from(["msr", "joint-point"]))
def test_units_change_no_beta(force, margin, method):
    def beta(unit, scale):
        random = SKEWED | {"u1": {"dist": "gumbel", "mean": unit, "cov": 0.25}}
        states = {name: text.replace("u1", f"(u1 / {unit})") for name, text in TURNING.items()}
        states["g2"] = f"{scale} * ({states['g2']})"
        return estimate(problem(states, "atleast(2, g1, g2, g3)", random), [1.8, 1.6], method).beta

    assert beta(10.0**force, 10.0**margin) == pytest.approx(beta(1, 1), abs=5e-4)


@pytest.mark.parametrize(("design", "significant"), [([2, 9], "all(g1, g2)"), ([9, 2], "all(g2, g3)")])
def test_the_significant_parallel_systems_follow_the_design(design, significant):
    loaded = problem({"g1": "d1 - u1", "g2": "1 - u2", "g3": "d2 - u3"}, "any(all(g1, g2), all(g2, g3))")
    found = estimate(loaded, design, "joint-point")
    assert [system["event"] for system in found.details["parallel_systems"]] == [significant]
    assert found.pf == pytest.approx(0.02275 * 0.158655, rel=1e-3)


def test_a_joint_point_whose_first_planes_never_meet():
    loaded = problem({"g1": "2 - u1 - 0.5 * u2**2", "g2": "2 + u1 - 0.5 * u2**2"}, "all(g1, g2)")
    point = joint_point(margins_at(loaded, [1, 1]), [0, 1])
    assert point.converged
    np.testing.assert_allclose(np.abs(point.u), [0, 2, 0], atol=1e-5)


def test_elements_that_never_fail_together():
    loaded = problem({"g1": "2 - u1", "g2": "2 + u1 + 0.1 * u2**2", "g3": "3 - u3"}, "any(all(g1, g2), g3)")
    found = estimate(loaded, [1, 1], "joint-point")
    assert found.pf == pytest.approx(1.3499e-3, rel=1e-4)
    assert "all(g1, g2) counts as impossible" in found.warnings[0]


@pytest.mark.parametrize("method", ["msr", "joint-point"])
def test_no_design_point_gives_no_number(method):
    found = estimate(problem({"g1": "2 - u1", "g2": "sqrt(-1 - u2**2)"}, "all(g1, g2)"), [1, 1], method)
    assert not found.converged
    assert np.isnan(found.pf)
    assert "g2" in found.warnings[0]


def test_a_crude_approximation_says_how_far_off_it_is():
    states = {f"g{i}": f"3 - 0.95 * u0 - 0.31 * u{i}" for i in range(1, 6)}
    loaded = problem(states, f"any({', '.join(states)})", {f"u{i}": STANDARD for i in range(6)})
    assert "where msr, on the same planes, gives" in estimate(loaded, [1, 1], "pcm").warnings[0]
    assert not estimate(loaded, [1, 1], "scm").warnings


def test_a_dear_model_spends_no_calls_on_second_derivatives():
    loaded = problem(TURNING, "any(g1, g2, g3)", SKEWED)
    dear, event = replace(margins_at(loaded, [1.8, 1.6]), budget=500), loaded.events["system"]
    plain, more = (
        SYSTEM_METHODS["msr"](dear, event, Settings(sensitivity=asked), None) for asked in (False, True)
    )
    assert more.calls == plain.calls + 3


@pytest.mark.parametrize("method", ["msr", "lp-bounds"])
def test_planes_that_miss_the_event_are_reported(method):
    (warning,) = estimate(problem(CURVED, CUT_SETS), [1.5, 1.5], method).warnings
    assert "miss g1, g3," in warning
    straight = CURVED | {"g1": "d1 - u1 + 0.25 * u2", "g3": "d2 - u3 + 0.002 * u1**2"}
    assert not estimate(problem(straight, CUT_SETS), [1.5, 1.5], method).warnings


@pytest.mark.parametrize("method", SYSTEM_METHODS)
@pytest.mark.parametrize(("event", "pf"), [("any(g2, not(g2), g4)", 1), ("all(g2, not(g2), g4)", 0)])
def test_events_that_are_certain(method, event, pf):
    found = estimate(problem(CURVED, event), [1.5, 1.5], method, sensitivity=True)
    low, high = found.bounds or (found.pf, found.pf)
    assert low - 1e-12 <= pf <= high + 1e-12
