import numpy as np
import pytest
from scipy.optimize import fsolve, minimize

from betaform.app import analyze, load, run
from betaform.app.mistakes import InputError
from support import CASES, assert_derivative

CASE = CASES / "two_disciplines.toml"
WIDE = ["constants.v=0.1"]
RANDOM = [*WIDE, "constants.random_y=1"]
VARIANTS = {
    "printed": ([], 3.6, []),
    "fixed": (WIDE, 3.60807, ["g2"]),
    "random": (RANDOM, 3.63882, ["g1", "g2"]),
    "union": ([*RANDOM, "targets={either={pf=0.0015}}"], 3.64183, ["either"]),
}


def normal(mean, std):
    return {"dist": "normal", "mean": mean, "std": std}


def sellar():
    return {
        "design": {
            "z1": {"low": -10, "high": 10, "start": 5},
            "z2": {"low": 0, "high": 10},
            "x": {"low": 0, "high": 10},
        },
        "random": {"a": normal(0.2, 0.02), "b": normal(0, 0.1)},
        "disciplines": {
            "one": {"outputs": {"y1": "z1^2 + z2 + x - a * y2"}, "limit_states": {"g1": "y1 - 3.16"}},
            "two": {
                "define": {"root": "sqrt(y1)"},
                "outputs": {"y2": "root + z1 + z2 + b"},
                "limit_states": {"g2": "24 - y2"},
            },
        },
        "targets": {"g1": {"beta": 3}, "g2": {"beta": 3}},
        "optimize": {"minimize": "x^2 + z2 + y1 + exp(-y2)"},
    }


def loop(formula, **entry):
    return {
        "random": {"p": normal(1, 0.1)},
        "disciplines": {"one": {"outputs": {"y": {"formula": formula, **entry}}, "limit_states": {"g": "y"}}},
    }


def outputs(problem, p):
    model = load(problem).model
    return model.at(model.space.start).margins.model.values(np.array(p, float)[:, None], [0])[:, 0]


@pytest.mark.parametrize(
    ("method", "variant", "tolerance"),
    [
        *(("auto", variant, 3e-4) for variant in VARIANTS),
        *((method, "random", 3e-4) for method in ("sora", "pma", "ria", "single-loop")),
        *(
            (method, variant, 2e-3)
            for method in ("collaborative", "subset-sora")
            for variant in ("fixed", "random")
        ),
    ],
)
def test_the_example_of_meng_and_its_variants(method, variant, tolerance):
    overrides, optimum, active = VARIANTS[variant]
    result = run(load(CASE, overrides), method=method)
    assert result.objective == pytest.approx(optimum, rel=tolerance)
    assert result.status == "verified" or method != "auto"
    for name in active:
        assert result.events[name].check.pf == pytest.approx(0.0015, rel=0.1)
    m1, m2, m3 = result.design.values()
    assert result.details["outputs"]["y12"] == pytest.approx((m1 - m2 + 2 * m3) / 3)


def test_the_solution_and_its_derivatives():
    model = load(sellar()).model
    design, u = np.array([2.0, 1.0, 0.5]), np.array([[0.7, -1.2], [-2.0, 0.4]])
    margins = model.at(design).margins
    for (a, b), found in zip(margins.variables.to_x(u), margins.values(u, [0, 1]), strict=True):
        y1, y2 = fsolve(
            lambda y, a=a, b=b: [5.5 - a * y[1] - y[0], y[0] ** 0.5 + 3 + b - y[1]], [5, 5], xtol=1e-13
        )
        np.testing.assert_allclose(found, [y1 - 3.16, 24 - y2], rtol=1e-11)
    found = margins.gradients(u, [0, 1], design=True)
    for row in (0, 1):
        assert_derivative(lambda v, row=row: margins.values(v[None], [row])[0, 0], u[row], found.inputs[row])
        assert_derivative(
            lambda d, row=row: model.at(d).margins.values(u, [row])[row, 0], design, found.design[row]
        )
    assert_derivative(
        lambda d: model.at(d).cost(np.zeros(0)).value, design, model.at(design).cost(np.zeros(0)).gradient
    )


def test_sellar_deterministic():
    problem = sellar() | {"targets": {}}
    problem["optimize"]["constraints"] = {"first": "y1 >= 3.16", "second": "y2 <= 24"}
    assert run(problem).objective == pytest.approx(3.18339, rel=1e-5)


def test_collaborative_agrees_with_the_coupled_solve_on_sellar():
    problem = sellar()
    problem["optimize"]["constraints"] = {"floor": "x + z2 >= 0.2"}
    together, apart = (run(problem, method=method) for method in ("sora", "collaborative"))
    assert apart.status == "verified"
    assert apart.objective == pytest.approx(together.objective, rel=1e-4)


def test_a_bound_on_an_output_is_a_constraint():
    result = run(load(CASE, ["disciplines.first.outputs.y12.high=0.3"]), method="deterministic")

    def cost(m):
        y12 = (m[0] - m[1] + 2 * m[2]) / 3
        return (y12 - 1) ** 2 + (m[2] - y12 - 2) ** 2 + m @ m

    bound = {"type": "ineq", "fun": lambda m: 0.9 - m[0] + m[1] - 2 * m[2]}
    assert result.objective == pytest.approx(
        minimize(cost, np.zeros(3), constraints=bound, tol=1e-12).fun, rel=1e-6
    )


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_stable_branch_is_found_in_any_units_and_none_beyond_the_fold(unit):
    p = np.array([0.2, 1.0, 1.24, 1.26, 3.0])
    found = outputs(loop(f"{unit} * p + 0.2 * y^2 / {unit}"), p) / unit
    np.testing.assert_allclose(found[:3], (1 - np.sqrt(1 - 0.8 * p[:3])) / 0.4, rtol=1e-9)
    assert np.isnan(found[3:]).all()


def test_a_start_chooses_the_branch():
    assert outputs(loop("p + 0.2 * y^2", start=5), [1])[0] == pytest.approx((1 + 0.2**0.5) / 0.4)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("p / y", 2.0),
        ("p - 30 * y", 4 / 31),
        ("(p - 4) * y / 2", 0.0),
        ("log(y) - log(p) + p", None),
        ("y + p", np.nan),
    ],
)
def test_awkward_loops(formula, expected):
    (y,) = outputs(loop(formula), [4])
    if expected is None:
        assert y == pytest.approx(np.log(y / 4) + 4)
    else:
        np.testing.assert_allclose(y, expected, atol=1e-12)


def test_points_without_a_solution_count_as_failed():
    event = analyze(loop("p + 0.2 * y^2"), method="mc", cov=0.05).events["g"]
    assert event.pf == pytest.approx(0.00621, rel=0.2)  # p > 1.25
    assert event.undefined == pytest.approx(event.pf)


def test_a_truss_inside_the_loop():
    """A bar of stiffness 1000 A whose load grows with its own stretch."""
    problem = {
        "design": {"A": {"low": 0.5, "high": 10}},
        "random": {"P": normal(100, 10)},
        "truss": {
            "E": 1000,
            "nodes": {"a": [0, 0], "b": [1, 0]},
            "members": {"m": {"nodes": ["a", "b"], "area": "A"}},
        },
        "supports": {"a": "xy", "b": "y"},
        "loads": [{"at": "b", "force": ["pull", 0]}],
        "disciplines": {
            "flow": {"outputs": {"pull": "P + 300 * stretch"}},
            "structure": {"outputs": {"stretch": "ux(b)"}, "limit_states": {"g": "0.1 - ux(b)"}},
        },
        "targets": {"g": {"beta": 3}},
        "optimize": {"minimize": "A"},
    }
    assert run(problem, method="sora").objective == pytest.approx((130 / 0.1 + 300) / 1000, rel=1e-4)
    # Taken apart, with A = 2, pull = 120 and stretch = 0.1: the limit state, and the two mismatches.
    apart, z, u = load(problem).model.coupling(), np.array([2.0, 120.0, 0.1]), np.zeros((3, 1))
    found = apart.at(z).margins.gradients(u, [0, 1, 2], design=True)
    np.testing.assert_allclose(found.values, [0.04, -10, 0.04])
    assert_derivative(lambda z: apart.at(z).margins.values(u[:1], [0, 1, 2])[0], z, found.design)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ('disciplines.second.outputs.y12="1"', "already an output of 'first'"),
        ('disciplines.second.outputs.m1="y12"', "'m1' is already in use"),
        ('disciplines.second.outputs.y21="y13"', "unknown name 'y13'"),
        ("disciplines.first.outputs.y12.low=11", "crossed"),
        ('disciplines.first.outputs.y12.start="m1"', "must be a constant"),
    ],
)
def test_mistakes(override, words):
    with pytest.raises(InputError, match=words):
        load(CASE, [override])


def test_collaborative_needs_disciplines():
    with pytest.raises(InputError, match=r"needs a file with \[disciplines\]"):
        run(CASES / "six_bar.toml", method="collaborative")
