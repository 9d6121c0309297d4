"""The responses of a continuum against closed forms and reference answers, and their derivatives."""

import tomllib

import numpy as np
import pytest

from betaform.app import load
from betaform.topopt.analysis import FIRST_MARGIN
from betaform.topopt.stage import Stage
from support import CASES, assert_derivative
from support.continuum import analysis_of, at_means, beam, margins_of


def case(name):
    return tomllib.loads((CASES / f"{name}.toml").read_text())


def test_solid_bridge_has_the_reference_deflections():
    document = {**case("bridge"), "loads": [{"at": "p1", "force": [0, 1]}]}
    found = at_means(document, a="uy(p1)", b="uy(p2)", c="uy(p3)")
    np.testing.assert_allclose(list(found.values()), [3.88304e-3, 2.88567e-3, 1.93894e-3], rtol=3e-6)


def test_solid_3d_bridge_has_the_reference_deflections():
    found = at_means(case("bridge_3d"), a="-uz(p1)", b="-uz(p2)", c="-uz(p3)")
    np.testing.assert_allclose(list(found.values()), [0.211146, 0.252641, 0.211171], rtol=3e-6)


def test_grey_beam_has_the_reference_compliance():
    assert at_means(case("mbb"), np.full(7500, 0.5), c="compliance")["c"] == pytest.approx(
        1033.0446, rel=1e-7
    )


def bar(loads, **continuum):
    """A bar of 12 by 4.5 that is free to contract."""
    regions = {"corner": {"x": 0, "y": 0}}
    return beam(loads=loads, regions=regions, supports={"wall": "x", "corner": "y"}, continuum=continuum)


@pytest.mark.parametrize(
    ("plane", "stiffening", "mises"),
    [("stress", 1, 1), ("strain", 1 / (1 - 0.3**2), (1 - 0.3 + 0.3**2) ** 0.5)],
)
def test_a_pressure_compresses_a_bar(plane, stiffening, mises):
    document = bar([{"at": "tip", "pressure": 7}], plane=plane)
    found = at_means(document, u="ux(tip)", s="von_mises", c="compliance", v="volume")
    shortening = 7 * 12 / (2000 * stiffening)
    expected = {"u": -shortening, "s": 7 * mises, "c": 7 * 4.5 * 0.5 * shortening, "v": 12 * 4.5 * 0.5}
    assert found == pytest.approx(expected, rel=1e-7)


def test_a_bar_hangs_under_its_own_weight():
    document = bar([{"gravity": [9.81, 0]}], density=3, nu=0)
    found = at_means(document, u="ux(tip)", m="mass", s="von_mises")
    expected = {"u": 3 * 9.81 * 12**2 / (2 * 2000), "m": 3 * 12 * 4.5 * 0.5, "s": 3 * 9.81 * 11}
    assert found == pytest.approx(expected, rel=1e-7)


def test_a_load_without_a_case_acts_in_every_case():
    loads = [
        {"at": "tip", "force": [5, 0]},
        {"at": "tip", "force": [2, 0], "case": "pull"},
        {"at": "tip", "magnitude": 11, "direction": [-4, 0], "case": "push"},
    ]
    found = at_means(bar(loads), a="ux(tip, pull)", b="ux(tip, push)", c="von_mises(push)")
    area = 4.5 * 0.5
    assert found == pytest.approx({"a": 7 * 12 / (2000 * area), "b": -6 * 12 / (2000 * area), "c": 6 / area})


def test_stress_leaves_out_regions_and_void():
    document = beam(topology={}, regions={"root": {"x": [0, 4]}, "rest": {"x": [4, 12]}})
    plain = at_means(document, whole="von_mises", rest="von_mises(rest)")
    document["continuum"]["ignore_stress"] = ["root"]
    assert at_means(document, whole="von_mises")["whole"] == pytest.approx(plain["rest"])
    assert plain["rest"] < 0.9 * plain["whole"]


EVERYTHING = {
    "random": {
        "Y": {"dist": "lognormal", "mean": 2000, "cov": 0.1},
        "rho": {"dist": "lognormal", "mean": 0.1, "cov": 0.1},
        "turn": {"dist": "normal", "mean": 0.3, "std": 0.2},
    },
    "design": {"t": {"low": 0.1, "high": 1, "start": 0.5}},
    "continuum": {"E": "Y", "thickness": "t", "density": "rho"},
    "topology": {},
    "loads": [
        {"at": "tip", "magnitude": "F", "direction": ["sin(turn)", "-cos(turn)"], "case": "a"},
        {"at": "top", "pressure": "H", "case": "b"},
        {"gravity": [1, -9.81]},
    ],
    "limit_states": {
        "loaded": "uy(tip, a)",
        "elsewhere": "ux(spot, b)",
        "work": "compliance(b)",
        "peak": "von_mises(a)",
        "amounts": "mass + volume * volume_fraction",
    },
}
UNCERTAIN = {
    "fixed": {},
    "field": {"field": {"cov": 0.3, "length": 5, "terms": 3}},
    "oversize": {"oversize": "0.1 + 0.05 * turn"},
    "nu": {"nu": "0.2 + 0.1 * turn", "plane": "strain"},
    "designed": {"nu": "0.5 * t", "oversize": "0.2 * t"},
}


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("material", UNCERTAIN)
def test_every_derivative(material, exact):
    problem = load(beam(**{**EVERYTHING, "continuum": EVERYTHING["continuum"] | UNCERTAIN[material]}))
    check_derivatives(problem, np.arange(5), exact)


def test_derivatives_of_damaged_states():
    damage = {"size": [2, 1.5], "probability": 1e-3, "region": "middle"}
    document = beam(**EVERYTHING, damage=damage, regions={"middle": {"x": [2, 6], "y": [0, 1.5]}})
    problem = load(document)
    which = [index for index, name in enumerate(problem.limit_states) if name.endswith("without patch 2")]
    assert len(which) == 4
    check_derivatives(problem, np.array(which), exact=False)


def test_derivatives_in_3d():
    document = beam(
        continuum={
            "grid": [3, 2, 2],
            "size": [12, 4.5, 3],
            "thickness": None,
            "density": 0.1,
            "oversize": "H / 20",
        },
        supports={"wall": "xyz"},
        loads=[{"at": "tip", "force": ["H", "-F", 2]}, {"gravity": [0, 0, -9]}],
        topology={},
        limit_states={"u": "uz(spot)", "s": "von_mises"},
    )
    check_derivatives(load(document), np.arange(2), exact=False)


def check_derivatives(problem, which, exact):
    analysis, rng = analysis_of(problem), np.random.default_rng(1)
    analysis.stage = Stage(tolerance=1e-12, exact=exact, progress=0.2)
    design = problem.model.space.start.copy()
    design[-problem.cells :] = rng.uniform(0.15, 0.95, problem.cells)
    u = rng.normal(size=margins_of(problem).size)
    points = np.tile(u, (len(which), 1))
    margins_of(problem, design).gradients(points, which, design=True)  # sets the scale of the stress
    state = analysis.state()

    def at(design):
        analysis.restore(state)
        return margins_of(problem, design)

    found = at(design).gradients(points, which, design=True)
    values = at(design).values(u[None], which)[0]
    np.testing.assert_allclose(found.values, values, rtol=1e-8)
    sizes = np.abs(values)  # so that every response is checked to its own scale
    margins = at(design)
    assert_derivative(
        lambda u: margins.values(u[None], which)[0] / sizes, u, found.inputs / sizes[:, None], step=1e-4
    )
    assert_derivative(
        lambda d: at(d).values(u[None], which)[0] / sizes, design, found.design / sizes[:, None], step=1e-4
    )


def test_the_relaxed_stress_is_rescaled_to_the_true_peak():
    problem = load(beam(topology={}, limit_states={"peak": "von_mises"}))
    u = np.zeros((1, 2))
    true = margins_of(problem).values(u, [0])[0, 0]
    analysis_of(problem).stage = Stage(exact=False, progress=0.0)
    first, second = (margins_of(problem).gradients(u, [0], design=True).values[0] for _ in range(2))
    assert first > 1.1 * true
    assert second == pytest.approx(FIRST_MARGIN * true)


def test_tightening_raises_the_relaxed_stress_to_that_of_a_delivered_design():
    problem = load(beam(topology={}, limit_states={"peak": "von_mises"}))
    analysis, u = analysis_of(problem), np.zeros((1, 2))
    notched = np.ones((6, 3))
    notched[1, 0] = 0
    true = margins_of(problem, notched.ravel()).values(u, [0])[0, 0]
    whole = margins_of(problem).values(u, [0])[0, 0]
    analysis.stage = Stage(exact=False)
    solid = margins_of(problem).gradients(u, [0], design=True)
    assert not analysis.tighten(np.ones(18), 1.0)
    assert analysis.tighten(notched.ravel(), 1.0)
    rising = [margins_of(problem).values(u, [0])[0, 0] for _ in range(70)]
    assert rising[0] < rising[1] < true
    assert rising[-1] == pytest.approx(1.1 * 1.08 * whole, rel=1e-5)  # the first margin, and one step
    for _ in range(2):
        margins_of(problem).gradients(u, [0], design=True)
        assert analysis.tighten(notched.ravel(), 1.0)
        rising += [margins_of(problem).values(u, [0])[0, 0] for _ in range(70)]
    assert rising[-1] == pytest.approx(true, rel=1e-5)
    assert true > solid.values[0]
