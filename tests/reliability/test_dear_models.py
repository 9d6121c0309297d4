from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from betaform.reliability import failure_probability
from betaform.reliability.estimate import Settings
from betaform.reliability.kriging import _deviance
from betaform.reliability.methods import estimate, simulate
from support import assert_derivative
from support.limit_states import PROBLEMS, REFERENCES, margins_of, standard


def dear(name, budget):
    margins, event = margins_of(PROBLEMS / f"{name}.toml", REFERENCES[name]["event"])
    return replace(margins, budget=budget), event


@pytest.mark.parametrize("name", ["rp8", "rp25", "rp75", "four_branch", "far_tail_series"])
def test_kriging_needs_few_calls(name):
    found = estimate(*dear(name, 200), "kriging")
    assert found.converged
    assert found.pf == pytest.approx(REFERENCES[name]["pf"], rel=0.04, abs=0)
    assert found.calls < 70


@pytest.mark.parametrize("name", ["rp22", "rp53", "frechet_product", "mean_point_fails", "cannot_fail"])
def test_auto_verifies_its_surrogate_within_the_budget(name):
    found = simulate(*dear(name, 300))
    assert found.converged
    assert found.calls <= 300
    assert found.pf == pytest.approx(REFERENCES[name]["pf"], rel=0.05, abs=0)
    assert (found.cov or 0) < 0.025


@pytest.mark.parametrize("budget", [1, 12, 60, 500])
@pytest.mark.parametrize("method", ["auto", "importance", "subset", "mc", "form", "sorm"])
def test_no_method_overspends_or_misleads(method, budget):
    calls = []

    def g(x):
        calls.append(x)
        return 36 - x.sum()

    found = failure_probability(g, [stats.expon()] * 20, method, budget=budget)
    assert len(calls) <= budget
    assert found.converged or found.warnings
    if found.converged and found.bounds:
        assert found.bounds[0] <= stats.gamma.sf(36, 20) <= found.bounds[1]


def test_a_poor_surrogate_is_not_believed():
    found = simulate(*dear("rp63", 2000))
    assert not found.converged
    assert found.bounds[0] <= REFERENCES["rp63"]["pf"] <= found.bounds[1]


def test_the_sensitivity_and_design_point_come_from_the_surrogate():
    margins, event = margins_of(standard(2, "a * 3 - abs(x1) + 0 * x2", design={"a": {"low": 0, "high": 2}}))
    found = simulate(replace(margins, budget=300), event, Settings(sensitivity=True))
    assert found.pf == pytest.approx(2 * ndtr(-3), rel=0.05)
    assert found.sensitivity == pytest.approx([-6 * stats.norm.pdf(3)], rel=0.1)
    assert abs(found.design_point["x1"]) == pytest.approx(3, abs=0.05)


def test_the_gradient_of_the_likelihood():
    u = np.random.default_rng(0).normal(size=(15, 3))
    y, logs = np.sin(u).sum(axis=1), np.array([0.5, 1.0, 0.2, -5.0])
    assert_derivative(lambda logs: _deviance(logs, u, y)[0], logs, _deviance(logs, u, y)[1])
