import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from betaform.reliability.diagram import (
    DiagramTooLarge,
    build_diagram,
    cut_sets,
    event_vector,
    probability_vector,
)
from betaform.reliability.events import AtLeast, Not, all_of, any_of, components, margin, units
from betaform.reliability.system import system_probability
from support import differences
from support.systems import at_least, linear, occurs, parts, random_event, states

seeds = st.integers(0, 10_000)


@given(seeds)
def test_the_diagram_equals_c_dot_p(seed):
    rng = np.random.default_rng(seed)
    event = random_event(rng, 7)
    diagram = build_diagram(event)
    c = event_vector(event, diagram.indices)
    fail = rng.random(len(diagram.indices))
    pf, slopes = diagram.derivatives(fail[:, None], 1 - fail[:, None])
    assert pf[0] == pytest.approx(c @ probability_vector(fail), abs=1e-14)
    expected = differences(lambda p: c @ probability_vector(p), fail, 1e-3)
    np.testing.assert_allclose(slopes[:, 0], expected, atol=1e-8)


def test_the_vectors_are_in_the_order_of_song_and_kang():
    first, second = parts(2)
    assert event_vector(first, [0, 1]).tolist() == [1, 0, 1, 0]
    assert event_vector(second, [0, 1]).tolist() == [1, 1, 0, 0]
    np.testing.assert_allclose(probability_vector(np.array([0.1, 0.3])), [0.03, 0.27, 0.07, 0.63])


@given(seeds)
def test_paths_partition_the_event_and_cut_sets_cover_it(seed):
    event, failed = random_event(np.random.default_rng(seed), 6), states(6)

    def count(families):
        return sum(np.all([failed[:, i] == state for i, state in one], axis=0) + 0 for one in families)

    inside, diagram = occurs(event, failed), build_diagram(event)
    assert np.all(count(diagram.paths()) == inside)
    assert diagram.count_paths() == len(list(diagram.paths()))
    cuts = cut_sets(event)
    assert np.all((count(cuts) > 0) == inside)
    assert not any(set(a) < set(b) for a in cuts for b in cuts)
    assert np.all((margin(event, 0.5 - failed, {i: i for i in range(6)}) <= 0) == inside)


def test_any_two_of_a_hundred_is_small():
    assert build_diagram(at_least(2, 100)).size == 198


def test_depth_is_no_limit():
    leaves = parts(3000)
    event = leaves[0]
    for leaf in leaves[1:]:
        event = any_of(leaf, event) if leaf.index % 2 else all_of(Not(leaf), event)
    assert len(components(event)) == len(units(event)) == 3000
    fail, expected = np.full((3000, 1), 0.001), 0.001
    for index in range(1, 3000):
        expected = 0.001 + 0.999 * expected if index % 2 else 0.999 * expected
    assert build_diagram(Not(event)).derivatives(fail, 1 - fail)[0][0] == pytest.approx(1 - expected)


def test_shared_parts_are_visited_once():
    a, b, c = parts(3)
    event = a
    for _ in range(200):
        event = AtLeast(2, (event, event, b))
    assert system_probability(all_of(event, c), linear(0, np.eye(3))).pf == pytest.approx(0.25)


def test_events_past_the_limits_are_refused_with_their_size():
    with pytest.raises(DiagramTooLarge, match="about 1,001,000 nodes"):
        build_diagram(at_least(1000, 2000))
    with pytest.raises(DiagramTooLarge, match="cut sets or more, and the limit is 20,000"):
        cut_sets(at_least(7, 40))
    with pytest.raises(ValueError, match=r"2\^30 joint states"):
        event_vector(at_least(1, 30), range(30))


def test_a_diagram_that_grows_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("betaform.reliability.diagram.MAX_NODES", 2000)
    e = parts(40)
    with pytest.raises(DiagramTooLarge, match="more than 2,000 nodes for its 40 components"):
        build_diagram(all_of(AtLeast(2, tuple(e)), any_of(*(all_of(e[i], e[i + 20]) for i in range(20)))))
