import cloudpickle
import numpy as np
import pytest

from betaform.app import analyze, load, run
from betaform.app.mistakes import InputError
from betaform.optimize.surface import fit_surface, latin_hypercube
from betaform.reliability.model import ModelError
from support import assert_derivative

TEXT = """
[design]
t = { low = 1, high = 9 }
[random]
P = { dist = "normal", mean = 100, std = 10 }
[surfaces.runs]
table = "runs.csv"
inputs = { "thickness (mm)" = "t", load = "P" }
outputs = { s = "stress" }
[limit_states]
g = "200 - s"
[targets]
g = { beta = 3 }
[optimize]
minimize = "t"
"""


def stress(t, load):
    return 3 * load - 0.4 * load * t + t * t


# Where stress(t, 130) = 200.
OPTIMUM = 26 - np.sqrt(26**2 - 190)


def write(folder, loads=(60, 100, 140), sizes=(1, 4, 6, 9), extra=""):
    rows = [f"{t};{p};{stress(t, p):.2f}".replace(".", ",") for t in sizes for p in loads]
    (folder / "runs.csv").write_text("Runs\n\nthickness (mm);load;stress\n" + "\n".join(rows) + "\n" + extra)
    (folder / "p.toml").write_text(TEXT)
    return folder / "p.toml"


def sampled(formula, **section):
    return {
        "design": {"t": {"low": 1, "high": 9}},
        "random": {"P": {"dist": "normal", "mean": 100, "std": 10}},
        "surfaces": {"fit": {"outputs": {"s": formula}, **section}},
        "limit_states": {"g": "200 - s"},
        "targets": {"g": {"beta": 3}},
        "optimize": {"minimize": "t"},
    }


def test_a_latin_hypercube_has_one_point_in_every_slice():
    points = latin_hypercube(17, 4, np.random.default_rng(0))
    np.testing.assert_array_equal(
        np.sort((17 * points).astype(int), axis=0).T, np.tile(np.arange(17), (4, 1))
    )


@pytest.mark.parametrize("terms", ["quadratic", "squares", "linear"])
def test_the_error_is_that_of_leaving_each_run_out(terms):
    x = np.random.default_rng(0).uniform([0, 1e6, -1e-4], [1, 2e6, 1e-4], (25, 3))
    y = np.column_stack([np.sin(3 * x[:, 0]) * x[:, 1], np.exp(1e4 * x[:, 2])])
    fits = [fit_surface(np.delete(x, i, 0), np.delete(y, i, 0), "abc", "yz", terms) for i in range(25)]
    misses = np.array([fit.values(x[i : i + 1], [0, 1])[0] for i, fit in enumerate(fits)]) - y
    surface = fit_surface(x, y, "abc", "yz", terms)
    np.testing.assert_allclose(surface.errors, np.sqrt((misses**2).mean(axis=0)), rtol=1e-8)
    found = surface.gradients(x[:2], [1, 0])
    assert_derivative(
        lambda share: surface.values(x[1:2] * share, [0])[0, 0], np.ones(3), found.inputs[1] * x[1]
    )
    assert surface.leverage(x).sum() == pytest.approx(len(surface.pairs))


def test_a_table_of_a_quadratic_gives_its_optimum(tmp_path):
    result = run(write(tmp_path))
    assert result.status == "verified"
    assert result.objective == pytest.approx(OPTIMUM, rel=1e-3)
    assert result.details["surfaces"]["runs"]["outputs"]["s"]["relative_error"] < 1e-10
    assert not result.warnings


def test_a_design_point_outside_the_runs_is_named(tmp_path):
    (warning,) = run(write(tmp_path, loads=(80, 100, 120)), method="sora").warnings
    assert "design point of g leaves the fitted range" in warning
    assert "load = 130 (fitted 80 to 120)" in warning


def test_a_point_in_an_empty_corner_of_the_runs_is_named(tmp_path):
    extra = "\n".join(f"{t};{40 + 10 * t + e};{10 * t + e}" for t in range(1, 10) for e in (-2, 0, 3))
    result = analyze(load(write(tmp_path, sizes=(), extra=extra), ["design.t.start=2"]), method="form")
    assert any("means is far from every run" in warning for warning in result.warnings)


def test_a_run_without_a_result_is_left_out_and_said_so(tmp_path):
    assert "line 16" in load(write(tmp_path, extra="2;70;\n")).warnings[0]


@pytest.mark.parametrize(
    ("table", "overrides", "words"),
    [
        ({"loads": (60, 140)}, [], "'load' takes only 2"),
        ({"loads": (60,)}, [], "at least 7 runs"),
        (
            {"sizes": (), "extra": "\n".join(f"{t};{2 * t};{t}" for t in range(9))},
            [],
            "cannot tell the effects",
        ),
        ({"extra": "2;high;3"}, [], "line 16: 'high' in the column 'load'"),
        ({}, ['surfaces.runs.outputs.s="stres"'], "Did you mean"),
        ({}, ['surfaces.runs.outputs.P="stress"'], "'P' is already in use"),
        ({}, ['surfaces.runs.inputs.load="s"'], "circular"),
        ({}, ['surfaces.runs.table="none.csv"'], "none.csv"),
        ({}, ["surfaces.runs.samples=9"], "no meaning"),
    ],
)
def test_mistakes_of_a_table(tmp_path, table, overrides, words):
    with pytest.raises(InputError, match=words):
        load(write(tmp_path, **table), overrides)


def test_a_sampled_quadratic_is_exact():
    result = run(sampled("3 * P - 0.4 * P * t + t^2"), method="sora")
    assert result.objective == pytest.approx(OPTIMUM, rel=1e-5)
    assert result.details["surfaces"]["fit"]["ranges"] == {"t": [1, 9], "P": [60, 140]}
    assert not result.warnings


def test_a_poor_fit_is_shown_beside_the_model():
    result = run(sampled("4 * P / t"), method="sora")
    fit = result.details["surfaces"]["fit"]["outputs"]["s"]
    assert fit["relative_error"] > 0.05
    assert fit["error_at_design_points"] >= abs(4 * 130 / result.objective - 200) - 0.01
    assert any("cross-validated error" in warning for warning in result.warnings)
    assert any("by the model" in warning for warning in result.warnings)
    narrow = run(
        sampled("4 * P / t", ranges={"t": [2.3, 3], "P": [100, 140]})
        | {"design": {"t": {"low": 2.3, "high": 3}}},
        method="sora",
    )
    assert narrow.objective == pytest.approx(2.6, rel=2e-3)


def test_a_surface_of_a_truss_goes_to_a_worker_fitted():
    problem = load(
        sampled("force(m) / t", samples=12)
        | {
            "truss": {
                "E": 1,
                "nodes": {"a": [0, 0], "b": [1, 0]},
                "members": {"m": {"nodes": ["a", "b"], "area": "t"}},
            },
            "supports": {"a": "xy", "b": "y"},
            "loads": [{"at": "b", "force": ["P * t^2", 0]}],
        }
    )
    copy = cloudpickle.loads(cloudpickle.dumps(problem))
    solves = sum(part.solves for part in copy.parts)
    assert copy.model.at(np.array([3.0])).margins.values(np.array([[1.0]]), [0])[0, 0] == pytest.approx(
        200 - 330
    )
    assert sum(part.solves for part in copy.parts) == solves


def test_a_table_inside_coupled_disciplines(tmp_path):
    overrides = ['surfaces.runs.inputs.load="q"', 'disciplines.flow.outputs.q="P + 0.04 * s"']
    result = run(load(write(tmp_path), overrides), method="sora")
    assert stress(result.objective, 138) == pytest.approx(200, rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "section", "words"),
    [
        ("s + t", {}, "circular"),
        ("3", {}, "no variable"),
        ("P * t", {"samples": 5}, "at least 7 samples"),
        ("P * t", {"ranges": {"Q": [0, 1]}}, "no variable 'Q'"),
        ("P * t", {"ranges": {"t": [2, 1]}}, "empty"),
    ],
)
def test_mistakes_of_a_sample(formula, section, words):
    with pytest.raises(InputError, match=words):
        load(sampled(formula, **section))


def test_two_surfaces_of_each_other_are_circular():
    problem = sampled("r + t")
    problem["surfaces"]["other"] = {"outputs": {"r": "s * P"}}
    with pytest.raises(InputError, match="circular"):
        load(problem)


def test_undefined_runs_are_not_fitted_around():
    with pytest.raises(ModelError, match="undefined at"):
        analyze(sampled("sqrt(130 - P) * t"))
