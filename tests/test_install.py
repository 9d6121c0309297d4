import shutil
import subprocess
import sys
import tomllib

import pytest

from support import CASES, ROOT


def test_a_wheel_holds_all_that_a_run_needs(tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "tests", "build", "*.egg-info", "*.out")
    )
    pip = [sys.executable, "-m", "pip", "-q"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source], check=True)
    subprocess.run([*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl")], check=True)
    shutil.rmtree(source)
    work.mkdir()
    # -S leaves out the hook by which an editable install would lend its own files.
    path = [str(site), *(entry for entry in sys.path if entry.endswith("site-packages"))]
    script = f"import sys; sys.path += {path}; from betaform.app.cli import main; sys.exit(main())"
    for arguments in (["example", "six_bar_truss"], ["run", "six_bar_truss.toml"]):
        subprocess.run([sys.executable, "-S", "-c", script, *arguments], cwd=work, check=True)
    written = {file.name for file in (work / "six_bar_truss.out").iterdir()}
    assert written == {"result.json", "report.html", "design.vtu", "design.png"}
    shipped = {file.name for file in (site / "betaform/cases").iterdir()}
    assert shipped >= {file.name for file in CASES.iterdir() if file.is_file()}


@pytest.mark.parametrize("layer", ["app", "fem", "optimize", "reliability", "sizing", "topopt"])
def test_the_promised_names_are_there(layer):
    promised = tomllib.loads((ROOT / "tests/stored/public_names.toml").read_text())[layer]
    package = __import__(f"betaform.{layer}", fromlist=["__all__"])
    assert sorted(package.__all__) == promised
    assert all(getattr(package, name) is not None for name in promised)
