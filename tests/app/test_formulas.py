import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from betaform.app import InputError, load
from betaform.app.corners import pieces
from betaform.app.event_syntax import parse_event
from betaform.app.expression import FormulaError
from betaform.app.formula import parse_formula
from betaform.app.operations import FUNCTIONS
from betaform.app.tape import Tape
from betaform.reliability.events import Component, margin
from support import assert_derivative

NORMAL = {"dist": "normal", "mean": 0.5, "std": 0.1}


def model_of(*formulas, **tables):
    limit_states = {f"g{place}": text for place, text in enumerate(formulas)}
    problem = load({"random": {"x": NORMAL, "y": NORMAL}, "limit_states": limit_states, **tables})
    return problem.model.at(problem.model.space.start).margins.model


def value(text, x=0.3, y=0.7, **tables):
    return model_of(text, **tables).values(np.array([[x, y]]), [0])[0, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("2 * 3^2", 18),
        ("1 + 2^2 * x", 2.2),
        ("8 / 4 / 2", 1),
        ("1 - 2 - 3", -4),
        ("--x", 0.3),
        ("1.e3 + .5 + 1_000", 2000.5),
        ("min(3, x, y)", 0.3),
        ("where(x < y, 1, 2) + where(x >= y, 10, 20)", 21),
        ("where(0 < x <= 0.3, 1, 2)", 1),
        ("2 × x − y", -0.1),
        ("atan2(1, 1) / pi", 0.25),
    ],
)
def test_precedence_and_spelling(text, expected):
    assert value(text) == pytest.approx(expected)


UNARY = [name for name, operation in FUNCTIONS.items() if len(operation.partials) == 1]


@pytest.mark.parametrize("name", UNARY)
def test_functions_agree_with_the_standard_library(name):
    assert value(f"{name}(x)") == pytest.approx(getattr(math, name, abs)(0.3))


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x * y)" for name in UNARY),
        *("atan2(x, y)", "min(x, y) * max(x, y^2)", "x**y - x / y", "-(x - 1)**2", "abs(x - y)"),
        "where(x > y, sqrt(x - y), x * y)",  # the branch that is not taken is undefined
    ],
)
@pytest.mark.parametrize("rows", [1, 3])
def test_derivatives(text, rows):
    model, point = model_of(text), np.array([0.3, 0.7])
    found = model.gradients(np.tile(point, (rows, 1)), [0] * rows)
    assert_derivative(lambda x: model.values(x[None], [0])[0, 0], point, found.inputs[-1])


def test_design_gradients_follow_means_definitions_and_constraints():
    model = load(
        {
            "design": {"a": {"low": 1, "high": 3}, "b": {"low": 1, "high": 4}},
            "random": {"x": {"dist": "lognormal", "mean": "a * b", "cov": 0.1}},
            "define": {"second": "first * a", "first": "x + b**2"},
            "limit_states": {"g": "second - 3"},
            "optimize": {"maximize": "second", "constraints": {"c": "abs(first - a) <= 20"}},
        }
    ).model
    start, u, none = model.space.start, np.array([[0.7]]), np.zeros(0)
    here = model.at(start)
    assert here.cost(none).value == pytest.approx(-(5 + 2.5**2) * 2)
    assert_derivative(lambda d: model.at(d).cost(none).value, start, here.cost(none).gradient)
    assert_derivative(lambda d: model.at(d).constraints()[0], start, here.constraints()[1])
    claimed = here.margins.gradients(u, [0], design=True).design[0]
    assert_derivative(lambda d: model.at(d).margins.values(u, [0])[0, 0], start, claimed)


def test_a_comparison_with_an_undefined_side_is_undefined():
    assert math.isnan(value("where(sqrt(x - y) < 1, 1, 2)"))


def test_a_users_name_hides_a_built_in_one():
    assert value("pi + min + min(x, y)", constants={"pi": 3, "min": 10}) == pytest.approx(13.3)


def test_long_sums_and_long_chains_of_definitions():
    chain = {f"d{i}": f"d{i + 1} + x" for i in range(1500)} | {"d1500": 0}
    model = pickle.loads(pickle.dumps(model_of("d0", " + ".join(["y"] * 5000), define=chain)))
    np.testing.assert_allclose(model.values(np.array([[1.0, 2.0]]), [0, 1]), [[1500, 10000]])


@pytest.mark.parametrize(
    "text", ["(" * 101 + "x" + ")" * 101, "x" + "^x" * 500, "sin(" * 5000, "x+" * 600_000]
)
def test_past_a_limit_the_refusal_names_it(text):
    with pytest.raises(InputError, match="limit"):
        model_of(text)


def test_nesting_up_to_the_limit_is_read():
    assert value("abs(" * 100 + "x" + ")" * 100) == 0.3


def test_an_event_that_doubles_at_each_name_is_refused():
    events = {f"e{i + 1}": f"any(e{i}, e{i})" for i in range(40)} | {"e0": "g0"}
    with pytest.raises(InputError, match="the limit is 1,000,000"):
        model_of("x", events=events)


def test_code_is_not_run(tmp_path):
    with pytest.raises(InputError):
        model_of(f"__import__('os').mkdir('{tmp_path}/made')")
    assert not list(tmp_path.iterdir())


FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "2.0", "0.25"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*"), inner).map(" ".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        inner.map("sin({})**2".format),
        inner.map("{} / y".format),
    ),
    max_leaves=12,
)


@settings(max_examples=150)
@given(FORMULAS)
def test_formulas_mean_what_they_mean_in_python(text):
    assert value(text) == pytest.approx(eval(text, {"x": 0.3, "y": 0.7, "sin": math.sin}), abs=1e-9)


WORDS = [*"()+-*/^,<=.'\" 019exσ²", "**", "<=", "1e999", "min", "where", "any", "not", "atleast", "g"]


@settings(max_examples=600)
@given(st.lists(st.sampled_from(WORDS), max_size=12).map("".join) | st.text(max_size=8))
def test_any_text_is_read_or_refused_with_a_reason(text):
    for parse in (parse_formula, lambda text: parse_event(text, lambda name, _: Component(0, name))):
        try:
            outcome = parse(text)
        except FormulaError as error:
            outcome = str(error)
        assert outcome


EVENTS = st.recursive(
    st.sampled_from("abc"),
    lambda inner: st.one_of(
        inner.map("not({})".format),
        st.tuples(
            st.sampled_from(["any(", "all(", "atleast(2, "]), st.lists(inner, min_size=2, max_size=3)
        ).map(lambda pair: pair[0] + ", ".join(pair[1]) + ")"),
    ),
    max_leaves=10,
)


@given(EVENTS, st.tuples(*[st.booleans()] * 3))
def test_events_mean_what_they_mean_in_python(text, failed):
    event = parse_event(text, lambda name, _: Component("abc".index(name), name))
    logic = {"any": lambda *e: any(e), "all": lambda *e: all(e), "atleast": lambda k, *e: sum(e) >= k}
    expected = eval(text, logic | dict(zip("abc", failed, strict=True)))
    assert (margin(event, np.where([failed], -1.0, 1.0), {0: 0, 1: 1, 2: 2})[0] <= 0) == expected


CORNERED = st.recursive(
    st.sampled_from(["x", "y", "0.4"]),
    lambda inner: st.one_of(
        st.tuples(
            st.sampled_from(["min({}, {})", "max({}, {})", "({} - {})", "({} + {})", "{} * {}"]), inner, inner
        ).map(lambda parts: parts[0].format(*parts[1:])),
        st.tuples(st.sampled_from(["abs({})", "-{}", "-2 * {}", "{} / 3"]), inner).map(
            lambda p: p[0].format(p[1])
        ),
    ),
    max_leaves=6,
)


@settings(max_examples=200)
@given(CORNERED, st.booleans())
def test_a_formula_is_the_least_or_the_largest_of_its_pieces(text, least):
    node = parse_formula(text)
    x, y = np.random.default_rng(0).normal(size=(2, 20))
    whole, *parts = Tape([node, *pieces(node, least)]).values(lambda name: {"x": x, "y": y}[name.value[0]])
    np.testing.assert_allclose(
        (np.min if least else np.max)(np.broadcast_arrays(*parts, x)[:-1], axis=0), whole, atol=1e-12
    )


def test_a_two_sided_limit_has_two_smooth_pieces():
    assert pieces(parse_formula("1 - abs(x) / 2")) == [
        parse_formula("1 - x / 2"),
        parse_formula("1 - (-x) / 2"),
    ]
