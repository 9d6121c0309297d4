"""Trusses in problem files: responses, tables, shorthands, files and mistakes."""

import copy
import math
import tomllib

import meshio
import numpy as np
import pytest
from scipy.stats import norm

from betaform.app import analyze, load, run
from betaform.app.mistakes import InputError
from support import CASES, assert_derivative

# A bracket: a level tie and a strut at 45 degrees carry a load at their joint.
BRACKET = {
    "truss": {
        "E": 200.0,
        "density": 3.0,
        "area": 2.0,
        "nodes": {"wall": [0, 4], "foot": [0, 0], "tip": [4, 4]},
        "members": {"tie": {"nodes": ["wall", "tip"]}, "strut": {"nodes": ["foot", "tip"]}},
    },
    "supports": {"wall": "XY", "foot": "x, y"},
    "loads": [{"at": "tip", "force": [0, -10]}],
}
RANDOM_LOAD = ('random.P={dist="normal", mean=10, std=2}', 'loads.1.force=[0, "-P"]')
ROOT2 = math.sqrt(2)


def values(formulas, *overrides, problem=BRACKET):
    define = {f"v{i}": formula for i, formula in enumerate(formulas)}
    found = analyze(load(problem | {"define": define}, overrides)).to_dict()["values"]
    return [found[name] for name in define]


def mistakes(*overrides, problem=BRACKET):
    with pytest.raises(InputError) as error:
        load(problem, overrides)
    return [str(mistake) for mistake in error.value.mistakes]


def test_every_response_of_a_bracket():
    sag = 10 * 4 * (1 + 2 * ROOT2) / 400
    expected = {
        "force(tie)": 10,
        "stress(strut)": -5 * ROOT2,
        "length(strut)": 4 * ROOT2,
        "ux(tip)": 0.1,
        "uy(tip)": -sag,
        "uy(foot)": 0,
        "compliance": 10 * sag,
        "volume": 8 * (1 + ROOT2),
        "mass": 24 * (1 + ROOT2),
    }
    assert values(expected) == pytest.approx(list(expected.values()))


def test_a_load_without_a_case_acts_in_every_case():
    loads = [
        *BRACKET["loads"],
        {"at": "tip", "force": [3, 0], "case": "pull"},
        {"at": "tip", "magnitude": 7, "direction": [-2, 0], "case": "push"},
    ]
    assert values(
        ["force(tie, pull)", "force(tie, push)"], problem=BRACKET | {"loads": loads}
    ) == pytest.approx([13, 3])


def test_self_weight_and_data_that_use_lengths():
    assert values(["force(tie)"], "loads=[{gravity=[0, -2]}]") == pytest.approx([24 * (1 + ROOT2)])
    assert values(["stress(tie)"], 'truss.members.tie.area="length(tie)"') == pytest.approx([2.5])


def test_gradients_reach_design_and_random_variables_through_every_kind_of_data():
    overrides = [
        "design={A={low=1, high=3}, h={low=3, high=6}}",
        'random={P={dist="gumbel", mean=10, std=2}, E={dist="lognormal", mean=200, cov=0.1}}',
        'random.dx={dist="normal", mean="h", std=0.1}',
        'loads=[{at="tip", force=["P / 3", "-P"]}, {gravity=[0, -0.1]}]',
        'truss.nodes.tip=["dx", "h"]',
        'truss.area="A"',
        'truss.members.tie.E="E"',
        'limit_states.g="uy(tip) + stress(tie) / 100 + compliance / mass"',
    ]
    model, u = load(BRACKET, overrides).model, np.array([0.3, -0.5, 1.0])
    start = model.space.start
    found = model.at(start).margins.gradients(u[None], [0], design=True)
    assert_derivative(lambda u: model.at(start).margins.values(u[None], [0])[0, 0], u, found.inputs[0])
    assert_derivative(lambda d: model.at(d).margins.values(u[None], [0])[0, 0], start, found.design[0])


@pytest.mark.parametrize(
    ("more", "strut_load"),
    [
        ([], 16 / ROOT2),
        (["truss.compression=9"], 18 / ROOT2),
        (["truss.inertia=0.2"], math.pi**2 * 200 * 0.2 / 32 / ROOT2),
        (["truss.inertia_ratio=0.2", "truss.effective_length=2"], math.pi**2 * 200 * 0.8 / 128 / ROOT2),
    ],
)
def test_a_member_fails_by_its_strengths_or_by_buckling(more, strut_load):
    problem = load(BRACKET, [*RANDOM_LOAD, "truss.strength=8", 'events.down="collapse"', *more])
    events = analyze(problem).events
    assert events["tie"].pf == pytest.approx(norm.sf(16, 10, 2), rel=0.04)
    assert events["strut"].pf == pytest.approx(norm.sf(strut_load, 10, 2), rel=0.04)
    assert events["collapse"].pf == pytest.approx(norm.sf(strut_load, 10, 2), rel=0.04)


def test_one_line_gives_members_their_strengths_and_groups_their_areas():
    problem = copy.deepcopy(BRACKET)
    problem["truss"]["members"] |= {
        name: {"nodes": ["wall", "tip"], "group": "ties"} for name in ("t-2", "t3")
    }
    strength = 'truss.strength={dist="normal", mean=30, cov=0.1, rho=0.4}'
    model = load(problem, [strength, "truss.area={low=1, high=5}", "truss.members.strut.area=2"]).model
    variables = model.at(model.space.start).margins.variables
    assert model.space.names == ("area_tie", "area_ties")
    assert tuple(variables.names) == ("strength_tie", "strength_strut", "strength_t_2", "strength_t3")
    np.testing.assert_allclose(variables.correlation, 0.4 + 0.6 * np.eye(4))


def with_tables(folder, members):
    (folder / "nodes.csv").write_bytes(
        "Knoten\r\n\r\nNode;X [m];Y [m]\r\nwall;0;4,0\r\nfoot;0;0\r\n;;\r\ntip;4;4\r\n".encode("utf-16")
    )
    (folder / "members.csv").write_bytes(members.encode("cp1252"))
    tables = {name: str(folder / f"{name}.csv") for name in ("nodes", "members")}
    return BRACKET | {"truss": BRACKET["truss"] | tables}


def test_tables_from_a_spreadsheet(tmp_path):
    problem = with_tables(
        tmp_path, "Name;From;To;Area;Behaviour;Note\ntié;wall;tip;2,5;Ductile;new\nstrut;foot;tip;;;\n"
    )
    assert values(["stress(tié)", "stress(strut)"], problem=problem) == pytest.approx([4, -5 * ROOT2])


def test_mistakes_in_a_table_name_its_lines(tmp_path):
    rows = "name,from,to,area,behavior\ntie,wall,tpi,1,\nstrut,foot,tip,B,\n"
    rows += "third,foot,tip,1,soft\ntie,wall,tip,1,\n"
    found = mistakes(problem=with_tables(tmp_path, rows))
    assert len(found) == 4
    for line, (text, cause) in enumerate(
        zip(found, ["'tip'?", "name 'B'", "brittle", "already used"], strict=True), 2
    ):
        assert f"members.csv:{line}" in text
        assert cause in text
    (found,) = mistakes(problem=with_tables(tmp_path, "name,from,to,aera\ntie,wall,tip,1\n"))
    assert "Did you mean 'area'?" in found


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("truss.nodes.tip=[0, 4]", "tie.nodes: the member has no length"),
        ('truss.members.tie.nodes=["wall", "tpi"]', "unknown node 'tpi'. Did you mean 'tip'?"),
        ('supports={wall="xy"}', "too few supports: the truss can turn about (0, 4)"),
        ('supports={wall="x", foot="x"}', "can slide along y"),
        ('supports.foot="x"', "a mechanism: with no member stretched, node 'foot' can move along y"),
        ('supports.foot="xz"', "must list the held axes"),
        ('supports.fot="x"', "Did you mean 'foot'?"),
        ("truss.nodes.tip=[4, 4, 1]", "has 3 coordinates, unlike the other nodes"),
        ("truss.E=-1", "truss.E: must be positive"),
        ("truss.compression=-5", "without the sign"),
        ('truss.area="volume"', "circular"),
        ('truss.area="stress(tie)"', "circular"),
        ('truss.strength={dist="normal", mean=1, sdt=1}', "Did you mean 'std'?"),
        ('truss.loss={members=["tye"]}', "Did you mean 'tie'?"),
        ('define.a="stress(tye)"', "Did you mean 'tie'?"),
        ('define.a="uz(tip)"', "plane"),
        ('define.a="uy(tip, wind)"', "unknown load case 'wind'"),
        ('loads.1.at="top"', "Did you mean 'tip'?"),
        ("loads.1.force=[0, 1, 2]", "has 3 entries"),
        ('loads=[{at="tip", pressure=1}]', "not a pressure"),
        ("targets.collapse={pf=1e-3}", "needs members that have a `strength`"),
        ("targets.tie={pf=1e-3}", "has no `strength`"),
        ("fatigue={life=1, C=1, initial_crack=1}", "needs `critical_crack`"),
        ("fatigue={life=1, C=1, initial_crack=2, critical_crack=1}", "must be longer"),
        ("truss.members.tie.C=1", "needs a [fatigue]"),
    ],
)
def test_a_mistake_is_named_with_its_cause(override, message):
    found = mistakes(override)
    assert any(message in text for text in found), found
    assert len(found) <= 2


def test_missing_data_and_cases_are_named_together():
    problem = copy.deepcopy(BRACKET) | {"define": {"m": "mass", "sag": "uy(tip)"}}
    del problem["truss"]["density"], problem["truss"]["E"]
    problem["loads"] = [{"at": "tip", "force": [0, 1], "case": case} for case in ("up", "down")]
    found = "\n".join(mistakes(problem=problem))
    assert all(cause in found for cause in ("has no density", "needs `E`", "write uy(tip, up)"))


def test_the_tower_reaches_its_least_weight_and_is_written(tmp_path):
    import trimesh

    result = run(CASES / "tower_25.toml", out=tmp_path)
    assert (result.status, result.objective) == ("verified", pytest.approx(545.1627, rel=2e-5))
    mesh = meshio.read(tmp_path / "design.vtu")
    lengths = np.linalg.norm(np.diff(mesh.points[mesh.cells_dict["line"]], axis=1)[:, 0], axis=1)
    assert 0.1 * lengths @ mesh.cell_data["area"][0] == pytest.approx(result.objective)
    assert np.abs(mesh.point_data["displacement_wind"]).max() == pytest.approx(0.35, rel=1e-4)
    assert 0.1 * trimesh.load(tmp_path / "design.stl").volume == pytest.approx(result.objective, rel=1e-4)
    assert (tmp_path / "design.png").stat().st_size > 10_000


def test_the_bridge_with_random_stiffness():
    problem = tomllib.loads((CASES / "bridge_23_bar.toml").read_text())
    assert values(["uy(n4)"], problem=problem | {"limit_states": {}}) == pytest.approx([-0.0778361], rel=1e-6)
    assert analyze(problem, method="form").events["sag"].beta == pytest.approx(3.1721, abs=2e-4)
