"""`auto` ends where the true probabilities are on target, and other estimators at their own optima."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import k0, ndtr, ndtri

from support.targets import (
    OPTIMA,
    STANDARD,
    above,
    exact_optimum,
    in_the_plane,
    model_of,
    searched,
    solved,
    with_margins,
)


@pytest.mark.parametrize("case", OPTIMA)
def test_auto_reaches_the_true_optimum_and_is_verified(case):
    outcome = solved(model_of(case))
    assert outcome.status == "verified"
    assert outcome.cost == pytest.approx(
        OPTIMA[case][1], rel=2e-3 if case.startswith(("six_bar", "engine")) else 5e-3
    )


STRENGTHS = [f"F{i}" for i in range(1, 7)]
VARIANTS = {
    "lognormal": ([f'random.{name}.dist="lognormal"' for name in ["P", *STRENGTHS]], 105.463),
    **{
        f"rho {rho}": ([f"correlation=[{{between={STRENGTHS}, rho={rho}}}]"], cost)
        for rho, cost in ((0.25, 105.130), (0.5, 106.664), (0.75, 107.826))
    },
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_variants_of_the_six_bar_truss(variant):
    overrides, cost = VARIANTS[variant]
    outcome = solved(model_of("six_bar", *overrides))
    assert outcome.status == "verified"
    assert outcome.cost == pytest.approx(cost, rel=2e-3)


@pytest.mark.parametrize("corner", ["low", "high"])
@pytest.mark.parametrize("case", ["six_bar", "six_bar_truss"])
def test_the_trusses_from_any_corner(case, corner):
    model = model_of(case)
    outcome = solved(model, start=getattr(model.space, corner))
    assert outcome.status == "verified"
    assert outcome.cost == pytest.approx(OPTIMA[case][1], rel=2e-3)


@pytest.mark.parametrize(("case", "optima"), [("ten_bar", (5060.85, 5076.67)), ("tower_25", (545.16,))])
def test_trusses_without_targets(case, optima):
    outcome = solved(model_of(case))
    assert outcome.status == "verified"
    assert min(abs(outcome.cost - optimum) for optimum in optima) < 0.01


# Failure is u2 > height. FORM sees no use for d2 in the first, and one of two design points in the others.
SURFACES = {
    "convex": ("d1 + d2 * u1**2", lambda d, u1: d[0] + d[1] * u1**2, 0.2),
    "saddle": ("d1 - u1**2 / d2", lambda d, u1: d[0] - u1**2 / d[1], 0.5),
    "ridge": ("d1 - 4 * abs(u1) / d2", lambda d, u1: d[0] - 4 * np.abs(u1) / d[1], 0.5),
}


@pytest.mark.parametrize("surface", SURFACES)
def test_auto_where_form_is_badly_off(surface):
    formula, height, price = SURFACES[surface]
    model = model_of(in_the_plane({"g": f"{formula} - u2"}, f"d1 + {price} * d2", {"g": 1e-3}))
    exact = exact_optimum(
        lambda d: d[0] + price * d[1],
        lambda d: above(lambda u1: height(d, u1)),
        1e-3,
        [4, 3],
        [(0.2, 12)] * 2,
    )
    assert searched(model, "single-loop").cost != pytest.approx(exact, rel=0.015)
    outcome = solved(model)
    assert outcome.status == "verified"
    assert outcome.cost == pytest.approx(exact, rel=5e-3)


def test_auto_from_a_flat_start():
    """The product of two standard normal variables has the density K0(|z|) / pi."""
    problem = in_the_plane({"g": "d1 * d2 - u1 * u2"}, "d1 + d2", {"g": 1e-3})

    def tail(z):
        points = np.linspace(z, z + 40, 20_001)
        return np.trapezoid(k0(points), points) / np.pi

    outcome = solved(model_of(problem))
    assert outcome.status == "verified"
    assert outcome.cost == pytest.approx(2 * np.sqrt(brentq(lambda z: tail(z) - 1e-3, 1, 9)), rel=5e-3)


def test_auto_corrects_the_probability_in_an_expected_cost():
    problem = in_the_plane({"g": "d1 + u1**2 - u2"}, "d1 + 3000 * pf(g)", {})
    exact = minimize_scalar(lambda d: d + 3000 * above(lambda u1: d + u1**2), bounds=(1, 8))
    outcome = solved(model_of(problem))
    assert outcome.cost == pytest.approx(exact.fun, rel=2e-3)
    assert outcome.design[0] == pytest.approx(exact.x, rel=1e-2)


def test_a_named_method_is_not_corrected_and_its_check_says_so():
    outcome = solved(model_of("lee_jung_sine"), "sora")
    assert outcome.status == "not_verified"
    assert outcome.estimates["g1"].beta == pytest.approx(2, abs=1e-3)
    assert outcome.verdicts["g1"].check.pf == pytest.approx(0.03166, rel=0.04)
    assert "The target on g1 is not verified" in outcome.warnings[0]


@pytest.mark.parametrize("method", ["auto", "sora"])
def test_joint_design_points_inside_a_strategy(method):
    outcome = searched(model_of("curved_parallel"), method, reliability="joint-point")
    assert outcome.cost == pytest.approx(6.38344, rel=1e-3)
    assert outcome.estimates["system"].pf == pytest.approx(1e-3, rel=1e-2)


@pytest.mark.parametrize("method", ["single-loop", "sora", "pma", "ria"])
def test_fosm_inside_a_strategy(method):
    problem = in_the_plane({"g": "d1 - 0.2 * (2 + u1)**3 / d2"}, "d1 + d2", {"g": ndtr(-3)})
    outcome = searched(model_of(problem), method, reliability="fosm")
    assert outcome.cost == pytest.approx(2 * np.sqrt(0.2 * (8 + 3 * 12)), rel=3e-4)


def test_sorm_and_monte_carlo_inside_sora():
    model = model_of(in_the_plane({"g": "d1 + 0.1 * u1**2 - u2"}, "d1 + d2", {"g": 0.02}))
    exact = brentq(lambda d: above(lambda u1: d + 0.1 * u1**2) - 0.02, 0, 5)
    for name in ("sorm", "mc"):
        assert searched(model, "sora", reliability=name).design[0] == pytest.approx(exact, abs=0.015)


@pytest.mark.parametrize("bound", ["first-order-bound", "cut-set-sum"])
def test_a_bound_in_the_place_of_msr(bound):
    """Two limit states that always fail together: a sum counts them twice."""
    states = {"g1": "d1 - u1", "g2": "d2 - u1 - 0.01 * u2"}
    model = model_of(in_the_plane(states, "d1 + d2", {"system": 1e-3}, {"system": "any(g1, g2)"}))
    assert searched(model, "single-loop", reliability=bound).cost == pytest.approx(-2 * ndtri(5e-4), rel=1e-3)
    assert searched(model, "single-loop").cost == pytest.approx(-2 * ndtri(1e-3), rel=3e-3)


def test_subset_sora_at_two_in_a_million():
    model = model_of(in_the_plane({"g": "d1 + 0.3 * u1**2 - u2"}, "d1 + d2", {"g": 2e-6}))
    outcome = searched(model, "subset-sora")
    assert outcome.status == "not_verified"
    assert above(lambda u1: outcome.design[0] + 0.3 * u1**2) == pytest.approx(2e-6, rel=0.05)


@pytest.mark.parametrize(("method", "start"), [("auto", 0.2), ("auto", 60.0), ("single-loop", 5.0)])
def test_a_rough_limit_state_is_constrained_by_its_estimate_beside_an_ordinary_target(method, start):
    states = {"rough": "d1 * d2 / 4 + u1**2 - u2 - 8", "plain": "d2 - 5 - u1"}
    problem = in_the_plane(states, "d1 + d2", {"rough": 1e-3, "plain": ndtr(-3)}, high=60)
    model = with_margins(model_of(problem), rough=frozenset({0}))
    needed = 8 + brentq(lambda level: above(lambda u1: level + u1**2) - 1e-3, 0, 5)
    outcome = solved(model, method, np.full(2, start))
    assert outcome.status == "verified"
    assert outcome.cost == pytest.approx(8 + needed / 2, rel=3e-3)


def test_a_dear_model_is_spared():
    """It gets one or two simulations within its budget, and stands back from the target by their error."""
    outcome = solved(with_margins(model_of("short_column"), budget=2000))
    assert outcome.status == "verified"
    assert outcome.cost == pytest.approx(216.2, rel=0.03)
    assert outcome.search_calls < 4500


def test_auto_goes_on_without_planes_that_do_not_settle():
    """A parallel system written as one limit state has a corner at its design point."""
    model = model_of(in_the_plane({"g": "max(d1 - u1, d2 - u2)"}, "d1**2 + d2**2", {"g": 1e-3}))
    outcome = solved(model)
    assert outcome.status == "verified"
    assert outcome.cost == pytest.approx(2 * ndtri(np.sqrt(1e-3)) ** 2, rel=5e-3)


@pytest.mark.parametrize("method", ["auto", "single-loop", "sora", "pma", "ria"])
def test_infeasible_names_the_closest_design_and_what_is_in_the_way(method):
    states = {"g1": "d1 - u1", "g2": "d2 - u2", "g3": "d2 + 9 - u2"}
    problem = in_the_plane(states, "d1 + d2", {"system": 1e-4, "g3": 1e-3}, {"system": "any(g1, g2)"}, high=3)
    outcome = solved(model_of(problem), method)
    assert outcome.status == "infeasible"
    np.testing.assert_allclose(outcome.design, 3, rtol=1e-4)
    assert outcome.details["obstacles"] == {
        "targets": ["system"],
        "constraints": [],
        "bounds": ["d1 <= 3", "d2 <= 3"],
    }


@pytest.mark.parametrize("method", ["auto", "sora"])
def test_infeasible_names_a_constraint_that_conflicts_with_a_target(method):
    problem = in_the_plane({"g1": "d1 - u1", "g2": "d2 - u2"}, "d1 + d2", {"g1": 1e-3, "g2": 1e-3})
    problem["optimize"]["constraints"] = {"room": "d1 <= 2"}
    outcome = solved(model_of(problem), method)
    assert outcome.status == "infeasible"
    assert outcome.details["obstacles"] == {"targets": ["g1"], "constraints": ["room"], "bounds": []}


def test_auto_finds_a_design_that_form_calls_infeasible():
    model = model_of(in_the_plane({"g": "d1 + 2 * u1**2 - u2"}, "d1 + d2", {"g": 1e-3}, high=2.9))
    assert searched(model, "single-loop").status == "infeasible"
    assert solved(model).status == "verified"


@pytest.mark.parametrize(("size", "status"), [(3.0, "infeasible"), (3.2, "verified")])
def test_a_design_with_nothing_free_is_judged(size, status):
    model = model_of(in_the_plane({"g": "d1 - u1"}, "d1 + d2", {"g": 1e-3}))
    fixed = np.full(2, size)
    assert solved(replace(model, space=replace(model.space, low=fixed, high=fixed))).status == status


@pytest.mark.parametrize("random", [{}, {"u": STANDARD}])
def test_a_target_on_a_limit_state_without_scatter(random):
    problem = {
        "design": {"d": {"low": 0, "high": 9}},
        "random": random,
        "limit_states": {"g": "d**2 - 4"},
        "targets": {"g": {"pf": 1e-3}},
        "optimize": {"minimize": "d"},
    }
    outcome = solved(model_of(problem))
    assert outcome.status == "verified"
    assert outcome.cost == pytest.approx(2, rel=1e-3)
