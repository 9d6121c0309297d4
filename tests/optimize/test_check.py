"""The rule that verifies a target, and the simulations that steer towards it."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from betaform.optimize.check import aim, check_targets, simulate_targets, true_offsets, verifies
from betaform.optimize.design import Target
from betaform.reliability.estimate import Estimate, Settings
from betaform.reliability.events import Component
from support.targets import above, in_the_plane, model_of


@pytest.mark.parametrize(
    ("pf", "cov", "bounds", "verified"),
    [
        (1.04e-3, 0.02, None, True),
        (1.06e-3, 0.001, None, False),
        (1.0e-3, 0.021, None, False),
        (0.8e-3, 0.1, None, True),
        (0.9e-3, 0.1, None, False),
        (0.0, None, (0.0, 4e-4), True),
        (0.0, None, (0.0, 4e-3), False),
        (0.0, None, None, False),
        (np.nan, 0.01, (0.0, 1e-4), False),
    ],
)
def test_the_rule(pf, cov, bounds, verified):
    assert verifies(Estimate(pf, "mc", cov=cov, bounds=bounds), 1e-3) == verified


@pytest.mark.parametrize("cov", [0.005, 0.01, 0.015, 0.02, 0.05, 0.15])
def test_a_design_steered_to_the_aim_practically_never_fails_its_check_by_chance(cov):
    rng = np.random.default_rng(0)
    goal = aim(Target("g", Component(0, "g"), 1e-3), Estimate(1e-3, "mc", cov=cov))
    check_cov = max(cov, 0.01)
    checks = goal * np.exp(cov * rng.normal(size=4000) + check_cov * rng.normal(size=4000))
    assert np.mean([verifies(Estimate(pf, "mc", cov=check_cov), 1e-3) for pf in checks]) > 0.995
    assert goal == 1e-3 or cov > 0.01


def curved(size):
    model = model_of(in_the_plane({"g": "d1 + 0.5 * u1**2 - u2"}, "d1", {"g": 1e-3}))
    return model.at(np.full(2, size)).margins, model.targets


def test_the_check_draws_numbers_that_no_steering_run_draws():
    margins, targets = curved(3.0)
    steered = [
        simulate_targets(margins, targets, Settings(), stream, 0.01)["g"].pf for stream in (0, 0, 1, 2)
    ]
    assert steered[0] == steered[1]
    assert len({*steered, check_targets(margins, targets, Settings())["g"].check.pf}) == 4


def test_a_target_met_by_far_is_checked_cheaply():
    calls = []
    for size in (3.0, 6.0):
        margins, targets = curved(size)
        assert check_targets(margins, targets, Settings())["g"].verified
        calls.append(margins.tally.calls)
    assert calls[1] < calls[0]


def test_the_offset_is_the_true_index_less_forms():
    margins, targets = curved(3.0)
    pf = above(lambda u1: 3 + 0.5 * u1**2)
    assert pf < 0.6 * ndtr(-3)
    assert true_offsets(margins, targets, Settings())["g"] == pytest.approx(-ndtri(pf) - 3, abs=0.006)
