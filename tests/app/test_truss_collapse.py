"""Collapse from problem files, against published figures, closed forms and plain Monte Carlo."""

import tomllib

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from betaform.app import analyze, load, run
from betaform.reliability.estimate import Settings
from betaform.reliability.methods import estimate
from support import CASES

DUCTILE = 'truss.behavior="ductile"'


def case(name):
    return tomllib.loads((CASES / f"{name}.toml").read_text())


def estimated(problem, method="auto", event="collapse", design=None, **settings):
    margins = problem.model.at(problem.model.space.start if design is None else design).margins
    return estimate(margins, problem.events[event], method, Settings(**settings))


def six_bar(*areas):
    overrides = [f"truss.members.m{i}.area={area}" for i, area in enumerate(areas, 1)]
    return load(case("six_bar_truss"), [*overrides, "targets={collapse={pf=1e-3}}"])


def parallel_bars(strengths, *overrides, area=1):
    """Bars side by side under a normal load, which they share equally."""
    members = {f"m{i}": {"nodes": ["a", "b"], "strength": s} for i, s in enumerate(strengths, 1)}
    problem = {
        "random": {"P": {"dist": "normal", "mean": 10, "std": 2}},
        "truss": {"E": 100, "area": area, "nodes": {"a": [0, 0], "b": [1, 0]}, "members": members},
        "supports": {"a": "xy", "b": "y"},
        "loads": [{"at": "b", "force": ["P", 0]}],
        "events": {"down": "collapse"},
        "optimize": {"minimize": "volume"},
    }
    return load(problem, overrides)


@pytest.mark.parametrize("method", ["auto", "b3"])
@pytest.mark.parametrize(
    ("areas", "pf"),
    [
        ((19.94,) * 2 + (14.44,) * 4, 0.05381),
        ((8, 36, 6, 6, 26, 6), 1.872e-4),
        ((17.89,) * 2 + (13.2,) * 4, 0.2150),
    ],
)
def test_the_six_bar_truss(areas, pf, method):
    assert estimated(six_bar(*areas), method).pf == pytest.approx(pf, rel=0.035 if method == "auto" else 0.07)


def test_the_published_event_with_the_published_forces():
    problem = load(CASES / "six_bar_progressive.toml")
    design = {"diagonal": 17.89, "side": 13.20}
    assert analyze(problem, method="msr", design=design).events["system"].pf == pytest.approx(
        0.012074, rel=0.01
    )
    result = run(problem)
    assert (result.status, result.objective) == ("verified", pytest.approx(114.157, rel=2e-3))


@pytest.mark.parametrize(
    ("name", "overrides", "method", "pf", "tolerance"),
    [
        ("ten_bar_collapse", [], "auto", 1.033e-2, 0.035),
        ("ten_bar_collapse", [], "b3", 1.033e-2, 0.1),
        ("ten_bar_collapse", [DUCTILE], "auto", 6.3e-4, 0.12),  # the reference has a c.o.v. of 4 %
        ("tower_25_collapse", [], "auto", 1.267e-3, 0.05),
        ("daniels", [], "auto", 4.642e-3, 0.03),
        ("daniels", ["fatigue.C.mean=1.36e-13"], "auto", 1.393e-2, 0.03),
    ],
)
def test_reference_probabilities(name, overrides, method, pf, tolerance):
    found = estimated(load(case(name), overrides), method)
    assert found.converged
    assert found.pf == pytest.approx(pf, rel=tolerance)


def test_b3_ranks_the_sequences_of_the_daniels_system():
    found = estimated(load(case("daniels")), "b3")
    ranked = [tuple(sequence["members"]) for sequence in found.details["sequences"]]
    assert ranked[0] == ("m1",)
    assert set(ranked[1:3]) == {("m2", "m3"), ("m3", "m2")}
    assert [sorted(members) for members in ranked[3:9]] == [["m4", "m5", "m6"]] * 6
    assert found.pf == pytest.approx(4.642e-3, rel=0.1)
    assert found.importance["m1"] > 8.5 / 46.42
    assert found.bounds[0] >= 0.95 * found.bounds[1]


def test_b3_stops_once_the_target_is_known_to_be_missed():
    problem = load(case("daniels"))
    early, whole = estimated(problem, "b3", target=1e-3), estimated(problem, "b3")
    assert 1e-3 < early.bounds[0] < whole.bounds[0] < whole.bounds[1] < early.bounds[1]
    assert early.details["paths"] < whole.details["paths"] / 2


@pytest.mark.parametrize("method", ["auto", "b3"])
@pytest.mark.parametrize(
    ("overrides", "capacity"),
    [
        ([], 16),
        ([DUCTILE], 21),
        (["truss.displacement_limit=0.07"], 14),
        (['truss.members.m1.behavior="ductile"'], 19),
    ],
)
def test_fixed_strengths_have_a_closed_form(overrides, capacity, method):
    found = estimated(parallel_bars([3, 8, 10], *overrides), method)
    assert found.pf == pytest.approx(norm.sf(capacity, 10, 2), rel=0.05)


def test_a_truss_that_cannot_collapse_or_must():
    bounded = 'random.P={dist="uniform", low=0, high=5}'
    assert estimated(parallel_bars([3, 8], bounded)).pf == 0
    assert estimated(parallel_bars([0.1, 0.1], 'random.P={dist="uniform", low=1, high=5}')).pf == 1
    assert estimated(parallel_bars([15, 15])).pf == pytest.approx(norm.sf(10), rel=0.05)


def test_sixty_independent_ways_to_fail():
    count = 60
    truss = {
        "E": 1,
        "area": 1,
        "strength": {"dist": "normal", "mean": 10, "std": 1},
        "nodes": {f"n{i}": [i, 0] for i in range(count + 1)},
        "members": {f"m{i}": {"nodes": [f"n{i}", f"n{i + 1}"]} for i in range(count)},
    }
    supports = {f"n{i}": "y" if i else "xy" for i in range(count + 1)}
    chain = {"truss": truss, "supports": supports, "loads": [{"at": f"n{count}", "force": [5, 0]}]}
    found = estimated(load(chain, ["targets.collapse={pf=0.1}"]), cov=0.015)
    assert found.pf == pytest.approx(count * norm.sf(5), rel=0.05)


@pytest.mark.parametrize(
    ("name", "method"), [("ten_bar_collapse", "auto"), ("ten_bar_collapse", "b3"), ("daniels", "b3")]
)
def test_sensitivities_against_differences_of_the_probability(name, method):
    problem = load(case(name))
    start = problem.model.space.start
    found = estimated(problem, method, sensitivity=True)
    largest = np.abs(found.sensitivity * start).max() / found.pf  # for a sum whose terms cancel
    for signs in (np.ones(len(start)), (-1.0) ** np.arange(len(start))):
        ends = [estimated(problem, design=start * np.exp(h * signs), cov=0.004).pf for h in (0.01, -0.01)]
        slope = found.sensitivity @ (start * signs) / found.pf
        assert slope == pytest.approx(np.log(ends[0] / ends[1]) / 0.02, rel=0.1, abs=0.1 * largest)


def test_the_sensitivity_includes_the_jumps():
    """If `fuse` breaks first, `main` can carry its own load; if `key` does, it gets both and fails.

    So pf is the probability of an order, and no load factor near 1 shows how it follows the design.
    """
    problem = load(JUMP)
    start = problem.model.space.start
    found = estimated(problem, sensitivity=True)
    ends = [estimated(problem, "mc", design=start * np.exp(h), cov=0.003).pf for h in (0.03, -0.03)]
    assert found.sensitivity @ start == pytest.approx((ends[0] - ends[1]) / 0.06, rel=0.15)
    assert abs(ends[0] - ends[1]) > 0.02


# Three bars in a row between two walls, with a load at either joint.
JUMP = {
    "design": {"S": {"low": 1, "high": 9, "start": 3.0}},
    "random": {name: {"dist": "lognormal", "mean": 1, "cov": 0.1} for name in ("f", "k")},
    "truss": {
        "E": 1,
        "area": 1,
        "nodes": {"a": [0, 0], "b": [1, 0], "c": [2, 0], "d": [3, 0]},
        "members": {
            "key": {"nodes": ["a", "b"], "strength": "4.2 * k"},
            "fuse": {"nodes": ["b", "c"], "strength": "S * f"},
            "main": {"nodes": ["c", "d"], "strength": 12.5},
        },
    },
    "supports": {"a": "xy", "b": "y", "c": "y", "d": "xy"},
    "loads": [{"at": "b", "force": [1, 0]}, {"at": "c", "force": [12, 0]}],
    "events": {"down": "collapse"},
}


def test_accidental_loss_as_a_result_and_as_a_target():
    problem = parallel_bars([8, 10, 12], "truss.loss={members='each'}")
    events = analyze(problem).events
    for member, capacity in (("m1", 20), ("m2", 16), ("m3", 16)):
        assert events[f"collapse_without({member})"].pf == pytest.approx(norm.sf(capacity, 10, 2), rel=0.05)
    result = run(parallel_bars([8, 10, 12], "truss.loss={beta=2}", "design.A={low=0.1, high=9}", area="A"))
    assert (result.status, result.design["A"]) == ("verified", pytest.approx(14 / 16, rel=2e-3))


def test_a_loss_that_cannot_be_survived_is_infeasible():
    result = run(parallel_bars([8], "truss.loss={pf=0.01}", "design.A={low=0.1, high=9}", area="A"))
    assert result.status == "infeasible"


def test_bounds_that_are_in_the_way_are_named():
    result = run(
        parallel_bars([8, 9], "targets.collapse={pf=1e-3}", "design.A={low=0.1, high=0.9}", area="A")
    )
    assert (result.status, result.design["A"]) == ("infeasible", 0.9)
    assert "A <= 0.9" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("more", "area"),
    [
        ([], 16 / 21),
        (["design.A={low=1e-4, high=1e4, start=1e-4}"], 16 / 21),
        (["design.A={low=0, high=100, start=100}"], 16 / 21),
        (["design.A={choices=[0.5, 0.75, 0.8, 1]}"], 0.8),
        (['optimize.constraints.stiff="ux(b) <= 0.03"'], 10 / 9),
        (['limit_states.sag="0.04 - ux(b)"', "targets.sag={beta=1}"], 1),
    ],
)
def test_ductile_bars_are_sized_beside_other_demands(more, area):
    overrides = [DUCTILE, "targets.collapse={beta=3}", "design.A={low=0.1, high=9}", *more]
    result = run(parallel_bars([3, 8, 10], *overrides, area="A"))
    assert (result.status, result.design["A"]) == ("verified", pytest.approx(area, rel=2e-3))


def test_the_six_bar_truss_is_sized_against_collapse():
    result = run(load(case("six_bar_truss"), ["targets={collapse={pf=1e-3}}"]))
    assert (result.status, result.objective) == ("verified", pytest.approx(137.30, rel=2e-3))
    assert result.objective <= run(case("six_bar_truss")).objective


def test_redistribution_makes_the_scaled_tower_lighter():
    tower = case("tower_25_collapse")
    tower["define"] = {name: f"{entry['start']} * scale" for name, entry in tower["design"].items()}
    tower["design"] = {"scale": {"low": 0.5, "high": 3, "start": 1}}
    result = run(tower)
    first = load(tower | {"targets": {"first_failure": {"pf": 1e-3}}})
    assert result.status == "verified"
    assert estimated(first, event="first_failure", design=np.array([result.design["scale"] / 0.88])).pf > 1e-3


@pytest.mark.parametrize("reliability", [None, "b3"])
def test_the_daniels_system_is_sized_against_fatigue(reliability, tmp_path):
    problem = load(case("daniels"), ["design.A1.start=0.05", "design.A3.start=0.03"])
    result = run(problem, reliability=reliability, out=None if reliability else tmp_path)
    assert (result.status, result.objective) == ("verified", pytest.approx(709.7, rel=5e-3))
    assert reliability or all((tmp_path / name).exists() for name in ("sequences.png", "fatigue.png"))


@pytest.mark.parametrize("exponent", [2, 3.5])
def test_the_fatigue_curve_of_one_bar_in_its_own_load_case(exponent):
    fatigue = f"fatigue={{life=2, cycles=10, m={exponent}, Y=1.1, C={0.05 / 20**exponent}, "
    fatigue += "case='traffic', times=[1, 2, 4], "
    loads = 'loads=[{at="b", force=["P", 0], case="traffic"}, {at="b", force=[50, 0]}]'
    load_range = 'random.P={dist="lognormal", mean=10, cov=0.2}'
    problem = parallel_bars([1e6], fatigue + "initial_crack=0.1, critical_crack=5}", loads, load_range)
    reserve = quad(lambda a: (1.1 * np.sqrt(np.pi * a)) ** -exponent, 0.1, 5)[0] / (10 * 0.05 / 20**exponent)
    spread = np.sqrt(np.log(1.04))
    result = analyze(problem).to_dict()
    assert [point["time"] for point in result["fatigue_curve"]] == [1, 2, 4]
    for point in result["fatigue_curve"]:
        critical = (reserve / point["time"]) ** (1 / exponent)
        assert point["pf"] == pytest.approx(norm.sf(np.log(critical / 10) / spread + spread / 2), rel=0.07)
    assert result["events"]["collapse"]["pf"] == pytest.approx(result["fatigue_curve"][1]["pf"], rel=0.08)
