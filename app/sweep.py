"""The cost of reliability: the optimum at each of a range of target betas."""

import csv
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..optimize.outcome import Monitor, Options, Outcome
from ..optimize.search import optimize
from ..optimize.starts import spread
from ..reliability.events import Component
from ..reliability.methods import estimate_all
from ..reliability.model import Array, ModelError
from .findings import Findings
from .mistakes import InputError, suggest
from .problem import Problem
from .result import json_data

FORMAT = 1
MAX_POINTS = 200


@dataclass(frozen=True)
class SweepPoint:
    """The optimum at one target. Where the model could not be evaluated, it has no objective."""

    beta: float
    pf: float
    status: str
    objective: float | None
    design: Mapping[str, float]
    checks: Mapping[str, Mapping[str, Any]]  # by target: pf, beta and cov of the check by simulation
    iterations: int
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Sweep:
    """The points of a sweep, in order of beta."""

    title: str
    objective: str
    method: str
    seed: int
    targets: tuple[str, ...]  # those that were varied
    points: tuple[SweepPoint, ...]
    warnings: tuple[str, ...]

    @property
    def verified(self) -> bool:
        return all(point.status == "verified" for point in self.points)

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **json_data(self)}

    def rows(self) -> list[list[Any]]:
        """The table with its header; None stands for a figure that there is not."""
        names = list(dict.fromkeys(name for point in self.points for name in point.design))
        checked = list(dict.fromkeys(name for point in self.points for name in point.checks))
        header = [
            "beta",
            "target pf",
            "objective",
            "status",
            *(f"checked pf of {name}" for name in checked),
            *names,
        ]
        body = [
            [
                p.beta,
                p.pf,
                p.objective,
                p.status,
                *(p.checks.get(name, {}).get("pf") for name in checked),
                *map(p.design.get, names),
            ]
            for p in self.points
        ]
        return [header, *json_data(body)]

    def table(self) -> str:
        """The first columns of the table, and the warnings, for a terminal."""
        rows = self.rows()
        cells = [
            [f"{cell:.6g}" if isinstance(cell, float) else cell or "-" for cell in row[:9]] for row in rows
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in cells]
        notes = [f"beta {point.beta:g}: {warning}" for point in self.points for warning in point.warnings]
        return "\n".join([*lines, *(f"Warning: {note}" for note in [*self.warnings, *notes])])

    def write(self, folder: Path) -> None:
        """Writes sweep.csv, sweep.json and sweep.png."""
        from .sweep_plot import plot_sweep

        with (folder / "sweep.csv").open("w", encoding="utf-8-sig", newline="") as stream:
            # No cell can start a spreadsheet formula: names start with a letter, or follow our own words.
            csv.writer(stream).writerows(self.rows())
        (folder / "sweep.json").write_text(
            json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n", "utf-8"
        )
        plot_sweep(self, folder / "sweep.png")


def parse_betas(text: str) -> tuple[float, ...]:
    """Reads FROM:TO:STEP, FROM:TO in steps of 0.5, or a list with commas."""
    try:
        numbers = [float(word) for word in text.split(":" if ":" in text else ",")]
    except ValueError:
        numbers = []
    if not numbers or not all(map(math.isfinite, numbers)) or (":" in text and len(numbers) > 3):
        raise ValueError("write FROM:TO:STEP, such as 2:4:0.5, or a list, such as 2,3,3.5")
    if ":" in text:
        low, high, step = *sorted(numbers[:2]), abs([*numbers, 0.5][2])
        if not high - low < MAX_POINTS * step:
            raise ValueError(f"the step is too short: a sweep has at most {MAX_POINTS} points")
        numbers = [round(low + i * step, 12) for i in range(int((high - low) / step + 1e-9) + 1)]
    return _checked(numbers)


def _checked(betas: Sequence[float]) -> tuple[float, ...]:
    if not 0 < len(betas) <= MAX_POINTS:
        raise ValueError(f"a sweep has 1 to {MAX_POINTS} points, not {len(betas)}")
    if not all(-8 <= beta <= 37 for beta in betas):
        raise ValueError("a beta must lie between -8 and 37")
    return tuple(sorted(set(map(float, betas))))


def sweep(
    problem: Problem,
    betas: Sequence[float],
    options: Options,
    *,
    targets: Sequence[str] | None = None,
    monitor: Monitor | None = None,
) -> Sweep:
    """Optimizes and checks the problem with each of `betas` on `targets`, by default on all of them.

    The middle beta is solved first, then the middle of each half, and so on, each from the optima beside
    it. The points of one round go to the workers together; the rounds do not depend on their number.
    """
    betas, known = _checked(betas), [target.name for target in problem.targets]
    if not known:
        raise InputError(
            [problem.source.mistake(("targets",), "a sweep varies the targets, and there are none")]
        )
    for name in targets or ():
        if name not in known:
            raise InputError(f"--target {name}: there is no such target.{suggest(name, known)}")
    varied = tuple(name for name in known if not targets or name in targets)
    done: dict[float, tuple[SweepPoint, Outcome | None]] = {}

    def solve(items: list[tuple[float, Array | None]]) -> list[tuple[SweepPoint, Outcome | None]]:
        return spread(partial(_solve, problem, varied), items, problem.model, options, monitor or Monitor())

    stretches = [betas]
    while stretches:
        middles = [stretch[len(stretch) // 2] for stretch in stretches]
        done.update(
            zip(middles, solve([(beta, _warm_start(beta, _good(done))) for beta in middles]), strict=True)
        )
        halves = (half for s in stretches for half in (s[: len(s) // 2], s[len(s) // 2 + 1 :]))
        stretches = [half for half in halves if half]
    # A design that meets a higher beta meets a lower one too. If it is also cheaper, start again from it.
    for beta in reversed(betas) if not problem.cells else ():
        good = _good(done)
        rival = min(
            (good[other] for other in good if other > beta), key=lambda found: found.cost, default=None
        )
        if rival and beta in good and rival.cost < good[beta].cost - 1e-3 * abs(rival.cost):
            (again,) = solve([(beta, rival.design)])
            if again[1] and again[1].status == "verified" and again[1].cost < good[beta].cost:
                done[beta] = again
    points = [done[beta][0] for beta in betas]
    common = [warning for warning in points[0].warnings if all(warning in point.warnings for point in points)]
    return Sweep(
        title=problem.title,
        objective=str(problem.document.optimize.maximize or problem.document.optimize.minimize),
        method=options.method,
        seed=options.settings.seed[0],
        targets=varied,
        points=tuple(replace(p, warnings=tuple(w for w in p.warnings if w not in common)) for p in points),
        warnings=(*problem.warnings, *common),
    )


def _good(done: Mapping[float, tuple[SweepPoint, Outcome | None]]) -> dict[float, Outcome]:
    return {
        beta: found
        for beta, (_, found) in sorted(done.items())
        if found and found.status in ("verified", "not_verified")
    }


def _warm_start(beta: float, good: Mapping[float, Outcome]) -> Array | None:
    """The nearest optimum, and of two the safer. Their mean might lie between two different optima."""
    nearest = min(good, key=lambda other: (abs(other - beta), -other), default=None)
    return None if nearest is None else good[nearest].design


def _driver(problem: Problem) -> Any:
    return next(filter(None, (part.driver() for part in problem.parts)), None)


def _solve(
    problem: Problem,
    varied: Sequence[str],
    item: tuple[float, Array | None],
    options: Options,
    monitor: Monitor,
) -> tuple[SweepPoint, Outcome | None]:
    beta, start = item
    options.settings.progress(f"beta {beta:g}")
    pf, model = float(ndtr(-beta)), problem.model
    model = replace(model, targets=tuple(replace(t, pf=pf) if t.name in varied else t for t in model.targets))
    if start is not None and not problem.cells:  # a 0/1 shape is no start: its cells could not move
        model = replace(model, space=replace(model.space, start=start))
    try:
        outcome = (_driver(problem) or optimize)(model, options, monitor)
    except ModelError as error:
        return SweepPoint(beta, pf, "not_converged", None, {}, {}, 0, (str(error),)), None
    checks = {
        name: {"pf": v.check.pf, "beta": v.check.beta, "cov": v.check.cov}
        for name, v in outcome.verdicts.items()
    }
    design = dict(zip(problem.named.names, np.asarray(outcome.design).tolist(), strict=False))
    objective = outcome.cost * (problem.objective.sign if problem.objective else 1.0)
    warnings = (*outcome.warnings, *_part_warnings(problem, outcome, options))
    return SweepPoint(
        beta, pf, outcome.status, objective, design, checks, outcome.iterations, warnings
    ), outcome


def _part_warnings(problem: Problem, outcome: Outcome, options: Options) -> list[str]:
    """A sweep is the likeliest way to leave a surface's fitted range, so the design points are sought."""
    if not problem.document.surfaces:
        return []
    margins = problem.model.at(outcome.design).margins
    states = {name: event for name, event in problem.events.items() if isinstance(event, Component)}
    findings = Findings(
        problem, outcome.design, estimate_all(margins, states, "form", options.settings), {}, options.settings
    )
    return [
        warning for part, delivery in findings.deliveries().items() for warning in part.review(delivery)[1]
    ]
