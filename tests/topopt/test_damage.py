"""Damage patches against a sum over every way to lose them, each analysed as a design of its own."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import norm

from betaform.app import analyze, load
from betaform.topopt import model as continuum_model
from support.continuum import analysis_of, at_means, beam, margins_of

LIMIT = 2.2


def cantilever(**damage):
    return beam(
        random={"H": None},
        loads=[{"at": "tip", "force": [0, "-F"]}],
        regions={"middle": {"x": [4, 8]}},
        topology={},
        limit_states={"sag": f"{LIMIT} + uy(tip)"},
        **({"damage": {"size": [4, 1.5], "region": "middle", "probability": 0.1} | damage} if damage else {}),
    )


def conditional(lost):
    """pf with the patches of the mask `lost` taken out of the design."""
    density = np.ones((6, 3))
    density[2:4, list(lost)] = 0
    sag = -at_means(cantilever(), density.ravel(), u="uy(tip)")["u"]
    return 1.0 if np.isnan(sag) else norm.sf((10 * LIMIT / sag - 10) / 2)


def enumerated(probability, depth):
    return sum(
        probability ** sum(lost)
        * (1 - probability) ** (3 - sum(lost))
        * (conditional(lost) if sum(lost) <= depth else 1)
        for lost in product((False, True), repeat=3)
    )


@pytest.mark.parametrize("method", ["auto", "msr", "mc"])
@pytest.mark.parametrize("depth", [1, 3])
def test_the_probability_is_the_total(depth, method):
    found = analyze(load(cantilever(simultaneous=depth)), method=method).events["sag"]
    assert found.pf == pytest.approx(enumerated(0.1, depth), rel=0.04)


def test_losses_that_are_not_analysed_are_reported_as_a_bound():
    result = analyze(load(cantilever(simultaneous=1)))
    assert result.to_dict()["continuum"]["damage"]["unanalysed_probability"] == pytest.approx(0.028)
    assert any("upper bound" in warning for warning in result.warnings)


def test_a_patch_that_cuts_the_part_is_a_failure():
    result = analyze(load(cantilever(size=[4, 4.5], probability=0.01)))
    assert result.events["sag"].pf == pytest.approx(0.01 + 0.99 * conditional([False] * 3), rel=0.04)
    assert result.to_dict()["continuum"]["damage"]["severing"] == [1]


def test_pairs_are_analysed_when_the_target_needs_it():
    document = cantilever(probability=0.01)
    assert load({**document, "targets": {"sag": {"pf": 1e-2}}}).parts[0].depth == 1
    assert load({**document, "targets": {"sag": {"pf": 1e-4}}}).parts[0].depth == 2


def test_a_patch_in_the_void_costs_no_solve():
    problem = load(cantilever(simultaneous=1))
    density = np.ones((6, 3))
    density[2:4, 1] = 0
    margins = margins_of(problem, density.ravel())
    margins.values(np.zeros((1, margins.size)), np.arange(len(margins.names)))
    assert analysis_of(problem).solves == 3


def test_workers_give_the_same_values(monkeypatch):
    monkeypatch.setattr(continuum_model, "WORTH_SENDING", 1)
    sent = []

    def mapper(function, items):
        sent.append(len(items))
        return [function(item) for item in items]

    alone, shared = load(cantilever(simultaneous=1)), load(cantilever(simultaneous=1))
    analysis_of(shared).map = mapper
    which, u = np.arange(len(alone.limit_states)), np.ones((1, 4))
    np.testing.assert_array_equal(margins_of(shared).values(u, which), margins_of(alone).values(u, which))
    assert sent == [4]
    assert analysis_of(shared).solves == analysis_of(alone).solves
