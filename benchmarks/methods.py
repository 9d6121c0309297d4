"""Each reliability method's error and model calls on problems with known answers.

A simulation's figures are those of the worst of five seeds for `auto`, and of one seed for the others.
"""

import json
import math
from dataclasses import replace

from betaform.app import load
from betaform.reliability.estimate import Settings
from betaform.reliability.methods import estimate

from .measure import CASES, ROOT, table

PROBLEMS = ROOT / "tests" / "problems" / "reliability"
APPROXIMATIONS = ("fosm", "form", "sorm", "saddlepoint")
SIMULATIONS = ("mc", "lhs", "importance", "subset")
MAX_CALLS = 1_000_000
BUDGET = 300


def problems():
    references = json.loads((PROBLEMS / "references.json").read_text())
    files = {name: PROBLEMS / f"{name}.toml" for name in references}
    references["bridge_23_bar"] = {"event": "sag", "pf": 1.516e-3}
    files["bridge_23_bar"] = CASES / "bridge_23_bar.toml"
    for name, known in references.items():
        problem = load(files[name])
        margins = problem.model.at(problem.model.space.start).margins
        yield name, margins, problem.events[known["event"]], known["pf"]


def count(calls):
    if calls < 1000:
        return str(calls)
    return f"{calls / 1e3:.0f}k" if calls < 999_500 else f"{calls / 1e6:.1f}M"


def cell(found, pf):
    """The error against `pf` and the calls, with a dagger where the method itself reports failure."""
    if math.isnan(found.pf):
        return "†"
    ratio = found.pf / pf if pf else math.inf
    if not found.pf or not pf:
        error = f"{found.pf:.0e}" if found.pf else "0"
    elif 0.5 < ratio < 2:
        error = f"{100 * (ratio - 1):+z.1f} %"
    else:
        error = f"×{ratio:.2g}" if ratio < 100 else f"×{ratio:.0f}"
    return f"{error}{'' if found.converged else ' †'} ({count(found.calls)})"


def approximations():
    for name, margins, event, pf in problems():
        yield name, margins.size, pf, *(cell(estimate(margins, event, m), pf) for m in APPROXIMATIONS)


def simulations():
    for name, margins, event, pf in problems():
        runs = [estimate(margins, event, "auto", Settings(seed=(seed,))) for seed in range(5)]
        worst = max(runs, key=lambda found, pf=pf: (not found.converged, abs(found.pf - pf)))
        named = [estimate(margins, event, m, Settings(max_calls=MAX_CALLS)) for m in SIMULATIONS]
        dear = [estimate(replace(margins, budget=BUDGET), event, m) for m in ("kriging", "auto")]
        yield name, *(cell(found, pf) for found in (worst, *named, *dear))


def main():
    table(("problem", "variables", "pf", *APPROXIMATIONS), approximations())
    print()
    table(("problem", "auto", *SIMULATIONS, "kriging", f"auto, budget {BUDGET}"), simulations())
