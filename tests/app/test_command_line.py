import json
import subprocess
import sys
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from betaform.app import InputError, Result, analyze, load, read_result, run
from betaform.optimize.outcome import Options, Outcome
from betaform.optimize.strategies import conclude
from support import CASES
from support.command import betaform

BAR = """title = "Bar <b>&</b>"
[design]
A = { low = 1, high = 9 }
[random]
P = { dist = "normal", mean = 4, std = 0.5 }
[limit_states]
g = "A - P"
[targets]
g = { beta = 3 }
[optimize]
minimize = "2 * A"
"""


@pytest.fixture
def bar(tmp_path):
    (tmp_path / "bar.toml").write_text(BAR)
    return tmp_path / "bar.toml"


def test_run_then_analyze_the_design_it_left(bar):
    here = bar.parent
    ended = betaform("run", "bar.toml", "--json", cwd=here)
    result = ended.result
    assert (ended.status, result["status"], result["format"]) == (0, "verified", 1)
    assert result["objective"] == pytest.approx(11, rel=1e-3)
    assert result["events"]["g"]["check"]["pf"] == pytest.approx(norm.sf(3), rel=0.05)
    assert result == json.loads((here / "bar.out/result.json").read_text())
    assert {file.name for file in (here / "bar.out").iterdir()} == {"result.json", "report.html"}

    ended = betaform("analyze", "bar.toml", "--design", "bar.out", "--method", "form", "--json", cwd=here)
    event = ended.result["events"]["g"]
    assert event["beta"] == pytest.approx(3, rel=2e-3)
    assert event["sensitivity"]["A"] == pytest.approx(-norm.pdf(event["beta"]) / 0.5, rel=1e-4)
    assert read_result(here / "bar.out/last-verified").to_dict() == result


def test_no_verified_answer_is_status_3_with_the_design_written(bar):
    ended = betaform("run", bar, "--set", "design.A.high=5", "--out", "o", cwd=bar.parent)
    assert ended.status == 3
    assert "INFEASIBLE" in ended.out
    assert read_result(bar.parent / "o").design == {"A": pytest.approx(5)}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "absent.toml"], "absent.toml: cannot be read"),
        (["run", "."], "cannot be read"),
        (["run", "bar.toml", "--method", "sorra"], "Did you mean 'sora'?"),
        (["run", "bar.toml", "--out", "bar.toml"], "cannot write"),
        (["run", "bar.toml", "--seed", "-1"], "--seed"),
        (["run", "bar.toml", "--set", "optimize={}"], "nothing to optimize"),
        (["analyze", "bar.toml", "--design", "nowhere"], "nowhere"),
        (["check", "bar.toml", "--set", "limit_states.g=sqrt(-A)"], "no value at the start design"),
        (["example", "six_bat"], "Did you mean 'six_bar'?"),
    ],
)
def test_wrong_input_is_status_2(bar, arguments, cause):
    ended = betaform(*arguments, cwd=bar.parent)
    assert (ended.status, ended.out) == (2, "")
    assert cause in ended.err
    assert bar.read_text() == BAR


def test_check_says_what_it_understood(bar):
    out = betaform("check", bar, cwd=bar.parent).out
    assert "P: normal, mean 4, deviation 0.5" in out
    assert "limit state g = 1\n" in out


def test_example_copies_what_a_case_needs_and_overwrites_nothing(tmp_path):
    assert "six_bar_truss" in betaform("example", cwd=tmp_path).out
    assert betaform("example", "calculix_beam", cwd=tmp_path).status == 0
    assert (tmp_path / "calculix_beam.inp").read_bytes() == (CASES / "calculix_beam.inp").read_bytes()
    (tmp_path / "calculix_beam.toml").write_text("my changes")
    assert betaform("example", "calculix_beam", cwd=tmp_path).status == 2
    assert (tmp_path / "calculix_beam.toml").read_text() == "my changes"


def test_a_full_disk_leaves_the_earlier_result(bar):
    resource = pytest.importorskip("resource")
    run(bar, out=bar.parent / "o")
    before = {file.name: file.read_bytes() for file in (bar.parent / "o").iterdir()}

    def small_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    ended = betaform(
        "run", bar, "--out", "o", "--set", "targets.g.beta=2", cwd=bar.parent, preexec_fn=small_files
    )
    assert ended.status == 3
    assert "File too large" in ended.err
    assert {name: (bar.parent / "o" / name).read_bytes() for name in before} == before


def test_the_python_interface(bar):
    steps = []
    result = run(load(bar), callback=steps.append)
    assert len(steps) == len(result.history) > 0
    assert result.events["g"].verified
    assert "VERIFIED" in repr(result)
    assert "Bar &lt;b&gt;&amp;&lt;/b&gt;" in result._repr_html_()
    assert list(bar.parent.iterdir()) == [bar]
    assert Result.from_dict(result.to_dict()).to_dict() == result.to_dict()
    assert analyze(bar, design={"A": 5}, method="form").events["g"].beta == pytest.approx(2)


def test_a_seed_repeats_a_run_and_another_seed_does_not(bar):
    problem = load(bar)
    first, again, other = (analyze(problem, method="mc", seed=seed).events["g"].pf for seed in (1, 1, 2))
    assert first == again != other


def test_a_design_that_passes_its_check_is_never_called_infeasible():
    model = load(tomllib.loads(BAR)).model
    claim = Outcome(np.array([9.0]), 18.0, "infeasible", "auto", 1, details={"obstacles": {}})
    concluded = conclude(model, Options(), claim)
    assert (concluded.status, concluded.details) == ("not_converged", {})
    assert conclude(model, Options(), replace(claim, design=np.array([5.0]))).status == "infeasible"


def test_a_topology_refuses_several_starts():
    with pytest.raises(InputError, match="one start"):
        run(CASES / "mbb.toml", starts=2)


def test_a_compilation_is_announced_once():
    script = (
        "from betaform.app.progress import announce_compilation as announce; import numba; announce();"
        "numba.njit(lambda: 1)(); numba.njit(lambda: 2)()"
    )
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert said.count("Compiling") == 1
