from dataclasses import replace

import cloudpickle
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import ndtr

from betaform.app import InputError, analyze
from betaform.reliability.estimate import Settings
from betaform.reliability.events import Not
from betaform.reliability.methods import estimate, simulate
from betaform.reliability.subset import subset_quantile
from support import CASES
from support.limit_states import PROBLEMS, REFERENCES, listed, margins_of, standard, total

SIMULATIONS = ["auto", "mc", "lhs", "importance", "subset"]


def expectation(function):
    return integrate.quad(
        lambda x: stats.norm.pdf(x) * function(x), -10, 10, epsabs=0, points=[0], limit=200
    )[0]


@pytest.mark.parametrize("name", REFERENCES)
def test_auto_is_right_with_no_settings(name):
    known = REFERENCES[name]
    margins, event = margins_of(PROBLEMS / f"{name}.toml", known["event"])
    for seed in range(5):
        found = estimate(margins, event, settings=Settings(seed=(seed,)))
        assert found.converged
        assert found.pf == pytest.approx(known["pf"], rel=0.05, abs=0)
        assert found.reason


def test_auto_on_a_truss_and_on_an_impossible_correlation():
    assert analyze(CASES / "bridge_23_bar.toml").events["sag"].pf == pytest.approx(1.516e-3, rel=0.05)
    with pytest.raises(InputError, match=r"a and b .* -0\.5"):
        analyze(PROBLEMS / "unreachable_correlation.toml")


HARD = {
    "shell": (standard(10, f"45 - {total(1, 10, 'x{}**2')}"), stats.chi2.sf(45, 10)),
    "core": (standard(20, f"{total(1, 20, 'x{}**2')} - 3"), stats.chi2.cdf(3, 20)),
    "forty modes": (standard(40, f"4.5 - max({listed(40, 'x{}')})"), 1 - ndtr(4.5) ** 40),
    "step": (standard(3, "where(x1 + x2 > 6, -1, 1)"), ndtr(-6 / 2**0.5)),
    "thin slab": (standard(2, "abs(x1 - 3) - 0.001"), ndtr(-2.999) - ndtr(-3.001)),
    "steep island": (
        standard(2, "min(20 * ((x1 - 3)**2 + (x2 - 2)**2 - 0.09), 4.6 + x1)"),
        stats.ncx2.cdf(0.09, 2, 13) + ndtr(-4.6),
    ),
    "slope that misleads": (
        standard(30, f"min(where(x1 < 3.9, 8 + 0.3 * x1, 8 * (4 - x1)), 4.5 - {total(2, 30)} / sqrt(29))"),
        ndtr(-4) + ndtr(-4.5),
    ),
    "corner": (standard(2, "3 + 2 * abs(x1) - x2"), expectation(lambda x: ndtr(-3 - 2 * abs(x)))),
    "three of twelve": (
        standard(12, [f"2.8 - x{i + 1}" for i in range(12)], f"atleast(3, {listed(12)})"),
        stats.binom.sf(2, 12, ndtr(-2.8)),
    ),
    "four of twenty, bent": (
        standard(21, [f"2.5 - x{i + 1} + 0.01 * x21**2" for i in range(20)], f"atleast(4, {listed(20)})"),
        expectation(lambda x: stats.binom.sf(3, 20, ndtr(-2.5 - 0.01 * x * x))),
    ),
    "survivors": (
        standard(3, ["3 - x1", "-2 - x2", "1 - x3"], "all(g1, not(g2), not(g3))"),
        ndtr(-3) * ndtr(-2) * ndtr(1),
    ),
    "far parallel": (standard(2, ["8 - x1", "8 - x2"], "all(g1, g2)"), ndtr(-8) ** 2),
    "beta 30": (standard(3, "30 - x1"), ndtr(-30)),
    "300 variables": (standard(300, f"4.5 * sqrt(300) - {total(1, 300)}"), ndtr(-4.5)),
}


@pytest.mark.parametrize("name", HARD)
def test_auto_on_other_hard_problems(name):
    document, pf = HARD[name]
    found = simulate(*margins_of(document), Settings(cov=0.0125))
    assert found.converged
    assert found.pf == pytest.approx(pf, rel=0.05, abs=0)
    assert found.calls < 2_000_000


@pytest.mark.parametrize(
    "document",
    [standard(2, "1 + x1**2 + x2**2"), standard(1, ["3 - x1"], "all(g1, not(g1))"), standard(2, "900 - x1")],
)
def test_an_impossible_event_is_zero_with_a_bound(document):
    found = simulate(*margins_of(document))
    assert (found.pf, found.converged) == (0, True)
    assert found.bounds[1] < 1e-12
    assert found.calls < 100_000


def test_an_event_and_its_complement_sum_to_one_in_all_digits():
    margins, event = margins_of(standard(2, "5 - x1"))
    assert simulate(margins, Not(event)).beta == pytest.approx(-5, abs=0.01)


HONEST = {
    "linear": (standard(5, f"2.5 * sqrt(5) - {total(1, 5)}"), ndtr(-2.5)),
    "curved": (standard(2, "2.5 - x1 + 0.2 * x2**2"), REFERENCES["rp22"]["pf"]),
    "two modes": (standard(2, "5 - x2 - 0.5 * (x1 - 0.1)**2"), REFERENCES["parabola_two_points"]["pf"]),
}


@pytest.mark.parametrize("method", SIMULATIONS[1:])
@pytest.mark.parametrize("name", HONEST)
def test_intervals_hold_the_true_value(name, method):
    document, pf = HONEST[name]
    margins, event = margins_of(document)
    found = [estimate(margins, event, method, Settings(seed=(seed,), cov=0.15)) for seed in range(200)]
    assert np.mean([one.bounds[0] <= pf <= one.bounds[1] for one in found]) >= 0.9
    assert np.mean([one.bounds[1] / one.bounds[0] for one in found]) < 2


@pytest.mark.parametrize("method", SIMULATIONS)
def test_importance_measures_sensitivities_and_nan(method):
    g = ["a - x1", "0.001 * (b - abs(x2))", "4 + 0 * sqrt(x3 + 2.6)"]
    design = {"a": {"low": 1, "high": 4, "start": 2.2}, "b": {"low": 1, "high": 4, "start": 2.5}}
    margins, event = margins_of(standard(3, g, "any(g1, g2, g3)", design=design))
    found = estimate(margins, event, method, Settings(cov=0.01, sensitivity=True))
    p = np.array([ndtr(-2.2), 2 * ndtr(-2.5), ndtr(-2.6)])
    safe = np.prod(1 - p)
    assert found.pf == pytest.approx(1 - safe, rel=0.04)
    assert list(found.importance.values()) == pytest.approx(p / (1 - safe), abs=0.03)
    assert found.undefined == pytest.approx(safe * p[2] / (1 - p[2]), rel=0.15)
    assert "NaN" in found.warnings[0]
    exact = -safe / (1 - p[:2]) * stats.norm.pdf([2.2, 2.5]) * [1, 2]
    assert found.sensitivity == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_sensitivity_sees_curvature_on_either_side(sign):
    document = standard(2, f"{sign} * (a - x1 + b * x2**2)", design={n: {"low": 0, "high": 9} for n in "ab"})
    found = simulate(*margins_of(document, design=np.array([3, 0.3])), Settings(cov=0.004, sensitivity=True))
    exact = [-sign * expectation(lambda x, k=k: x**k * stats.norm.pdf(3 + 0.3 * x * x)) for k in (0, 2)]
    assert found.sensitivity == pytest.approx(exact, rel=0.05)


def shipped(function, items):
    """A mapper that works as a cluster does: on copies, in another order."""
    return [cloudpickle.loads(cloudpickle.dumps(function))(item) for item in list(items)[::-1]][::-1]


@pytest.mark.parametrize("method", SIMULATIONS)
def test_a_seed_gives_one_answer_however_the_work_is_spread(method, monkeypatch):
    margins, event = margins_of(PROBLEMS / "four_branch.toml", "system")
    settings = Settings(seed=(3,), cov=0.03)
    first = estimate(margins, event, method, settings)
    assert estimate(margins, event, method, replace(settings, map=shipped)) == first
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert estimate(margins, event, method, settings) == first
    assert estimate(margins, event, method, replace(settings, seed=(3, 0))).pf != first.pf


@pytest.mark.parametrize("method", SIMULATIONS)
def test_too_few_calls_are_said_to_be_too_few(method):
    margins, event = margins_of(standard(2, "13.5 - x1 * x2"))
    pf = expectation(lambda x: ndtr(-13.5 / max(abs(x), 1e-9)))
    found = [estimate(margins, event, method, Settings(seed=(seed,), max_calls=2000)) for seed in range(30)]
    assert all(one.calls <= 2000 and not one.converged and one.warnings for one in found)
    assert np.mean([one.bounds[0] <= pf <= one.bounds[1] for one in found]) >= 0.85


def test_subset_simulation_says_when_a_slope_has_misled_it():
    g = "min(where(x1 < 4.9, 80 + x1, 800 * (5 - x1)), 6.5 - x2)"
    found = estimate(*margins_of(standard(2, g)), "subset", Settings(cov=0.05, max_calls=1_000_000))
    assert not found.converged
    assert found.bounds[0] <= ndtr(-5) <= found.bounds[1]


def test_the_contour_of_a_small_probability():
    margins, event = margins_of(standard(2, "10 - 2 * x1"))
    threshold, u = subset_quantile(margins, event, ndtr(-4.6), Settings(cov=0.03))
    assert threshold == pytest.approx(0.8, abs=0.05)
    assert u.mean(axis=0) == pytest.approx([4.6, 0], abs=0.15)


def test_many_members_get_quick_estimates_that_are_right():
    count = 60
    betas = np.linspace(3, 12, count)
    g = [f"a * {beta} - x{i + 1} + 0.03 * x{count + 1}**2" for i, beta in enumerate(betas)]
    g[5], g[6] = "3.5 - abs(x6)", "where(x7 > 3.3, -1, 1)"
    design = {"a": {"low": 0, "high": 2}}
    result = analyze(standard(count + 1, g, f"any({listed(count)})", design=design))
    assert result.status == "analyzed"
    assert sum(result.events[f"g{i + 1}"].calls for i in range(7, count)) < 100_000
    exact = [expectation(lambda x, beta=beta: ndtr(-beta - 0.03 * x * x)) for beta in betas[:18]]
    exact[5:7] = 2 * ndtr(-3.5), ndtr(-3.3)
    assert [result.events[f"g{i + 1}"].pf for i in range(18)] == pytest.approx(exact, rel=0.05, abs=0)
    assert [result.events[name].method for name in ("g1", "g6", "g60")] == [
        "line-sampling",
        "importance",
        "form",
    ]
    slope = -3 * expectation(lambda x: stats.norm.pdf(3 + 0.03 * x * x))
    assert result.events["g1"].sensitivity["a"] == pytest.approx(slope, rel=0.05)
