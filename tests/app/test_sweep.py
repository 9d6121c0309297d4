import csv
import json
from dataclasses import replace

import cloudpickle
import pytest
from scipy.special import ndtr

from betaform.app import load
from betaform.app.mistakes import InputError
from betaform.app.sweep import parse_betas, sweep
from betaform.optimize.outcome import Options
from betaform.reliability.estimate import Settings
from support.command import betaform

TEXT = """
title = "A bar for $5 or $\\\\oops"
[design]
A = { low = 1, high = 14 }
B = { low = 1, high = 30 }
[random]
P = { dist = "normal", mean = 10, std = 1 }
[limit_states]
g = "A - P"
h = "B - 2 * P"
[targets]
g = { beta = 3 }
h = { beta = 1 }
[optimize]
maximize = "100 - A - B"
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "bar.toml").write_text(TEXT)
    return tmp_path / "bar.toml"


@pytest.mark.parametrize(
    ("text", "betas"),
    [
        ("2:3:0.5", (2, 2.5, 3)),
        ("3:2", (2, 2.5, 3)),
        ("0.1:0.3:0.1", (0.1, 0.2, 0.3)),
        ("3, 2,3", (2, 3)),
        ("4", (4,)),
    ],
)
def test_ranges(text, betas):
    assert parse_betas(text) == betas


@pytest.mark.parametrize("text", ["", "2:", "a", "2:4:0", "2:4:1e-9", "1:2:3:4", "nan", "2,99"])
def test_bad_ranges(text):
    with pytest.raises(ValueError, match=r"FROM|step|between"):
        parse_betas(text)


def test_the_command_writes_the_table_and_says_which_points_fail(file):
    ended = betaform("sweep", file, "--beta", "2,3,3.5,5", "--target", "g", "--json", cwd=file.parent)
    assert ended.status == 3
    points = ended.result["points"]
    assert [point["status"] for point in points] == ["verified"] * 3 + ["infeasible"]
    for point in points[:3]:
        assert point["objective"] == pytest.approx(100 - (10 + point["beta"]) - 22, abs=0.03)
        assert point["checks"]["g"]["pf"] == pytest.approx(ndtr(-point["beta"]), rel=0.05)
    (folder,) = file.parent.glob("*.out")
    assert json.loads((folder / "sweep.json").read_text()) == ended.result
    assert ended.result["format"] == 1
    with (folder / "sweep.csv").open(encoding="utf-8-sig") as stream:
        assert [float(row["A"]) for row in csv.DictReader(stream)] == [p["design"]["A"] for p in points]
    assert (folder / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_the_answer_is_the_same_when_points_are_solved_elsewhere(file):
    def elsewhere(function, items):
        return [cloudpickle.loads(cloudpickle.dumps(function))(item) for item in reversed(items)][::-1]

    options, betas = Options(method="sora"), [1, 2, 2.5, 3]
    here = sweep(load(file), betas, options)
    there = sweep(load(file), betas, replace(options, settings=Settings(map=elsewhere)))
    assert here.to_dict() == there.to_dict()
    assert [point.objective for point in here.points] == pytest.approx([70 - 3 * beta for beta in betas])


def test_an_unknown_target_is_a_mistake(file):
    with pytest.raises(InputError, match="no such target"):
        sweep(load(file), [2], Options(), targets=["gg"])


def test_a_point_that_leaves_a_surface_says_so(file):
    overrides = ['surfaces.fit={outputs={s="P"}, ranges={P=[7, 13]}}', 'limit_states.g="A - s"']
    low, high = sweep(load(file, overrides), [2, 3.5], Options(method="sora"), targets=["g"]).points
    assert not low.warnings
    assert "leaves the fitted range" in high.warnings[0]
