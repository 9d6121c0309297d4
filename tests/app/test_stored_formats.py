"""What a release stored must open in every later one. The samples are never made again."""

import json
import shutil

import numpy as np
import pytest

from betaform.app import InputError, analyze, read_result, run
from betaform.app.solver_cache import Cache
from support import ROOT

FORMAT_1 = ROOT / "tests/stored/format_1"


def test_a_result_of_format_1_opens_whole():
    assert read_result(FORMAT_1).to_dict() == json.loads((FORMAT_1 / "result.json").read_text())
    again = analyze(FORMAT_1 / "problem.toml", design=FORMAT_1, method="form")
    assert again.events["system"].pf == pytest.approx(1e-3, rel=0.03)


def test_a_checkpoint_of_format_1_is_resumed(tmp_path):
    shutil.copy(FORMAT_1 / "checkpoint.npz", tmp_path)
    steps = []
    result = run(FORMAT_1 / "problem.toml", out=tmp_path, resume=True, callback=steps.append)
    assert (result.status, result.objective) == ("verified", pytest.approx(137.30, rel=2e-3))
    assert len(result.history) - len(steps) == 8


def test_a_solver_cache_of_format_1_is_read(tmp_path):
    file = shutil.copy(FORMAT_1 / "solver-cache.sqlite", tmp_path)
    assert Cache(file, "sample").read()[np.array([1.0, 2.0]).tobytes()].tolist() == [3.0]


def test_a_result_of_a_later_format_is_refused(tmp_path):
    stored = json.loads((FORMAT_1 / "result.json").read_text())
    (tmp_path / "result.json").write_text(json.dumps(stored | {"format": 2}))
    with pytest.raises(InputError, match="format 2"):
        read_result(tmp_path)
