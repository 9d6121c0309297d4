"""The stepper, the program that it solves, and the resumption of long loops."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.special import ndtri

from betaform.optimize.advice import target_warnings
from betaform.optimize.allocation import Systems
from betaform.optimize.design import Target
from betaform.optimize.directions import unit
from betaform.optimize.literals import literals, monotone, occurs
from betaform.optimize.outcome import Monitor, Options
from betaform.optimize.program import Correction, Program
from betaform.optimize.shortfalls import of_points, points_along, tangents_at, tangents_at_means
from betaform.optimize.single_loop import SingleLoop
from betaform.reliability.events import AtLeast, Component, Not, all_of, any_of
from support import assert_derivative
from support.targets import in_the_plane, model_of, searched, solved, with_margins

A, B, C = (Component(index, name) for index, name in enumerate("abc"))


def test_a_step_asks_for_one_design():
    model, designs = model_of("six_bar"), []
    loop = SingleLoop(replace(model, at=lambda d: designs.append(d) or model.at(d)), Options())
    steps = [loop.step() for _ in range(25)]
    assert len(designs) == 25
    assert steps[-1].cost == pytest.approx(103.392, rel=1e-4)
    assert steps[-1].betas["system"] == pytest.approx(-ndtri(1e-3), abs=1e-3)


@pytest.mark.parametrize("event", ["g", "either"])
def test_an_offset_moves_the_aim(event):
    problem = in_the_plane(
        {"g": "d1 - u1", "far": "20 - u2"}, "d1 + d2", {event: 1e-3}, {"either": "any(g, far)"}
    )
    loop = SingleLoop(model_of(problem), Options())
    loop.offsets = {event: -0.5}
    for _ in range(30):
        loop.step()
    assert loop.design[0] == pytest.approx(0.5 - ndtri(1e-3), abs=1e-3)


def test_the_first_step_reports_the_index_of_the_design():
    problem = in_the_plane({"g1": "d1 - u1", "g2": "d2 - u2"}, "d1 + d2", {"s": 1e-3}, {"s": "any(g1, g2)"})
    step = SingleLoop(model_of(problem), Options(), np.array([2.0, 9.0])).step()
    assert step.betas["s"] == pytest.approx(2.0, abs=1e-3)


def test_a_restored_state_goes_on_exactly(tmp_path):
    model = model_of("engine")
    first, second = SingleLoop(model, Options()), SingleLoop(model, Options())
    first.offsets = {"system": 0.1}
    for _ in range(4):
        first.step()
    np.savez(tmp_path / "state.npz", **first.state())
    second.restore(dict(np.load(tmp_path / "state.npz")))
    assert [first.step() for _ in range(4)] == [second.step() for _ in range(4)]


class Interrupted(Exception):
    pass


class Keeper(Monitor):
    """Saves at every offer, and breaks the run off after some steps."""

    def __init__(self, steps=np.inf, earlier=None):
        self.steps, self.earlier, self.saved, self.count = steps, earlier or {}, {}, 0

    def step(self, iteration):
        self.count += 1
        if self.count >= self.steps:
            raise Interrupted

    def store(self, key, state):
        self.saved[key] = {name: np.array(value) for name, value in state().items()}

    def recall(self, key):
        return self.earlier.get(key)


@pytest.mark.parametrize(
    ("case", "method"),
    [("six_bar", "single-loop"), ("engine", "sora"), ("lee_jung_sine", "auto"), ("rough", "auto")],
)
def test_a_resumed_run_ends_at_the_same_design(case, method):
    model = with_margins(model_of("youn_choi"), rough=frozenset({0})) if case == "rough" else model_of(case)
    whole = Keeper()
    expected = searched(model, method, monitor=whole)
    broken = Keeper(0.9 * whole.count)
    with pytest.raises(Interrupted):
        searched(model, method, monitor=broken)
    resumed = Keeper(earlier=broken.saved)
    outcome = searched(model, method, monitor=resumed)
    np.testing.assert_array_equal(outcome.design, expected.design)
    assert outcome.iterations == expected.iterations
    assert resumed.count < whole.count


def test_the_derivatives_of_the_program():
    """Every kind of row: a constraint, signed slots, a corrected single target and system, and a risk."""
    problem = in_the_plane(
        {"g1": "d1 * R - 3 - u1", "g2": "d2**2 - u2 - 0.1 * u1**2"},
        "d1 * d2 + 40 * pf(either)",
        {"g1": 0.01, "odd": 0.05},
        {"either": "any(g1, g2)", "odd": "all(not(g1), g2)"},
    )
    problem["random"]["R"] = {"dist": "lognormal", "mean": "d2", "cov": 0.2}
    problem["optimize"]["constraints"] = {"slender": "d1 <= d2**3"}
    model, x = model_of(problem), np.array([2.5, 1.6, -1.0, 1.7, 1.2])
    slopes, lifts = np.array([[0.3, -0.4], [-0.2, 0.5]]), np.array([0.05, 0.0])
    tilted = Correction(0.2, slopes, np.array([2.3, 1.5]), np.array([1.0, 0.7]), lifts)
    program = replace(Program.of(model), corrections={"g1": tilted, "odd": tilted})
    alpha = unit(np.random.default_rng(1).normal(size=(4, 3)), np.zeros((4, 3)))
    held = Systems(program.slots, alpha)

    def evaluate(x):
        state, levels = model.at(x[:2]), program.levels(x[:2], x[2:])
        tangents = tangents_at(state.margins, program.slots, points_along(levels, alpha), 2)
        return program.evaluate(state, x[:2], levels, held, of_points(tangents, levels, alpha, np.ones(4)))

    found = evaluate(x)
    assert_derivative(lambda x: evaluate(x).cost, x, found.gradient)
    assert_derivative(lambda x: evaluate(x).values, x, found.jacobian)

    slots = Program.deterministic(model).slots
    at_means = tangents_at_means(model.at(x[:2]).margins, slots, 2)
    assert_derivative(
        lambda d: tangents_at_means(model.at(d).margins, slots, 2).values, x[:2], at_means.design
    )


def random_event(rng, depth):
    if depth == 0:
        return (A, B, C)[rng.integers(3)]
    if rng.random() < 0.3:
        return Not(random_event(rng, depth - 1))
    parts = tuple(random_event(rng, rng.integers(depth)) for _ in range(rng.integers(1, 5)))
    return AtLeast(int(rng.integers(1, len(parts) + 1)), parts)


def test_the_monotone_form_is_the_same_event():
    rng = np.random.default_rng(0)
    for _ in range(200):
        event = random_event(rng, 3)
        signed = literals(event)
        rewritten = monotone(event, signed.index)
        for fails in product([False, True], repeat=3):
            slots = frozenset(i for i, (state, sign, _) in enumerate(signed) if fails[state] == (sign > 0))
            assert occurs(rewritten, slots) == occurs(event, frozenset(np.flatnonzero(fails).tolist()))


def test_parallel_and_negated_limit_states_are_warned_of_unless_another_target_holds_them():
    second = [Target(part.name, part, 0.5) for part in (A, B, C)]
    assert target_warnings([Target("s", any_of(A, any_of(B, C)), 0.01)]) == []
    parallel = Target("s", any_of(all_of(A, B), C), 0.01)
    (warning,) = target_warnings([parallel])
    assert "parallel in a, b:" in warning
    general = Target("s", all_of(Not(A), Not(B), C), 0.01)
    assert "rewards making a, b fail" in target_warnings([general])[0]
    assert "rewards making b fail" in target_warnings([general, second[0]])[0]
    assert target_warnings([parallel, general, *second]) == []


def test_a_partly_parallel_event_is_warned_of_once_a_member_is_given_up():
    assert solved(model_of("six_bar"), "single-loop").warnings == ()
    outcome = solved(model_of("six_bar", "design.A1={low=0, high=40, start=1}"), "single-loop")
    assert outcome.cost == pytest.approx(85.097, rel=1e-3)
    assert "rewards giving up a load or a member" in outcome.warnings[0]
