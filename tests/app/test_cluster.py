import os
import signal
import subprocess
import sys

import pytest
from distributed import LocalCluster

from betaform.app import analyze, load, run
from betaform.app.cluster import cluster
from support import CASES
from support.command import betaform


@pytest.fixture(scope="module")
def address():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local:
        yield local.scheduler_address


def probabilities(result):
    return {name: (event.pf, event.cov, event.calls) for name, event in result.events.items()}


@pytest.mark.parametrize("method", ["mc", "auto"])
def test_samples_do_not_depend_on_the_workers(address, method):
    problem = load(CASES / "bridge_23_bar.toml", ["limit_states.sag=0.1 + uy(n4)"])
    alone = analyze(problem, method=method, seed=3)
    assert probabilities(analyze(problem, method=method, seed=3, scheduler=address)) == probabilities(alone)


def test_starts_do_not_depend_on_the_workers(address):
    alone, spread = (run(CASES / "ten_bar.toml", starts=3, scheduler=given) for given in (None, address))
    assert (spread.design, spread.details["optima"]) == (alone.design, alone.details["optima"])


def test_work_really_leaves_this_process(address):
    with cluster(None, address) as mapper:
        assert os.getpid() not in mapper(lambda _: os.getpid(), range(4))


def test_a_worker_killed_in_the_middle_changes_nothing(address, tmp_path):
    def square(number):
        if number == 5 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return number**2

    with cluster(None, address) as mapper:
        assert mapper(square, range(12)) == [number**2 for number in range(12)]
    assert (tmp_path / "killed").exists()


def test_solver_calls_survive_the_death_of_a_local_worker(tmp_path):
    (tmp_path / "model.py").write_text(
        "import os, pathlib\n"
        "def f(x):\n"
        "    mark = pathlib.Path('armed')\n"
        "    if x > 2 and mark.exists():\n"
        "        mark.unlink()\n"
        "        os.kill(os.getppid(), 9)\n"
        "    return x\n"
    )
    (tmp_path / "p.toml").write_text(
        'random.x = { dist = "normal", mean = 0, std = 1 }\nlimit_states.g = "1 - y"\n'
        'solvers.s = { python = "model.py:f", inputs = ["x"], outputs = ["y"], max_calls = 300 }\n'
    )
    alone = analyze(load(tmp_path / "p.toml", allow_code=True), method="mc")
    (tmp_path / "armed").touch()
    spread = betaform(
        "analyze", "p.toml", "--method", "mc", "--allow-code", "--workers", 2, "--json", cwd=tmp_path
    )
    assert not (tmp_path / "armed").exists()
    assert spread.result["events"]["g"]["pf"] == alone.events["g"].pf


def test_a_plain_run_imports_no_dask_nor_other_slow_packages():
    script = f"from betaform.app import run; run(r'{CASES}/six_bar.toml')"
    script += "; import sys; print({'dask', 'numba', 'scipy.stats'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"
