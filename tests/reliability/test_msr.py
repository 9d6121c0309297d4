import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from betaform.reliability import msr
from betaform.reliability.events import AtLeast, Not, all_of, any_of
from betaform.reliability.linear import LinearSystem
from betaform.reliability.system import hold_directions, system_probability
from support import assert_derivative, differences
from support.systems import (
    at_least,
    binomial_quadrature,
    equally_correlated,
    in_the_plane,
    linear,
    occurs,
    parts,
    random_event,
    sampled_failures,
    scipy_parallel,
    six_bars,
)

seeds = st.integers(0, 10_000)


def close(value, tolerance):
    return pytest.approx(value, rel=tolerance, abs=0)


def truss(members, loads, beta, rng):
    """Members with their own strengths, each of which can fail in two load cases."""
    forces = rng.normal(0.6, 0.4, (2 * members, loads)) * np.tile([1, -1], members)[:, None]
    modes = parts(2 * members)
    named = [any_of(*modes[2 * i : 2 * i + 2], name=f"m{i}") for i in range(members)]
    directions = np.hstack([forces, -np.repeat(np.eye(members), 2, axis=0)])
    return named, linear(beta + rng.random(2 * members), directions)


def damage(zones, loads, rng):
    """Zones that are lost independently, and the responses to shared loads after each loss."""
    directions = np.zeros((2 * zones, loads + zones))
    directions[:zones, :loads], directions[zones:, loads:] = rng.normal(1, 0.3, (zones, loads)), np.eye(zones)
    e = parts(2 * zones)
    event = any_of(AtLeast(2, tuple(e[zones:])), *(all_of(e[i], e[zones + i]) for i in range(zones)))
    return event, linear(rng.uniform(0.5, 2, 2 * zones), directions)


def one_of_each_rule():
    rng = np.random.default_rng(3)
    members, system = truss(12, 3, 1.5, rng)
    many = np.hstack([rng.normal(0.5, 0.5, (12, 4)), np.eye(12)])
    return {
        "1 exact common source": (at_least(2, 6), six_bars(15, 11)),
        "2 exact common sources": (at_least(2, 6), six_bars(15, 11, rho=0.5)),
        "3 exact common sources": (AtLeast(2, tuple(members)), system),
        "4 exact common sources": (at_least(3, 12), linear(1.5, many)),
        "Genz": (at_least(2, 5), linear(1.2, rng.normal(0.5, 1, (5, 5)))),
        "points across": (at_least(3, 9), linear(1.5, rng.normal(1, 0.7, (9, 3)))),
        "only shared direction": damage(5, 1, rng),
        "along one direction": damage(6, 3, rng),
    }


RULES = one_of_each_rule()


@pytest.mark.parametrize(
    ("k", "count", "rho", "beta"),
    [
        (2, 100, 0.5, 3.5),
        (1, 1000, 0.5, 4.5),
        (50, 50, 0.5, 3.4),
        (7, 40, 0.9, 3),
        (3, 8, 0.999, 9),
        (9, 9, 0.2, 9),
    ],
)
def test_equally_correlated_components(k, count, rho, beta):
    found = system_probability(at_least(k, count), equally_correlated(count, rho, beta))
    assert found.pf == close(binomial_quadrature(k, count, rho, beta), 1e-5)
    assert found.integration == "1 exact common source"


@pytest.mark.parametrize(
    ("diagonal", "side", "rho", "pf"),
    [
        (17.89, 13.2, 0, 0.9987),
        (18.03, 13.53, 0.25, 1.0128),
        (18.14, 13.91, 0.5, 1.0035),
        (18.31, 14.28, 0.75, 0.9969),
    ],
)
def test_any_two_of_the_six_bars(diagonal, side, rho, pf):
    assert system_probability(at_least(2, 6), six_bars(diagonal, side, rho)).pf == close(pf * 1e-3, 1e-4)


def test_the_importance_of_the_six_bars():
    found = system_probability(at_least(2, 6), six_bars(17.89, 13.2)).importance
    assert (found["g1"], found["g6"]) == pytest.approx((0.532, 0.274), abs=5e-4)


def test_exact_sources_need_no_slow_import():
    script = """
import pickle, sys
from betaform.reliability.system import system_probability
system_probability(*pickle.load(sys.stdin.buffer))
print({"scipy.stats", "scipy.optimize", "numba"} & set(sys.modules))
"""
    given = pickle.dumps((at_least(2, 6), six_bars(18, 14, 0.5)))
    ended = subprocess.run([sys.executable, "-c", script], input=given, capture_output=True, check=True)
    assert ended.stdout.strip() == b"set()"


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_against_counting(rule):
    event, system = RULES[rule]
    found = system_probability(event, system)
    assert rule in found.integration
    failed = sampled_failures(system)
    inside = occurs(event, failed)
    assert found.pf == close(inside.mean(), 4 / np.sqrt(inside.sum()))
    for name, share in found.importance.items():
        number = int(name[1:])
        columns = [number - 1] if name[0] == "g" else [2 * number, 2 * number + 1]
        assert share == pytest.approx(
            failed[inside][:, columns].any(axis=1).mean(), abs=2 / np.sqrt(inside.sum())
        )


@pytest.mark.parametrize("rule", RULES)
def test_the_gradient_is_that_of_the_held_rule(rule):
    event, system = RULES[rule]
    held = hold_directions(event, system)
    beta = system.beta + 0.05 * np.cos(np.arange(len(system.beta)))
    ways, found = np.random.default_rng(0).normal(size=(len(beta), 3)), held(beta)
    assert_derivative(lambda t: held(beta + ways @ t).pf, np.zeros(3), found.gradient @ ways, 1e-4, 1e-7)
    assert_derivative(
        lambda t: held(beta + ways @ t).beta, np.zeros(3), found.beta_gradient @ ways, 1e-4, 1e-7
    )


@pytest.mark.parametrize("rule", ["1 exact common source", "Genz", "points across"])
def test_the_gradient_in_the_directions(rule):
    event, system = RULES[rule]
    turn = np.random.default_rng(0).normal(size=system.alpha.shape) * (system.alpha != 0)

    def pf(t):
        turned = linear(system.beta, system.alpha + t * turn)
        return hold_directions(event, turned, tolerance=1e-4)(system.beta).pf

    claimed = msr.turning_gradient(msr.make_plan(event, system, tolerance=3e-4)[0], system) * turn
    assert claimed.sum() == pytest.approx(differences(pf, [0.0], 0.01)[0], abs=0.01 * np.abs(claimed).sum())


def test_held_directions_follow_betas_that_move_far():
    event, system = at_least(1, 4), linear([3, 3, 30, 12], [[1, 0.2], [1, 0.2], [-1, 0.5], [0, 1]])
    held = hold_directions(event, system)
    for beta in ([3, 2.9, 30, 12], [3, 2.9, 2, 12], [9, 9, 9, 9], [-1, 9, np.inf, 1]):
        assert held(np.array(beta)).pf == close(
            in_the_plane(event, replace(system, beta=np.array(beta))), 2e-3
        )


@pytest.mark.parametrize("seed", range(8))
def test_full_and_singular_matrices_against_scipy(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(4, 10))
    system = linear(rng.uniform(1, 2, count), rng.normal(0.4, 1, (count, count if seed % 2 else 3)))
    series = system_probability(at_least(1, count), system).pf
    assert series == close(1 - scipy_parallel(-system.beta, system.alpha, 2e-4), 0.005)
    lower = replace(system, beta=system.beta - 2)
    parallel = system_probability(at_least(count, count), lower).pf
    assert parallel == close(scipy_parallel(lower.beta, lower.alpha, 1e-3 * parallel), 0.005)


@given(seeds, st.sampled_from([1, 3, 9]), st.sampled_from(["msr", "genz"]))
def test_two_loads_and_no_own_parts_far_into_the_tail(seed, beta, method):
    rng = np.random.default_rng(seed)
    event, system = random_event(rng, 6, 2), linear(beta + rng.normal(0, 0.3, 6), rng.normal(0.7, 1, (6, 2)))
    found = system_probability(event, system, method, importance=False)
    rays = 20_000 if found.pf > 1e-40 else 200_000  # a far corner is narrow
    assert found.pf == pytest.approx(in_the_plane(event, system, rays), rel=0.005, abs=1e-280)
    assert not found.warnings


@settings(max_examples=25)
@given(seeds)
def test_an_event_and_its_complement_sum_to_one(seed):
    rng = np.random.default_rng(seed)
    event, system = (
        random_event(rng, 5),
        linear(rng.normal(0.5, 1, 5), rng.normal(0.3, 1, (5, rng.integers(1, 7)))),
    )
    # By another rule than the event's own, so that this is no identity of the code.
    inside, outside = system_probability(event, system), system_probability(Not(event), system, "genz")
    assert inside.pf + outside.pf == pytest.approx(1, abs=2e-3)
    np.testing.assert_allclose(inside.gradient, -outside.gradient, atol=0.01)


def test_survival_keeps_its_digits():
    found = system_probability(at_least(1, 9), equally_correlated(9, 0.2, -9))
    assert found.pf == 1
    assert ndtr(found.beta) == close(binomial_quadrature(9, 9, 0.2, 9), 1e-5)
    assert np.all(found.beta_gradient > 0.1)


def test_duplicates_opposites_and_certain_components():
    a, same, opposite, behind, never, always = parts(6)
    system = linear([3, 3, -3, 3.5, np.inf, -np.inf], [[1, 1], [1, 1], [-1, -1], [-1, -1], [1, 0], [0, 1]])
    twice = system_probability(any_of(a, same, never), system)
    assert twice.pf == close(ndtr(-3), 1e-12)
    assert twice.gradient[0] == twice.gradient[1] == close(-np.exp(-4.5) / np.sqrt(8 * np.pi), 1e-12)
    assert twice.importance == pytest.approx({"g1": 1, "g2": 1, "g5": 0})
    assert system_probability(all_of(a, opposite), system).pf == 0
    assert system_probability(any_of(a, opposite), system).pf == 1
    assert system_probability(all_of(any_of(a, behind), always), system).pf == close(
        ndtr(-3) + ndtr(-3.5), 1e-12
    )


def test_components_on_one_plane_keep_their_own_parts_of_the_gradient():
    a, twin, b, c = parts(4)
    event, system = any_of(all_of(a, b), all_of(twin, c)), linear([2, 2, 0, 2], np.eye(3)[[0, 0, 1, 2]])
    claimed = system_probability(event, system).gradient
    assert_derivative(
        lambda beta: system_probability(event, replace(system, beta=beta)).pf,
        system.beta,
        claimed,
        1e-3,
        1e-4,
    )


def test_a_negligible_component_is_taken_back_when_the_event_is_rarer():
    a, b, c = parts(3)
    system = linear([3, 3, 10], [[1, 0], [-1, 1e-3], [0, 1]])
    assert system_probability(any_of(all_of(a, b), c), system).pf == close(ndtr(-10), 1e-4)


def test_a_narrow_band_between_the_points_of_the_first_scan():
    a, b, c = parts(3)
    system = linear([3.2, 3.3, 3.5], np.column_stack([[1, 1, -1], 0.011 * np.eye(3)]))
    expected = ndtr(-3.2) - ndtr(-3.3) + ndtr(-3.5)
    assert system_probability(any_of(all_of(a, Not(b)), c), system).pf == close(expected, 1e-3)


def test_a_large_truss_keeps_only_its_loads_as_sources():
    members, system = truss(300, 2, 3.5, np.random.default_rng(1))
    system.beta[30:] += 6
    found = system_probability(any_of(*members), system)
    assert found.integration == "2 exact common sources"
    assert found.pf == close(system_probability(any_of(*members[:15]), system, "genz").pf, 2e-3)
    assert len(found.importance) == 300


def test_the_error_holds_in_many_dimensions():
    rng = np.random.default_rng(2)
    system = linear(3.5, np.hstack([np.eye(150) + rng.normal(0, 0.02, (150, 150)), np.full((150, 1), 0.3)]))
    found = hold_directions(at_least(1, 150), system, tolerance=0.03)(system.beta)
    low, high = system_probability(at_least(1, 150), system, "ditlevsen").bounds
    assert low * (1 - found.error) <= found.pf <= high * (1 + found.error)
    assert found.error < 0.1


def test_an_integral_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr(msr, "_MAX_COST", 1e4)
    found = system_probability(at_least(6, 16), linear(2, np.random.default_rng(0).normal(size=(16, 16))))
    assert found.error > 0.01
    assert "an error of about" in found.warnings[0]


def test_bad_systems_are_refused():
    event = at_least(1, 2)
    with pytest.raises(ValueError, match="a beta that is a number"):
        system_probability(event, linear([1, np.nan], np.eye(2)))
    with pytest.raises(ValueError, match="length 1"):
        system_probability(event, LinearSystem([0, 1], np.ones(2), np.ones((2, 2))))
    with pytest.raises(ValueError, match=r"lacks limit states \[1\]"):
        system_probability(event, linear(1, [[1]]))
    with pytest.raises(ValueError, match="unknown system method"):
        system_probability(event, linear(1, np.eye(2)), "guess")
