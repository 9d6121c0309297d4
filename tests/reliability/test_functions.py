import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from betaform import reliability
from betaform.reliability import (
    all_design_points,
    all_of,
    any_of,
    at_least,
    failure_probability,
    form,
    inverse_form,
    marginal,
    none_of,
    sorm,
)

VARIABLES = {"r": stats.norm(5, 0.6), "s": stats.norm(2.5, 0.8)}
METHODS = [
    "fosm",
    "form",
    "sorm",
    "saddlepoint",
    "monte_carlo",
    "latin_hypercube",
    "importance_sampling",
    "subset_simulation",
    "active_kriging",
    "failure_probability",
]


@pytest.mark.parametrize("name", METHODS)
def test_each_method_is_a_plain_function(name):
    found = getattr(reliability, name)(lambda r, s: r - s, VARIABLES, cov=0.02)
    assert found.pf == pytest.approx(ndtr(-2.5), rel=0.07)
    assert found.design_point == pytest.approx({"r": 4.1, "s": 4.1}, rel=1e-2)


@pytest.mark.parametrize(
    "g",
    [
        lambda s, r: r - s,
        lambda a, b: a - b,
        lambda **x: x["r"] - x["s"],
        lambda *x: x[0] - x[1],
        lambda x: x[0] - x[1],
        lambda x: x[0] - np.max(x[1:]),  # takes arrays, but is wrong on them
        lambda r, s, limit=0.0: math.fsum([r, -s]) - limit,
        lambda r, s: r - s if r > s else -1e-3 + r - s,
    ],
)
def test_functions_as_people_write_them(g):
    assert failure_probability(g, VARIABLES, cov=0.012).pf == pytest.approx(ndtr(-2.5), rel=0.05)


def test_any_scipy_distribution():
    assert form(lambda x: 40 - x[0], [stats.t(3)]).pf == pytest.approx(stats.t.sf(40, 3))
    assert form(lambda x1: 1e4 - x1, [stats.cauchy()]).pf == pytest.approx(stats.cauchy.sf(1e4))
    assert form(lambda x1: 7 - x1, [stats.Normal(mu=1, sigma=2)]).beta == pytest.approx(3)
    counted = failure_probability(lambda n: 11.5 - n, {"n": stats.poisson(3)})
    assert counted.pf == pytest.approx(stats.poisson.sf(11, 3), rel=0.05)


def test_differences_suit_mixed_scales():
    moments = {"E": (2.1e11, 1.5e10), "J": (2e-7, 2e-8), "F": (400, 80), "L": (1.5, 0.02)}
    variables = {name: marginal("lognormal", mean=mean, std=std) for name, (mean, std) in moments.items()}
    assert sorm(lambda E, J, F, L: 0.025 - F * L**3 / (3 * E * J), variables).beta == pytest.approx(
        3.63726, 1e-5
    )


def test_systems_and_correlations():
    variables = dict.fromkeys("abc", stats.norm())
    g = {"g1": lambda a: 1 - a, "g2": lambda b: 1 - b, "g3": lambda c: 1 - c}
    p = ndtr(-1)
    assert form(g, variables).pf == pytest.approx(1 - (1 - p) ** 3, rel=1e-3)
    assert form(g, variables, event=at_least(2, *g)).pf == pytest.approx(stats.binom.sf(1, 3, p), rel=1e-3)
    event = all_of("g1", none_of(any_of("g2", "g3")))
    assert failure_probability(g, variables, "genz", event=event).pf == pytest.approx(
        p * (1 - p) ** 2, rel=1e-2
    )
    assert form(lambda a, b: 3 - a - b, variables, correlation={("a", "b"): 0.5}).beta == pytest.approx(
        3**0.5
    )


def test_all_design_points_and_inverse_form():
    variables = [stats.norm(), stats.norm()]
    points = all_design_points(lambda x1, x2: 5 - x2 - 0.5 * (x1 - 0.1) ** 2, variables)
    assert [point.beta for point in points] == pytest.approx([2.9057, 3.0943], abs=1e-3)
    assert inverse_form(lambda r, s: r - s, VARIABLES, 3.0).value == pytest.approx(-0.5)


def test_a_domain_error_is_undefined_and_a_bug_is_raised():
    found = failure_probability(lambda r, s: 1 + math.sqrt(s), VARIABLES, cov=0.02)
    assert found.pf == pytest.approx(found.undefined) == pytest.approx(ndtr(-2.5 / 0.8), rel=0.07)
    with pytest.raises(ZeroDivisionError):
        form(lambda r, s: 1 // 0, VARIABLES)


@pytest.mark.parametrize(
    ("g", "variables", "options", "cause"),
    [
        (lambda r, load: r - load, VARIABLES, {}, "takes load, but the variables are r, s"),
        (lambda r, s: r < s, VARIABLES, {}, "must return one number"),
        (lambda r: r, {"r": stats.norm}, {}, "frozen"),
        (lambda r: r, {"r": stats.norm(0, -1)}, {}, "valid parameters"),
        (lambda r: r, VARIABLES, {"sead": 1}, "unknown option 'sead'"),
        (lambda r: r, VARIABLES, {"event": "h"}, "names 'h'"),
        (lambda r: r, VARIABLES, {"method": "magic"}, "unknown method"),
        (lambda r: r, VARIABLES, {"correlation": {("r", "s"): 2}}, r"must lie in \[-1, 1\]"),
    ],
)
def test_mistakes_name_their_cause(g, variables, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        failure_probability(g, variables, **options)


def test_named_laws_need_no_slow_import():
    code = (
        "import sys; from betaform.reliability import failure_probability, marginal;"
        "failure_probability(lambda x1: 9 - x1, [marginal('weibull', mean=3, std=2)]);"
        "sys.exit('scipy.stats' in sys.modules or 'scipy.optimize' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
