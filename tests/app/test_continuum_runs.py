"""Whole runs of small continua, each judged by an analysis of the design that was written."""

import meshio
import numpy as np
import pytest
from scipy.stats import norm

from betaform.app import analyze, load, run
from betaform.app.mistakes import InputError
from betaform.optimize.outcome import Monitor, Options
from betaform.topopt import analysis, schedule
from support.continuum import at_means, beam


def cantilever(**sections):
    plain = {
        "random": {"H": None},
        "continuum": {"grid": [24, 12], "size": [12, 6]},
        "regions": {"tip": {"x": 12, "y": [2.5, 3.5]}, "top": None, "span": {"x": [0, 9]}},
        "loads": [{"at": "tip", "force": [0, "-F"]}],
        "topology": {"filter_radius": 1},
        "limit_states": {"g": "1.2 + uy(tip)"},
        "targets": {"g": {"pf": 1e-3}},
        "optimize": {"minimize": "volume_fraction"},
    }
    return beam(**plain | sections)


def written(folder):
    return meshio.read(folder / "design.vtu").cell_data["density"][0]


def test_a_solid_part_is_sized_by_its_thickness():
    document = beam(
        random={"H": None},
        design={"t": {"low": 0.01, "high": 10}},
        continuum={"thickness": "t", "density": 2},
        loads=[{"at": "tip", "force": [0, "-F"]}],
        targets={"sag": {"beta": 3}},
        optimize={"minimize": "mass"},
    )
    unit = -at_means(beam(loads=[{"at": "tip", "force": [0, -1]}], continuum={"thickness": 1}), u="uy(tip)")[
        "u"
    ]
    result = run(load(document))
    assert result.status == "verified"
    assert result.design["t"] == pytest.approx((10 + 3 * 2) * unit / 2, rel=2e-3)
    assert result.objective == pytest.approx(2 * 12 * 4.5 * result.design["t"])


def test_the_true_peak_stress_of_the_written_design_meets_the_target(tmp_path):
    document = cantilever(limit_states={"g": "150 - von_mises"})
    result = run(load(document), out=tmp_path)
    peak = at_means(document, written(tmp_path), s="von_mises")["s"]
    pf = norm.sf((10 * 150 / peak - 10) / 2)
    assert result.status == "verified"
    assert pf <= 1.05e-3
    assert result.events["g"].pf == pytest.approx(pf, rel=0.05)
    assert result.objective < 0.6


def test_a_design_for_damage_survives_every_patch_and_the_ordinary_one_does_not(tmp_path):
    damaged = cantilever(
        damage={"size": 3, "region": "span", "probability": 2e-3},
        limit_states={"g": "5 + uy(tip)"},
    )
    tolerant = run(load(damaged))
    assert tolerant.status == "verified"
    assert tolerant.to_dict()["continuum"]["damage"]["severing"] == []
    assert not any("parallel" in warning for warning in tolerant.warnings)
    ordinary = run(load({key: table for key, table in damaged.items() if key != "damage"}), out=tmp_path)
    assert ordinary.objective < tolerant.objective
    assert analyze(load(damaged), design=tmp_path).events["g"].pf > 2e-3


def test_an_earlier_design_must_fit_the_domain(tmp_path):
    analyze(load(cantilever()), out=tmp_path)
    part = load(cantilever()).parts[0]
    np.testing.assert_array_equal(part.read_density(tmp_path / "design.vtu"), 1)
    for grid, cause in (([12, 24], "lie elsewhere"), ([12, 12], "288 cells")):
        other = load(cantilever(continuum={"grid": grid, "size": [12, 6]})).parts[0]
        with pytest.raises(InputError, match=cause):
            other.read_density(tmp_path / "design.vtu")
    (tmp_path / "design.vtu").write_text("<VTKFile")
    with pytest.raises(InputError, match="cannot read"):
        part.read_density(tmp_path / "design.vtu")


class Recorder(Monitor):
    """Keeps the checkpoint of every iteration, and resumes from a given one."""

    def __init__(self, saved=None):
        self.saved, self.states = saved, []

    def store(self, key, state):
        self.states.append({name: np.array(array) for name, array in state().items()})

    def recall(self, key):
        return self.saved


def test_a_rerun_with_a_tightened_stress_reaches_the_limit_and_can_be_resumed(monkeypatch):
    monkeypatch.setattr(analysis, "FIRST_MARGIN", 0.75)  # too little: no level set meets the limit
    monkeypatch.setitem(schedule.ITERATIONS, 2, 50)
    document = cantilever(
        continuum={"grid": [25, 25], "size": [10, 10]},
        regions={"wall": {"y": 10}, "tip": {"x": 10, "y": [2.8, 4]}, "top": {"x": [4, 10], "y": [4, 10]}},
        topology={"filter_radius": 0.8, "void": ["top"]},
        limit_states={},
        targets={"g": None},
        optimize={"minimize": "volume_fraction", "constraints": {"peak": "von_mises <= 74"}},
    )

    def shaped(monitor):
        problem = load(document)
        return problem.parts[0].driver()(problem.model, Options(), monitor)

    unbroken = shaped(recorder := Recorder())
    assert unbroken.iterations > 100
    assert unbroken.status == "verified"
    assert at_means(document, unbroken.design, s="von_mises")["s"] <= 74
    for saved in (recorder.states[99], recorder.states[110]):
        np.testing.assert_array_equal(shaped(Recorder(saved)).design, unbroken.design)
