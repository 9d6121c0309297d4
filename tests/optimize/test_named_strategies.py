"""The published strategies end at FORM's optimum, whatever the start, the units and the event."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import ndtr, ndtri

from support.targets import OPTIMA, STANDARD, exact_optimum, in_the_plane, model_of, searched

NAMED = ("single-loop", "sora", "pma", "ria")


@pytest.mark.parametrize("method", NAMED)
@pytest.mark.parametrize("case", OPTIMA)
def test_reaches_the_optimum_by_form(case, method):
    outcome = searched(model_of(case), method)
    assert outcome.status == "not_verified"
    assert outcome.cost == pytest.approx(OPTIMA[case][0], rel=1e-4)


@pytest.mark.parametrize("corner", ["low", "high"])
@pytest.mark.parametrize("case", OPTIMA)
def test_the_single_loop_recovers_from_a_start_in_a_corner(case, corner):
    model = model_of(case)
    outcome = searched(model, "single-loop", getattr(model.space, corner))
    assert outcome.cost == pytest.approx(OPTIMA[case][0], rel=1e-4)


@pytest.mark.parametrize(("case", "dakota"), [("wu_cantilever", 173), ("short_column", 74)])
def test_the_single_loop_needs_fewer_calls_than_dakota(case, dakota):
    assert 0 < searched(model_of(case), "single-loop").search_calls < dakota


@pytest.mark.parametrize("optimizer", ["slsqp", "interior-point"])
@pytest.mark.parametrize("method", ["single-loop", "pma"])
def test_other_optimizers_agree(method, optimizer):
    outcome = searched(model_of("six_bar"), method, optimizer=optimizer)
    assert outcome.status == "not_verified"
    assert outcome.cost == pytest.approx(103.392, rel=2e-4)


@pytest.mark.parametrize("method", NAMED)
def test_a_concave_limit_state_does_not_make_it_cycle(method):
    """At the design point, beta times the curvature is -4: taking each direction whole would diverge."""
    problem = in_the_plane({"g": "d1 - u2 + 2 / 3 * (u1 - 0.3)**2"}, "d1 + d2", {"g": ndtr(-3)})
    angles = np.linspace(0, np.pi, 200_001)
    needed = (3 * np.sin(angles) - 2 / 3 * (3 * np.cos(angles) - 0.3) ** 2).max()
    outcome = searched(model_of(problem), method)
    assert outcome.status == "not_verified"
    assert outcome.design[0] == pytest.approx(needed, rel=3e-4)


@pytest.mark.parametrize("method", NAMED)
def test_a_mean_with_a_fixed_cov_is_a_design_variable(method):
    problem = {
        "design": {"a": {"low": 1, "high": 50}, "b": {"low": 1, "high": 50}},
        "random": {
            "x": {"dist": "normal", "mean": "a", "cov": 0.15},
            "y": {"dist": "normal", "mean": "b", "cov": 0.05},
        },
        "limit_states": {"g": "x + y - 20"},
        "targets": {"g": {"beta": 3}},
        "optimize": {"minimize": "a + 1.2 * b"},
    }
    exact = exact_optimum(
        lambda d: d[0] + 1.2 * d[1],
        lambda d: ndtr((20 - d.sum()) / np.hypot(0.15 * d[0], 0.05 * d[1])),
        ndtr(-3),
        [12, 14],
        [(1, 50)] * 2,
    )
    assert searched(model_of(problem), method).cost == pytest.approx(exact, rel=2e-4)


INDEPENDENT = {"g1": "d1 - u1", "g2": "d2 - u2"}
EVENTS = {
    "any(g1, g2)": lambda p, q: p + q - p * q,
    "all(g1, g2)": lambda p, q: p * q,
    "all(not(g1), g2)": lambda p, q: (1 - p) * q,
    "not(all(not(g1), not(g2)))": lambda p, q: p + q - p * q,
    "any(all(g1, not(g2)), all(g2, not(g1)))": lambda p, q: p + q - 2 * p * q,
}


@pytest.mark.parametrize("method", NAMED)
@pytest.mark.parametrize("event", EVENTS)
def test_series_parallel_and_general_events(event, method):
    """Second targets on the limit states share them with the system."""
    targets = {"system": 0.002, "g1": 0.5, "g2": 0.5}
    cost = "(d1 + 1)**2 + 2 * (d2 + 1)**2"
    problem = in_the_plane(INDEPENDENT, cost, targets, {"system": event}, low=-1, high=8)
    exact = exact_optimum(
        lambda d: (d[0] + 1) ** 2 + 2 * (d[1] + 1) ** 2,
        lambda d: EVENTS[event](*ndtr(-d)),
        0.002,
        [3, 3],
        [(0, 8)] * 2,
    )
    assert searched(model_of(problem), method).cost == pytest.approx(exact, rel=2e-4)


@pytest.mark.parametrize("method", NAMED)
def test_a_parallel_event_may_give_up_a_component_altogether(method):
    problem = in_the_plane(INDEPENDENT, "10 * d1 + d2", {"both": 1e-3}, {"both": "all(g1, g2)"}, -200, 10)
    outcome = searched(model_of(problem), method, np.array([1.0, 3.0]))
    np.testing.assert_allclose(outcome.design, [-200, -ndtri(1e-3)], rtol=1e-3)


@pytest.mark.parametrize("method", [*NAMED, "deterministic"])
@pytest.mark.parametrize(("length", "force", "money"), [(1e-6, 1e9, 1e-8), (1e5, 1e-7, 1e12)])
def test_units_do_not_matter(method, length, force, money):
    def problem(length, force, money):
        return {
            "design": {name: {"low": 0.01 * length, "high": 1e4 * length} for name in "ab"},
            "random": {
                "R": {"dist": "lognormal", "mean": 10 * force / length, "cov": 0.1},
                "S": {"dist": "gumbel", "mean": 20 * force, "cov": 0.2},
            },
            "limit_states": {"g1": "a * R - S", "g2": "1 - 2 * S / (b * R)"},
            "events": {"system": "any(g1, g2)"},
            "targets": {"system": {"pf": 1e-4}},
            "optimize": {"minimize": f"{money / length} * (3 * a + b)"},
        }

    plain, scaled = (
        searched(model_of(problem(*units)), method) for units in ((1, 1, 1), (length, force, money))
    )
    assert plain.status == scaled.status == "not_verified"
    assert scaled.cost / money == pytest.approx(plain.cost, rel=1e-4)


def test_deterministic_puts_the_variables_at_their_means_not_their_medians():
    problem = {
        "design": {"a": {"low": 1, "high": 100}},
        "random": {
            "R": {"dist": "lognormal", "mean": "a", "std": 3},
            "S": {"dist": "gumbel", "mean": 20, "cov": 0.3},
        },
        "limit_states": {"g": "R - S"},
        "targets": {"g": {"pf": 1e-3}},
        "optimize": {"minimize": "a"},
    }
    assert searched(model_of(problem), "deterministic").cost == pytest.approx(20, rel=1e-4)


@pytest.mark.parametrize("method", NAMED)
@pytest.mark.parametrize("cost", ["d + 5000 * pf(g)", "d + 5000 * (1 - pf(safe))"])
def test_the_least_expected_cost(method, cost):
    problem = {
        "design": {"d": {"low": 0, "high": 9, "start": 8}},
        "random": {"u": STANDARD},
        "limit_states": {"g": "d - u"},
        "events": {"safe": "not(g)"},
        "optimize": {"minimize": cost},
    }
    exact = minimize_scalar(lambda d: d + 5000 * ndtr(-d), bounds=(0, 9))
    outcome = searched(model_of(problem), method)
    assert outcome.cost == pytest.approx(exact.fun, rel=1e-4)
    assert outcome.design[0] == pytest.approx(exact.x, rel=5e-3)


@pytest.mark.parametrize("method", NAMED)
def test_running_out_of_iterations_is_said(method):
    outcome = searched(model_of("wu_cantilever"), method, max_iterations=2)
    assert outcome.status == "not_converged"
    assert "did not settle in 2 iterations" in outcome.warnings[0]


@pytest.mark.parametrize("method", NAMED)
def test_a_start_where_the_model_is_undefined_is_left(method):
    problem = in_the_plane({"g": "1 - (5 + u1) / (d1 * d2)"}, "d1 + d2", {"g": ndtr(-3)}, low=0)
    outcome = searched(model_of(problem), method, np.zeros(2))
    assert outcome.cost == pytest.approx(2 * np.sqrt(8), rel=1e-4)


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="there is no method 'soar'"):
        searched(model_of("six_bar"), "soar")


def test_one_hopeless_link_makes_a_chain_infeasible_at_once():
    problem = in_the_plane(INDEPENDENT, "d1 + d2", {"chain": 4e-4}, {"chain": "any(g1, g2)"})
    problem["design"]["d1"]["high"] = 2.4
    outcome = searched(model_of(problem), "single-loop")
    assert outcome.status == "infeasible"
    assert outcome.details["obstacles"]["bounds"] == ["d1 <= 2.4"]
    assert outcome.iterations < 80


def test_a_large_series_system_of_mostly_idle_limit_states():
    """Forty independent members, each with a second limit state that is far from failing."""
    prices = np.linspace(1, 5, 40)
    states = {
        f"{side}{i}": f"d{i} + {far} * u{i}" for i in range(40) for side, far in (("t", -1), ("c", 0.2))
    }
    problem = {
        "design": {f"d{i}": {"low": 1, "high": 20} for i in range(40)},
        "random": {f"u{i}": STANDARD for i in range(40)},
        "limit_states": states,
        "events": {"system": f"any({', '.join(states)})"},
        "targets": {"system": {"pf": 1e-3}},
        "optimize": {"minimize": " + ".join(f"{price} * d{i}" for i, price in enumerate(prices))},
    }
    exact = exact_optimum(prices.dot, lambda d: 1 - ndtr(d).prod(), 1e-3, np.full(40, 4.0), [(1, 20)] * 40)
    assert searched(model_of(problem), "single-loop").cost == pytest.approx(exact, rel=5e-4)
