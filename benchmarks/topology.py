"""Topology optimization on grids: whole runs, an iteration beside pyMOTO's, and the use of two cores."""

import tempfile

from .iterations import timed
from .measure import CASES, betaform, table

LARGE = "continuum.grid=[180, 30, 60]"
CARRIED = [f"targets.sag{k}={{pf=0.5}}" for k in (1, 2, 3)]
RARE = ["targets.system={pf=0.005}", *CARRIED]

# The label, the case, what is set, the method, and the mark that the objective must not exceed.
RUNS = [
    ("bridge", "bridge", [], "auto", 0.60),
    ("bridge, pf = 0.0434", "bridge", ["targets.system={pf=0.0434}"], "auto", 0.535),
    ("bridge, parallel", "bridge", ['events.system="all(sag1, sag2, sag3)"', *RARE], "auto", ""),
    ("bridge, general", "bridge", ['events.system="all(not(sag1), not(sag2), sag3)"', *RARE], "auto", ""),
    ("mbb", "mbb", [], "auto", 200),
    ("mbb_fine", "mbb_fine", [], "auto", 205),
    ("cantilever_3d", "cantilever_3d", [], "auto", 14.25),
    ("bridge_3d", "bridge_3d", [], "auto", 0.13),
    ("bridge_3d, deterministic", "bridge_3d", [], "deterministic", ""),
    ("bridge_3d, 180 x 30 x 60", "bridge_3d", [LARGE], "auto", 0.13),
]


def compilation():
    """What a first run takes beyond a second, which also leaves the kernels cached for what follows."""
    for case, grid in (("mbb", "[150, 50]"), ("cantilever_3d", "[32, 16, 16]")):
        short = ["--set", f"continuum.grid={grid}", "--set", "optimize.max_iterations=5"]
        with tempfile.TemporaryDirectory() as cache:
            first, second = (
                betaform("run", CASES / f"{case}.toml", *short, environment={"NUMBA_CACHE_DIR": cache})[0]
                for _ in range(2)
            )
        betaform("run", CASES / f"{case}.toml", *short)
        yield case, first.seconds - second.seconds


def whole_runs(seconds):
    for label, case, overrides, method, mark in RUNS:
        settings = [word for override in overrides for word in ("--set", override)]
        ended, result = betaform("run", CASES / f"{case}.toml", "--method", method, *settings)
        seconds[label] = ended.seconds
        pf = result["events"].get("system", {}).get("check", {}).get("pf", "")
        found = (
            label,
            result["status"],
            f"{result['objective']:.5g}",
            mark,
            pf,
            result["counts"]["iterations"],
        )
        yield *found, ended.seconds, round(ended.megabytes)


def beside_pymoto():
    """pyMOTO's first 10 iterations, which are its cheapest, against the mean of a whole run of ours."""
    for case, tolerance, threads in (("cantilever_3d", 1e-5, None), ("mbb_fine", 1e-8, 1)):
        file = CASES / f"{case}.toml"
        peer, peer_memory = timed("pymoto", file, 10, tolerance, threads=threads)
        for label, own in ((f"{tolerance:g}", tolerance), ("default", 0)):
            ours, memory = timed("betaform", file, 0, own)
            yield (
                case,
                label,
                ours,
                peer,
                peer / ours,
                round(memory),
                round(peer_memory),
                peer_memory / memory,
            )


def threads():
    for case, overrides in (("cantilever_3d", []), ("bridge_3d", [LARGE])):
        one, two = (
            timed("betaform", CASES / f"{case}.toml", 15, 0, *overrides, threads=n)[0] for n in (1, 2)
        )
        yield " ".join([case, *overrides]), one, two, one / two


def main():
    table(("first run", "compilation, s"), compilation())
    print()
    seconds = {}
    table(("run", "status", "objective", "mark", "checked pf", "iterations", "s", "MB"), whole_runs(seconds))
    ratio = seconds["bridge_3d"] / seconds["bridge_3d, deterministic"]
    print(f"\nThe reliable bridge_3d takes {ratio:.2f} times as long as the deterministic one.\n")
    table(
        ("design iteration", "tolerance", "s", "pyMOTO s", "ratio", "MB", "pyMOTO MB", "ratio"),
        beside_pymoto(),
    )
    print()
    table(("design iteration", "one thread, s", "two threads, s", "gain"), threads())
