import itertools
from dataclasses import replace

import cloudpickle
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr

from betaform.app import run
from betaform.app.summary import summary_text
from betaform.optimize import discrete
from betaform.optimize.outcome import Monitor, Options
from betaform.optimize.search import optimize
from betaform.reliability.estimate import Settings
from betaform.reliability.model import ModelError
from support.targets import above, in_the_plane, model_of

SIZES = [1.0, 1.3, 1.7, 2.2, 2.8, 3.5, 4.4]
WEIGHTS = np.array([1.0, 1.7, 2.9])
# The single-angle areas of the discrete ten-bar problem, whose best known weight is 5490.74.
ANGLES = [
    *(1.62, 1.80, 1.99, 2.13, 2.38, 2.62, 2.63, 2.88, 2.93, 3.09, 3.13, 3.38, 3.47, 3.55, 3.63, 3.84, 3.87),
    *(3.88, 4.18, 4.22, 4.49, 4.59, 4.80, 4.97, 5.12, 5.74, 7.22, 7.97, 11.5, 13.5, 13.9, 14.2, 15.5, 16.0),
    *(16.9, 18.8, 19.9, 22.0, 22.9, 26.5, 30.0, 33.5),
]


def best(model, **options):
    return optimize(model, Options(**options), Monitor())


def chain(pf, last=None, sizes=SIZES):
    """Three links in series, each under a load of its own."""
    return model_of(
        {
            "design": {"a": {"choices": sizes}, "b": {"choices": sizes}, "c": last or {"choices": sizes}},
            "random": {f"P{name}": {"dist": "normal", "mean": 1, "std": 0.5} for name in "abc"},
            "limit_states": {f"g{name}": f"{name} - P{name}" for name in "abc"},
            "events": {"chain": "any(ga, gb, gc)"},
            "targets": {"chain": {"pf": pf}},
            "optimize": {"minimize": "a + 1.7 * b + 2.9 * c"},
        }
    )


def chain_pf(sizes):
    return 1 - ndtr((np.array(sizes) - 1) / 0.5).prod()


@pytest.fixture(params=["enumeration", "branch and bound"])
def way(request, monkeypatch):
    if request.param != "enumeration":
        monkeypatch.setattr(discrete, "SORTED", 0)
        monkeypatch.setattr(discrete, "SEARCHED", 0)
    return request.param


@pytest.mark.parametrize("pf", [0.1, 0.01, 4e-4])
def test_discrete_sizes_equal_full_enumeration(pf, way):
    expected = min((s for s in itertools.product(SIZES, repeat=3) if chain_pf(s) <= pf), key=WEIGHTS.dot)
    found = best(chain(pf))
    assert found.status == "verified"
    assert tuple(found.design) == expected
    assert found.details["discrete"]["method"] == way
    assert found.verdicts["chain"].check.pf == pytest.approx(chain_pf(expected), rel=0.05)


def test_discrete_beside_continuous(way):
    sizes, pf = SIZES[3:6], 0.01
    pairs = [pair for pair in itertools.product(sizes, repeat=2) if chain_pf([*pair, 5]) < pf]
    expected = min(
        ([*pair, brentq(lambda c, pair=pair: chain_pf([*pair, c]) - pf, 1, 5)] for pair in pairs),
        key=WEIGHTS.dot,
    )
    found = best(chain(pf, {"low": 1, "high": 5}, sizes))
    assert found.status == "verified"
    assert found.design[:2].tolist() == expected[:2]
    assert found.design[2] == pytest.approx(expected[2], rel=3e-3)


def test_no_listed_size_is_enough(way):
    found = best(chain(1e-4, sizes=SIZES[:4]))
    assert found.status == "infeasible"
    assert found.design.tolist() == [2.2] * 3
    assert found.warnings


def test_a_feasible_range_between_two_sizes(way):
    problem = {
        "design": {"a": {"choices": [1, 2, 3]}},
        "optimize": {"minimize": "a", "constraints": {"window": "abs(a - 2.4) <= 0.2"}},
    }
    found = best(model_of(problem))
    assert found.status == "infeasible"
    assert found.design.tolist() == [2]


def test_enumeration_needs_no_convexity():
    problem = {
        "design": {name: {"choices": list(range(1, 13))} for name in "ab"},
        "optimize": {"minimize": "cos(a * b) + a / 50", "constraints": {"bands": "sin(a + 2 * b) >= 0.5"}},
    }
    allowed = [(a, b) for a, b in itertools.product(range(1, 13), repeat=2) if np.sin(a + 2 * b) >= 0.5]
    assert tuple(best(model_of(problem)).design) == min(
        allowed, key=lambda s: np.cos(s[0] * s[1]) + s[0] / 50
    )


def test_ten_bar_from_a_catalogue(monkeypatch):
    model = model_of("ten_bar", *(f"design.A{i}={{choices={ANGLES}}}" for i in range(1, 11)))
    found = best(model)
    assert (found.status, found.warnings) == ("verified", ())
    assert found.cost == pytest.approx(5490.74, abs=0.01)
    monkeypatch.setattr(discrete, "NODES", 2)
    cut_short = best(model)
    assert cut_short.status == "verified"
    assert set(cut_short.design) <= set(ANGLES)
    assert "stopped at its limit" in cut_short.warnings[0]


def test_starts_find_the_six_bar_trusses_that_give_up_a_member():
    model = model_of("six_bar", *(f"design.A{i}.low=0" for i in range(1, 7)))
    found = best(model, method="single-loop", starts=8)
    costs = [optimum["cost"] for optimum in found.details["optima"]]
    assert found.status == "verified"
    assert costs == sorted(costs)
    assert found.cost == costs[0] == pytest.approx(85.097, rel=1e-3)
    for expected in (99.237, 103.392):
        assert any(cost == pytest.approx(expected, rel=1e-3) for cost in costs)


def test_starts_are_the_same_elsewhere_and_find_every_minimum():
    def elsewhere(function, items):
        return [cloudpickle.loads(cloudpickle.dumps(function))(item) for item in items]

    problem = {
        "design": {"a": {"low": 0, "high": 10, "start": 9}},
        "random": {"u": {"dist": "normal", "mean": 0, "std": 0.1}},
        "limit_states": {"g": "a - 1 - u"},
        "targets": {"g": {"beta": 2}},
        "optimize": {"minimize": "cos(2 * a) + a / 10 + 0.001 * log(a - 0.5)"},
    }
    options = Options(method="sora", starts=9)
    here = optimize(model_of(problem), options, Monitor())
    there = optimize(model_of(problem), replace(options, settings=Settings(map=elsewhere)), Monitor())
    assert (here.details, here.search_calls, here.warnings) == (
        there.details,
        there.search_calls,
        there.warnings,
    )
    minima = [optimum["design"]["a"] for optimum in here.details["optima"]]
    assert minima == pytest.approx([(k + 0.5) * np.pi - 0.025 for k in range(3)], abs=2e-3)


def test_a_start_at_which_the_model_fails_ends_only_its_own_search():
    model = model_of(
        {"design": {"a": {"low": 0, "high": 10, "start": 9}}, "optimize": {"minimize": "(a - 8)^2"}}
    )

    def at(design):
        if design[0] < 0.01:
            raise ModelError("a mechanism")
        return model.at(design)

    found = best(replace(model, at=at), starts=3)
    assert found.design[0] == pytest.approx(8)
    assert found.warnings == ("1 of the 3 starts reached no feasible optimum.",)


def test_the_optima_of_a_maximum_are_listed_with_their_own_sign():
    result = run({"design": {"a": {"low": -1, "high": 2}}, "optimize": {"maximize": "a^2"}}, starts=4)
    assert [optimum["objective"] for optimum in result.details["optima"]] == [4, 1]
    assert "2 local optima" in summary_text(result)


def test_branch_and_bound_where_the_error_of_form_changes_with_the_design(monkeypatch):
    monkeypatch.setattr(discrete, "SORTED", 0)
    monkeypatch.setattr(discrete, "SEARCHED", 0)
    listed = {"d1": [3.0, 3.25, 3.5, 3.75], "d2": [2.5, 3.25, 4.0, 5.0, 6.0, 7.0]}
    problem = in_the_plane({"g": "d1 - u2 - 0.6 * u1^2 / d2"}, "d1 + 0.07 * d2", {"g": 1e-3})
    problem["design"] = {name: {"choices": sizes} for name, sizes in listed.items()}
    safe = [
        d
        for d in itertools.product(*listed.values())
        if above(lambda u, d=d: d[0] - 0.6 * u * u / d[1]) <= 1e-3
    ]
    assert tuple(best(model_of(problem)).design) == min(safe, key=lambda d: d[0] + 0.07 * d[1])
