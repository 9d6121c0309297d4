"""The random field of the modulus, and the over- or undersize."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

from betaform.app import analyze, load
from betaform.fem.grid import Grid
from betaform.topopt.field import karhunen_loeve
from betaform.topopt.oversize import Surface
from support.continuum import at_means, beam


def test_the_exponential_kernel_has_its_closed_form_eigenvalues():
    """On [-a, a] they are 2 c / (w^2 + c^2), with c = w tan(w a) or w = -c tan(w a)."""
    a, c = 5.0, 1 / 4
    even = brentq(lambda w: c - w * np.tan(w * a), 1e-9, np.pi / (2 * a) - 1e-9)
    odd = brentq(lambda w: w + c * np.tan(w * a), np.pi / (2 * a) + 1e-9, np.pi / a)
    grid = Grid((400, 1), (2 * a, 1.0))
    modes = karhunen_loeve(grid.centres, grid.volumes, 0.2, np.array([1 / c, 1]), "exponential", 2).modes
    expected = np.log1p(0.2**2) * 2 * c / (np.array([even, odd]) ** 2 + c**2)
    np.testing.assert_allclose(modes**2 @ grid.volumes, expected, rtol=1e-3)


def test_clustered_cells_keep_the_covariance():
    grid, length = Grid((90, 40), (9e-3, 4e-3)), np.array([3e-3, 2e-3])
    expansion = karhunen_loeve(grid.centres, grid.volumes, 0.1, length, "gaussian")
    some = np.random.default_rng(0).choice(3600, 50)
    apart = (grid.centres[some, None] - grid.centres[some]) / length
    covariance = expansion.modes[:, some].T @ expansion.modes[:, some] / np.log1p(0.1**2)
    np.testing.assert_allclose(covariance, np.exp(-np.sum(apart**2, axis=2)), atol=0.02)
    assert 0.998 < expansion.captured <= 1


def test_a_field_that_loses_much_variance_is_warned_of():
    problem = load(beam(continuum={"field": {"cov": 0.1, "length": 1, "terms": 2}}))
    assert any("of its variance" in warning for warning in problem.warnings)


def test_a_very_long_field_is_a_lognormal_modulus():
    document = beam(
        random={"F": None, "H": None},
        continuum={"field": {"cov": 0.2, "length": 1e6}},
        loads=[{"at": "tip", "force": [0, -10]}],
    )
    sag = -at_means(beam(loads=document["loads"]), u="uy(tip)")["u"]
    sigma = np.sqrt(np.log1p(0.2**2))
    expected = norm.cdf((np.log(sag / 1.2) + sigma**2 / 2) / sigma)
    found = analyze(load({**document, "limit_states": {"sag": "1.2 + uy(tip)"}}), method="form")
    assert 1e-4 < expected < 0.1
    assert found.events["sag"].pf == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("offset", [-0.2, 0.3])
def test_an_oversize_changes_the_section_of_a_bar(offset):
    document = beam(
        continuum={"grid": [24, 4], "size": [24, 4], "nu": 0, "oversize": offset, "thickness": 1},
        regions={"tip": {"x": 24}, "near": {"x": 8}, "far": {"x": 16}, "top": None},
        loads=[{"at": "tip", "force": [10, 0]}],
    )
    found = at_means(document, strain="(ux(far) - ux(near)) / 8")
    assert found["strain"] == pytest.approx(10 / (2000 * (4 + 2 * offset)), rel=1e-3)


def test_a_staircase_has_about_the_surface_of_its_slope():
    grid = Grid((100, 100), (2.0, 2.0))
    disc = np.linalg.norm(grid.centres - 1, axis=1) < 0.8
    exposure = Surface(grid, np.zeros(grid.points.shape, bool)).exposure(disc.astype(float))
    assert exposure[disc] @ grid.volumes[disc] == pytest.approx(2 * np.pi * 0.8, rel=0.07)


def test_an_oversize_deeper_than_a_cell_is_undefined():
    document = beam(random={"off": {"dist": "normal", "mean": -3, "std": 1}}, continuum={"oversize": "off"})
    assert np.isnan(at_means(document, u="uy(tip)")["u"])


def test_a_random_oversize_against_quadrature():
    def document(offset):
        return beam(
            random={"H": None, "off": {"dist": "normal", "mean": 0, "std": 0.15}},
            continuum={"oversize": offset},
            loads=[{"at": "tip", "force": [0, "-F"]}],
            limit_states={"sag": "1.2 + uy(tip)"},
        )

    points, weights = np.polynomial.hermite_e.hermegauss(15)
    sags = np.array([-at_means(document(0.15 * float(point)), u="uy(tip)")["u"] for point in points])
    expected = weights @ norm.sf((10 * 1.2 / sags - 10) / 2) / weights.sum()
    assert expected > 2 * norm.sf((10 * 1.2 / sags[7] - 10) / 2)
    assert analyze(load(document("off"))).events["sag"].pf == pytest.approx(expected, rel=0.05)
