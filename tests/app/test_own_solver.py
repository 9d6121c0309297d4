import sys

import numpy as np
import psutil
import pytest
from scipy.stats import norm

from betaform.app import InputError, ModelError, analyze, load, run
from support import CASES, program
from support.command import betaform

PROBLEM = """[design]
A = { low = 1e-4, high = 9e-4, start = 5e-4 }
[random]
P = { dist = "lognormal", mean = 5e4, cov = 0.2 }
[limit_states]
g = "1.8e8 - s"
[targets]
g = { beta = 3 }
[optimize]
minimize = "A"
[solvers.bar]
inputs = { area = "A", load = "P" }
"""
SIGMA = np.sqrt(np.log(1.04))
BETA = (np.log(1.8e8 * 5e-4 / 5e4) + SIGMA**2 / 2) / SIGMA
LOGGED = "open(__file__ + '.log', 'a').write('.')"


def with_function(folder, body, more=""):
    (folder / "model.py").write_text(f"import os, time\ndef stress(area, load):\n    {LOGGED}\n    {body}\n")
    (folder / "p.toml").write_text(PROBLEM + 'python = "model.py:stress"\noutputs = ["s"]\n' + more)
    return folder / "p.toml"


def with_command(folder, script, more=""):
    (folder / "solve.py").write_text(
        f"import sys\narea, load = map(float, open('in.txt').read().split())\n{script}\n"
    )
    (folder / "in.template").write_text("{{area}} {{ load:.10e }}\n")
    rules = "outputs.s = { pattern = 'stress =\\s*(\\S+)' }\ntemplates = { 'in.txt' = 'in.template' }\n"
    command = f"command = ['{sys.executable}', '-S', 'solve.py', '; touch hacked', '$HOME']\n"
    (folder / "p.toml").write_text(PROBLEM + command + rules + more)
    return folder / "p.toml"


def calls(folder):
    return len((folder / "model.py.log").read_text())


def at_loads(file, *loads):
    model = load(file, allow_code=True).model
    return model.at(model.space.start).margins.model.values(np.array(loads)[:, None], [0])[:, 0]


def test_no_code_runs_unless_allowed(tmp_path):
    ended = betaform("check", with_function(tmp_path, "return load / area"), cwd=tmp_path)
    assert ended.status == 2
    assert "--allow-code" in ended.err
    assert not (tmp_path / "model.py.log").exists()


def test_a_function_is_optimized_and_its_calls_are_cached_until_it_changes(tmp_path):
    file = with_function(tmp_path, "print('chatter'); return {'s': load / area}")
    first = betaform("run", file, "--allow-code", "--json", cwd=tmp_path).result
    assert first["status"] == "verified"
    assert first["design"]["A"] == pytest.approx(5e-4 * np.exp((3 - BETA) * SIGMA), rel=0.01)
    paid = calls(tmp_path)
    again = run(load(file, allow_code=True), out=tmp_path / "p.out")
    assert (again.design, calls(tmp_path)) == (first["design"], paid)
    with_function(tmp_path, "return 1.1 * load / area")
    changed = analyze(load(file, allow_code=True), method="form", out=tmp_path / "p.out")
    assert changed.events["g"].beta == pytest.approx(BETA - np.log(1.1) / SIGMA, rel=1e-4)


def test_a_function_handed_over_in_python_needs_no_permission():
    factor = 2.0
    problem = {
        "random": {"x": {"dist": "normal", "mean": 0, "std": 1}},
        "solvers": {"f": {"python": lambda x: factor * x, "inputs": ["x"], "outputs": ["y"]}},
        "limit_states": {"g": "5 - y"},
    }
    assert analyze(problem, method="form").events["g"].beta == pytest.approx(2.5)


def test_a_command_that_prints_six_digits_still_gives_form_and_sees_no_shell(tmp_path):
    script = "assert sys.argv[1:] == ['; touch hacked', '$HOME']\n"
    script += "print(f'stress = {load / area:.5E}'.replace('E', 'D'))"
    event = analyze(load(with_command(tmp_path, script), allow_code=True), method="form").events["g"]
    assert event.beta == pytest.approx(BETA, rel=1e-3)
    assert event.sensitivity["A"] == pytest.approx(-norm.pdf(BETA) / SIGMA / 5e-4, rel=0.02)


@pytest.mark.parametrize(
    "fault", ["raise RuntimeError('diverged')", "os._exit(9)", "time.sleep(60)", "return None"]
)
def test_a_failed_call_is_undefined_and_spoils_no_other(tmp_path, fault):
    body = f"if load > 6e4: {fault}\n    return load / area"
    file = with_function(tmp_path, body, "timeout = 2\nretries = 0\nparallel = 1")
    np.testing.assert_allclose(at_loads(file, 5e4, 7e4, 4e4), [8e7, np.nan, 1e8])


def test_a_command_past_its_time_is_killed_with_its_children(tmp_path):
    pid = tmp_path / "pid"
    script = "import subprocess\nchild = subprocess.Popen(['sleep', '60'])\n"
    script += f"print(child.pid, file=open('{pid}', 'w'), flush=True)\nchild.wait()"
    with pytest.raises(ModelError, match="timeout of 2 s"):
        at_loads(with_command(tmp_path, script, "timeout = 2\nretries = 0"), 5e4)
    try:
        status = psutil.Process(int(pid.read_text())).status()
    except psutil.NoSuchProcess:
        status = psutil.STATUS_DEAD
    assert status in (psutil.STATUS_ZOMBIE, psutil.STATUS_DEAD)


def test_a_call_that_fails_once_is_tried_again(tmp_path):
    file = with_function(tmp_path, "assert os.path.getsize(__file__ + '.log') > 1; return load / area")
    assert at_loads(file, 5e4) == pytest.approx([8e7])
    assert calls(tmp_path) == 2


def test_failed_calls_count_as_failures_and_are_reported(tmp_path):
    file = with_function(tmp_path, "assert load < 6e4, 'no equilibrium'; return load / area")
    result = analyze(load(file, allow_code=True), method="mc")
    lost = norm.sf((np.log(1.2) + SIGMA**2 / 2) / SIGMA)
    assert result.events["g"].undefined == pytest.approx(lost, rel=0.2)
    assert result.events["g"].pf >= result.events["g"].undefined
    assert any("no equilibrium" in warning for warning in result.warnings)


def test_a_pattern_that_cuts_a_number_short_is_no_answer(tmp_path):
    file = with_command(tmp_path, "print('stress = 1.5E+08')")
    file.write_text(file.read_text().replace(r"(\S+)", r"([\d.]+)"))
    with pytest.raises(ModelError, match="cuts its number short"):
        at_loads(file, 5e4)


@pytest.mark.parametrize(
    ("template", "cause"),
    [("{{aera}} {{load}}", "Did you mean 'area'"), ("{{load}}", "never reach the solver")],
)
def test_a_template_that_does_not_fit_the_inputs_is_refused(tmp_path, template, cause):
    file = with_command(tmp_path, "")
    (tmp_path / "in.template").write_text(template)
    with pytest.raises(InputError, match=cause):
        load(file, allow_code=True)


def test_calculix_agrees_with_beam_theory():
    program("ccx")
    result = analyze(load(CASES / "calculix_beam.toml", allow_code=True), method="form")
    spreads = np.log(1 + np.array([0.05, 0.2]) ** 2)
    median = 1000 * 1000**3 / (3 * 210e3 * 30 * 70**3 / 12) * np.exp((spreads[0] - spreads[1]) / 2)
    assert result.events["sag"].beta == pytest.approx(np.log(5 / median) / np.sqrt(spreads.sum()), rel=0.01)
