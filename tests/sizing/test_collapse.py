"""The event-by-event analysis against fresh solves, a linear program and small load steps."""

import numpy as np
import pytest

from betaform.sizing.collapse import TIE, Loaded, Overload, Tie
from betaform.sizing.fatigue import Fatigue, without
from support import assert_derivative
from support.trusses import (
    NAMES,
    as_structure,
    brittle_collapse,
    capacities,
    fatigue_life,
    limit_load,
    random_truss,
    solve_afresh,
    stepped_collapse,
)

ONE = np.zeros(1, int)


def value(output, data):
    structure, x = as_structure(data)
    return output.values(structure, x[None], ONE)[0, 0]


def load_factor(data, lost=-1):
    return 1 + value(Overload(0, lost), data)


def trusses(count, ductile=0.0, **options):
    for seed in range(count):
        data = random_truss(seed, 2 + seed % 2, **{"spare": 1 + seed % 7} | options)
        yield data | {"ductile": np.random.default_rng(seed).random(len(data["ends"])) < ductile}


def test_updated_forces_equal_a_fresh_solve():
    for data in trusses(30):
        structure, x = as_structure(data)
        loaded, gone = Loaded(structure, x[None], 0), brittle_collapse(data)[1][:-1]
        forces = without(loaded.h, np.array([gone], int), loaded.y0)[1] * loaded.root
        np.testing.assert_allclose(forces[0], solve_afresh(data, gone)[0], rtol=1e-6, atol=1e-7)


def test_brittle_members_break_as_with_a_fresh_solve_after_each():
    for data in trusses(120):
        structure, x = as_structure(data)
        load, order = brittle_collapse(data)
        assert load_factor(data) == pytest.approx(load, rel=1e-6)
        assert [e // 2 for e in Overload(0).sequences(structure, x[None], 30)[0] if e >= 0] == order


def test_ductile_members_reach_the_plastic_limit_load():
    for data in [*trusses(120, 1.0), *trusses(20, 1.0, nodes=14, spare=40)]:
        assert load_factor(data) == pytest.approx(limit_load(data), rel=1e-6)


def test_mixed_members_follow_small_load_steps():
    for data in trusses(16, 0.6):
        found = load_factor(data)
        assert found == pytest.approx(stepped_collapse(data, found / 100.5), rel=0.011)


def test_fatigue_carries_damage_from_stage_to_stage():
    for number, data in enumerate(trusses(40)):
        exponent, lost = (3, 2.4)[number % 2], (-1, -1, len(data["ends"]) - 1)[number % 3]
        life = fatigue_life(data, exponent, [lost] * (lost >= 0))
        assert np.exp(value(Fatigue(0, exponent, 2.0, lost), data)) == pytest.approx(life / 2, rel=1e-6)


@pytest.mark.parametrize(("ductile", "reference"), [(0, lambda *a: brittle_collapse(*a)[0]), (1, limit_load)])
def test_each_member_lost_in_turn(ductile, reference):
    for data in trusses(8, ductile):
        for lost in range(len(data["ends"])):
            assert load_factor(data, lost) == pytest.approx(reference(data, [lost]), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("ductile", [0, 0.5, 1])
def test_renumbering_and_units_change_nothing(ductile):
    for data in trusses(20, ductile):
        order = np.random.default_rng(0).permutation(len(data["ends"]))
        other = data | {name: data[name][order] for name in (*NAMES, "ductile")}
        other["ends"] = data["ends"][order, ::-1]
        units = {"points": 1e-3, "area": 1e-6, "E": 1e15, "strength": 1e9, "compression": 1e9, "loads": 1e3}
        other |= {name: other[name] * factor for name, factor in units.items()}
        assert load_factor(other) == pytest.approx(load_factor(data), rel=1e-7)


@pytest.mark.parametrize("ductile", [0, 1])
def test_a_determinate_truss_collapses_with_its_first_member(ductile):
    for data in trusses(20, ductile, spare=0):
        forces, (tension, compression) = solve_afresh(data)[0], capacities(data)
        first = 1 / np.maximum(forces / tension, -forces / compression).max()
        assert load_factor(data) == pytest.approx(first, rel=1e-6)
        assert 1 + value(Overload(0, first=True), data) == pytest.approx(first, rel=1e-6)


def bars(ends, points, held, load, **members):
    """A plane truss of unit members, loaded at its last node."""
    loads = np.zeros((len(points), 2))
    loads[-1] = load
    data = {name: np.ones(len(ends)) for name in NAMES} | {"buckling": np.full(len(ends), np.inf)}
    data |= {"ends": np.array(ends), "points": np.array(points, float), "held": np.array(held, bool)}
    return (
        data
        | {"loads": loads, "ductile": np.zeros(len(ends))}
        | {k: np.array(v, float) for k, v in members.items()}
    )


def pair(load, **members):
    return bars([[0, 1], [0, 1]], [[0, 0], [1, 0]], [[1, 1], [0, 1]], [load, 0], **members)


def test_a_loose_part_without_load_is_no_collapse():
    # A weak chain of two bars beside a strong one: its middle node hangs loose once one has broken.
    data = bars(
        [[0, 1], [1, 2], [0, 2]],
        [[0, 0], [1, 0], [2, 0]],
        [[1, 1], [0, 1], [0, 1]],
        [1, 0],
        strength=[0.1, -1, 5],
    )
    assert load_factor(data) == pytest.approx(5)
    assert load_factor(data, lost=0) == pytest.approx(5)


def test_a_very_soft_member_is_still_a_load_path():
    assert load_factor(pair(1, E=[1, 1e-9], strength=[1, 7])) == pytest.approx(7, rel=1e-5)


def test_a_ductile_member_that_buckles_drops_its_load():
    members = {"ductile": [1, 1], "compression": [1, 3]}
    assert load_factor(pair(-1, **members, buckling=[9, 9])) == pytest.approx(4)
    assert load_factor(pair(-1, **members, buckling=[0.5, 9])) == pytest.approx(3)
    assert load_factor(pair(1, **members, buckling=[0.5, 9])) == pytest.approx(2)


@pytest.mark.parametrize(
    ("ductile", "limit", "load"), [(0, 0.5, 1), (0, 1.5, 2), (0, 2.5, 2.5), (1, 2.5, 3.5), (1, 9, 4)]
)
def test_a_displacement_limit_counts_as_collapse(ductile, limit, load):
    data = pair(1, strength=[1, 3], ductile=[ductile] * 2) | {"limit": limit}
    assert load_factor(data) == pytest.approx(load)


def check_gradient(output, data):
    structure, x = as_structure(data)
    found = output.gradients(structure, x[None], ONE)
    assert found.values[0] == value(output, data)
    live = x != 0

    def function(point):
        row = x.copy()
        row[live] = point
        return output.values(structure, row[None], ONE)[0, 0]

    assert_derivative(function, x[live], found.inputs[0, live], rtol=1e-4)


@pytest.mark.parametrize("ductile", [0, 0.5, 1])
@pytest.mark.parametrize("more", ["", "buckling", "limit", "lost"])
def test_gradients_of_the_load_factor(ductile, more):
    for data in trusses(4, ductile, spare=6):
        if more == "buckling":
            data["buckling"] = data["compression"][::-1] * 1.01
        if more == "limit":
            data["limit"] = 0.9 * load_factor(data) * np.abs(solve_afresh(data)[1]).max()
        check_gradient(Overload(0, len(data["ends"]) - 1 if more == "lost" else -1), data)


def test_gradients_of_the_fatigue_life():
    for number, data in enumerate(trusses(8, spare=6)):
        check_gradient(Fatigue(0, 3.2, 2.0, len(data["ends"]) - 1 if number > 4 else -1), data)


def test_a_tie_is_where_the_order_of_breaks_decides():
    found = 0
    for data in trusses(150, spare=6):
        # The runner-up of the first break is weakened until it only just loses.
        forces, (tension, compression) = solve_afresh(data)[0], capacities(data)
        shares = np.maximum(forces / tension, -forces / compression)
        second, first = np.argsort(shares)[-2:]
        sides = []
        for gap in (TIE / 4, -TIE / 4):
            factor = np.where(
                np.arange(len(shares)) == second, np.exp(gap) * shares[second] / shares[first], 1
            )
            sides.append(data | {name: data[name] * factor for name in ("strength", "compression")})
        loads = [brittle_collapse(side)[0] for side in sides]
        if abs(np.log(loads[0] / loads[1])) > 0.1:
            found += 1
            near = sides[0] | {"loads": data["loads"] * np.sqrt(loads[0] * loads[1])}
            assert value(Tie(0), near) == pytest.approx(np.sign(loads[0] - loads[1]) * TIE / 4)
            check_gradient(Tie(0), near)
    assert found >= 5


@pytest.mark.parametrize("output", [Overload(0), Overload(0, 3), Fatigue(0, 3, 1.0)])
def test_rows_with_a_stiffness_of_their_own_equal_single_ones(output):
    structure, x = as_structure(next(trusses(1, 0.5, spare=6)) | {"limit": 50.0})
    rows = x * np.random.default_rng(0).uniform(0.9, 1.1, (20, len(x)))
    single = [output.gradients(structure, row[None], ONE) for row in rows]
    found = output.gradients(structure, rows, np.zeros(20, int))
    np.testing.assert_allclose(found.values, [one.values[0] for one in single], rtol=1e-7)
    np.testing.assert_allclose(found.inputs, [one.inputs[0] for one in single], rtol=1e-5, atol=1e-7)
    rows[5, 0] = -1
    assert list(np.flatnonzero(np.isnan(output.values(structure, rows, ONE)))) == [5]
