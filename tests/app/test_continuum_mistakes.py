"""What a continuum refuses, with the key and the cause."""

import re

import numpy as np
import pytest

from betaform.app import load
from betaform.app.mistakes import InputError
from support import CASES
from support.continuum import analysis_of, at_means, beam

MESH = {"mesh": str(CASES / "l_bracket_tri.msh"), "grid": None, "size": None}
END = {"end": {"x": [10, 12]}}
CUT = {"cut": {"x": [4, 6]}}
TWO_CASES = [{"at": "tip", "force": [0, 1], "case": name} for name in ("wind", "snow")]
PATCHES = {"size": 2, "probability": 1e-3, "spare": ["tip"]}

REFUSALS = [
    ("regions.far", "selects nothing.*x from 0 to 12", {"regions": {"far": {"x": 50}}}),
    ("regions.far.x", "smaller number comes first", {"regions": {"far": {"x": [5, 1]}}}),
    ("regions.far.z", "has no z", {"regions": {"far": {"z": 0}}}),
    ("regions.hub.group", "no groups", {"regions": {"hub": {"group": "fixed"}}}),
    ("regions.hub.group", "Did you mean.*'load'", {"continuum": MESH, "regions": {"hub": {"group": "fixd"}}}),
    ("continuum.mesh", "nowhere.msh", {"continuum": MESH | {"mesh": "nowhere.msh"}}),
    ("supports", "slide along y", {"supports": {"wall": "x"}}),
    ("supports", r"turn about \(6, 0\)", {"supports": {"wall": None, "spot": "xy"}}),
    ("supports", "slide along x", {"supports": {"wall": None}}),
    ("supports.wall", "names the axes", {"supports": {"wall": "xyz"}}),
    ("supports.wal", "Did you mean 'wall'", {"supports": {"wal": "xy"}}),
    ("loads", "lies in a void region", {"regions": END, "topology": {"void": ["end"]}}),
    ("loads", "supports do not hold", {"regions": CUT, "topology": {"void": ["cut"]}}),
    ("loads", "needs the material's `density`", {"loads": [{"gravity": [0, -9.81]}]}),
    ("loads", "needs a surface", {"loads": [{"at": "spot", "pressure": 1}]}),
    ("loads", "3 entries", {"loads": [{"at": "tip", "force": [0, 0, 1]}]}),
    ("loads", "points nowhere", {"loads": [{"at": "tip", "magnitude": 1, "direction": [0, 0]}]}),
    ("loads", "exactly one of", {"loads": [{"at": "tip", "force": [0, 1], "pressure": 1}]}),
    ("continuum", "no \\[\\[loads", {"loads": []}),
    ("continuum.nu", "below 0.5", {"continuum": {"nu": 0.5}}),
    ("continuum.E", "positive", {"continuum": {"E": -1}}),
    ("continuum.grid", "whole numbers", {"continuum": {"grid": [6.5, 3]}}),
    ("continuum.grid", "GB", {"continuum": {"grid": [1e6, 1e6]}}),
    ("continuum.size", "must be a constant", {"continuum": {"size": ["F", 3]}}),
    ("continuum.oversize", "depth of a surface cell", {"continuum": {"oversize": -5}}),
    ("continuum.field.length", "positive", {"continuum": {"field": {"cov": 0.1, "length": 0}}}),
    ("topology.solid", "no cell's centre", {"topology": {"solid": ["top"]}}),
    ("topology.void", "both here and in", {"regions": CUT, "topology": {"solid": ["cut"], "void": ["cut"]}}),
    ("limit_states.g", "needs the material's `density`", {"limit_states": {"g": "1 - mass"}}),
    ("limit_states.g", "no 'uz'", {"limit_states": {"g": "uz(tip)"}}),
    ("limit_states.g", "Did you mean 'tip'", {"limit_states": {"g": "uy(tipp)"}}),
    ("limit_states.sag", "needs a load case.*'snow'", {"loads": TWO_CASES}),
    ("damage.spare", "under the load at 'tip'", {"damage": PATCHES | {"spare": []}}),
    ("damage.size", "smaller than a cell", {"damage": PATCHES | {"size": 0.5}}),
    ("damage.probability", "below 1", {"damage": PATCHES | {"probability": 1}}),
    (
        "damage.simultaneous",
        "cannot be met",
        {"damage": PATCHES | {"simultaneous": 1}, "targets": {"sag": {"pf": 1e-6}}},
    ),
]


@pytest.mark.parametrize(("key", "cause", "sections"), REFUSALS)
def test_refusal(key, cause, sections):
    with pytest.raises(InputError) as caught:
        load(beam(**sections))
    assert re.search(f"{re.escape(key)}.*{cause}", str(caught.value)), str(caught.value)


def test_all_mistakes_come_at_once():
    with pytest.raises(InputError) as caught:
        load(beam(continuum={"nu": 2}, regions={"far": {"x": 50}}, supports={"wall": "x"}))
    assert len(caught.value.mistakes) == 3


@pytest.mark.parametrize(
    ("warning", "sections"),
    [
        ("no line of nodes", {"regions": {"tip": {"x": 11.8}}}),
        ("only on supports", {"loads": [{"at": "wall", "force": [1, 1]}]}),
        (
            "grows without limit",
            {"loads": [{"at": "spot", "force": [0, 1]}], "limit_states": {"g": "von_mises"}},
        ),
    ],
)
def test_warning(warning, sections):
    assert any(warning in text for text in load(beam(**sections)).warnings)


def test_a_design_that_drops_a_load_or_a_reading_has_no_answer():
    document = beam(topology={}, limit_states={"g": "uy(spot)"})
    analysis = analysis_of(load(document))
    cut, notched = np.ones((2, 6, 3))
    cut[4], notched[2:4, 0] = 0, 0
    assert "load at 'tip'" in analysis.unsupported(cut.ravel() > 0)[0]
    assert "uy(spot) is read" in analysis.unsupported(notched.ravel() > 0)[0]
    assert analysis.anchored(cut.ravel() > 0).sum() == 12
    for design in (cut, notched):
        assert np.isnan(at_means(document, design.ravel(), g="uy(spot)")["g"])
