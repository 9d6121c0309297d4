import signal
import subprocess
import time

import meshio
import numpy as np
import pytest

from betaform.app import InputError, checkpoint, load, run
from support import CASES
from support.command import BETAFORM, betaform

SMALL_BRIDGE = ["continuum.grid=[48,16]", "topology.filter_radius=5"]


def stop_after(count):
    steps = iter(range(count))

    def callback(_):
        if next(steps, None) is None:
            raise KeyboardInterrupt

    return callback


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(checkpoint, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_SHARE", np.inf)


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize(
    ("case", "options"),
    [("six_bar", {}), ("engine", {"method": "sora"}), ("ten_bar", {}), ("six_bar", {"starts": 2})],
)
def test_an_interrupted_run_ends_at_the_same_design(tmp_path, case, options):
    file = CASES / f"{case}.toml"
    whole = run(file, **options)
    with pytest.raises(KeyboardInterrupt):
        run(file, out=tmp_path, callback=stop_after(len(whole.history) * 2 // 3), **options)
    resumed = run(file, out=tmp_path, resume=True, **options)
    assert (resumed.design, resumed.status, resumed.history) == (whole.design, whole.status, whole.history)
    assert not (tmp_path / checkpoint.FILE).exists()


def test_a_killed_shape_run_goes_on_to_the_same_shape(tmp_path):
    command = ["run", CASES / "bridge.toml", *(word for entry in SMALL_BRIDGE for word in ("--set", entry))]
    whole = betaform(*command, "--out", "whole", "--json", cwd=tmp_path).result
    file = tmp_path / "broken" / checkpoint.FILE
    with subprocess.Popen(
        [BETAFORM, *command, "--out", "broken"], cwd=tmp_path, stderr=subprocess.DEVNULL
    ) as child:
        while child.poll() is None and not file.exists():
            time.sleep(0.01)
        child.send_signal(signal.SIGSTOP)  # until a save is due, however quick the machine is
        time.sleep(checkpoint._LEAST_SECONDS)
        child.send_signal(signal.SIGCONT)
        while child.poll() is None and not (file.exists() and file.stat().st_size > 10_000):
            time.sleep(0.01)
        child.kill()
    assert not (file.parent / "result.json").exists()
    steps = []
    resumed = run(
        load(CASES / "bridge.toml", SMALL_BRIDGE), out=file.parent, resume=True, callback=steps.append
    )
    assert len(steps) < len(resumed.history) == len(whole["history"])
    densities = [
        meshio.read(tmp_path / name / "design.vtu").cell_data["density"] for name in ("whole", "broken")
    ]
    np.testing.assert_array_equal(*densities)
    assert resumed.events["system"].check.pf == whole["events"]["system"]["check"]["pf"]


def test_a_changed_problem_or_a_damaged_checkpoint_is_refused(tmp_path):
    file = CASES / "six_bar.toml"
    with pytest.raises(KeyboardInterrupt):
        run(file, out=tmp_path, callback=stop_after(2))
    with pytest.raises(InputError, match="the problem changed"):
        run(load(file, ["random.P.std=400"]), out=tmp_path, resume=True)
    with pytest.raises(InputError, match="the seed changed"):
        run(file, out=tmp_path, resume=True, seed=1)
    (tmp_path / checkpoint.FILE).write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(InputError, match="damaged"):
        run(file, out=tmp_path, resume=True)
