"""The two jobs: optimize and check a design, and analyse a given one."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..optimize.outcome import Iteration
from ..reliability.estimate import Estimate, Settings, silent
from ..reliability.methods import METHODS, estimate_all
from ..reliability.model import Array
from .checkpoint import Recorder
from .conclusion import conclude
from .findings import Findings
from .folder import read_design
from .loading import load
from .mistakes import InputError, suggest
from .options import choice, design_options
from .problem import Problem
from .result import Result
from .workplace import working

Input = Problem | str | Path | Mapping[str, Any]

_SIDE_COV = 0.02  # for the events of a run that have no target


def run(
    problem: Input,
    *,
    method: str = "auto",
    reliability: str | None = None,
    optimizer: str = "mma",
    starts: int = 1,
    seed: int = 0,
    out: str | Path | None = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    callback: Callable[[Iteration], None] | None = None,
    progress: Callable[[str], None] = silent,
) -> Result:
    """Finds the best design that meets the targets, and checks it by simulation.

    The arguments are the options of `betaform run`. Nothing is written unless `out` names a folder.
    `callback` gets each iteration, and `progress` a line now and then. Raises `InputError` if the input
    is wrong, and `ModelError` if the model cannot be evaluated.
    """
    from ..optimize.search import optimize

    began = time.perf_counter()
    problem = _loaded(problem)
    options = design_options(problem, method, reliability, optimizer, starts)
    if resume and out is None:
        raise InputError("resume needs `out`, the folder of the run that was stopped")
    recorder = Recorder(callback)
    with working(problem, seed, out, workers, scheduler, progress) as settings:
        options, solved = replace(options, settings=settings), problem.solves
        if out is not None:
            recorder.keep_in(Path(out), problem, options, resume)
        driver = next(filter(None, (part.driver() for part in problem.parts)), optimize)
        outcome = driver(problem.model, options, recorder)
        own = {name: verdict.check for name, verdict in outcome.verdicts.items()} | dict(outcome.estimates)
        others = [name for name in problem.events if name not in own]
        dear = any(part.budget is not None for part in problem.parts)
        side = replace(settings, seed=(seed, 1), cov=_SIDE_COV)
        estimates = own | _estimates(problem, outcome.design, others, "form" if dear else "auto", side)
        sign = problem.objective.sign if problem.objective else 1.0
        result = conclude(
            Findings(problem, outcome.design, estimates, outcome.verdicts, side),
            out,
            began,
            solved,
            counts={"iterations": outcome.iterations, "limit_state_calls": outcome.search_calls},
            warnings=[*outcome.warnings, *recorder.warnings],
            details=_signed_optima(outcome.details, sign),
            status=outcome.status,
            objective=sign * outcome.cost,
            history=[step | {"cost": step["cost"] and sign * step["cost"]} for step in recorder.history],
            command="run",
            method=outcome.method,
            seed=seed,
        )
    recorder.discard()
    return result


def analyze(
    problem: Input,
    *,
    method: str = "auto",
    design: str | Path | Mapping[str, float] | None = None,
    cov: float = 0.01,
    max_calls: int | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] = silent,
) -> Result:
    """The probability of every event at one design.

    That is the start design, the one in the result folder `design`, or the start with the values of the
    mapping `design`. A simulation stops at the coefficient of variation `cov`, or after `max_calls` points.
    """
    began = time.perf_counter()
    problem = _loaded(problem)
    method = choice("--method", method, METHODS)
    if not 0 < cov < 1:
        raise InputError(f"--cov must be above 0 and below 1, not {cov:g}")
    if max_calls is not None and max_calls < 1:
        raise InputError(f"--max-calls must be at least 1, not {max_calls}")
    with working(problem, seed, out, workers, scheduler, progress) as settings:
        chosen, solved = _design(problem, design), problem.solves
        settings = replace(settings, cov=cov, max_calls=max_calls or settings.max_calls)
        estimates = _estimates(problem, chosen, problem.events, method, settings)
        model = problem.model
        risks = np.array([estimates[name].pf for name in model.risks])
        return conclude(
            Findings(problem, chosen, estimates, {}, settings),
            out,
            began,
            solved,
            counts={"iterations": 0, "limit_state_calls": problem.tally.calls},
            warnings=[],
            details={},
            status="analyzed" if all(found.converged for found in estimates.values()) else "not_converged",
            objective=problem.objective and problem.objective.sign * model.at(chosen).cost(risks).value,
            history=[],
            command="analyze",
            method=method,
            seed=seed,
        )


def _signed_optima(details: Mapping[str, Any], sign: float) -> Mapping[str, Any]:
    """The optima of several starts, with the user's objective in the place of the minimized cost."""
    if "optima" not in details:
        return details
    optima = [
        {"objective": sign * o["cost"], "starts": o["starts"], "design": o["design"]}
        for o in details["optima"]
    ]
    return {**details, "optima": optima}


def _loaded(problem: Input) -> Problem:
    return problem if isinstance(problem, Problem) else load(problem)


def _design(problem: Problem, given: str | Path | Mapping[str, float] | None) -> Array:
    if isinstance(given, str | Path):
        return read_design(problem, Path(given))
    design, names = problem.model.space.start.copy(), problem.named.names
    for name, value in (given or {}).items():
        if name not in names:
            raise InputError(f"unknown design variable '{name}'.{suggest(name, names)}")
        design[names.index(name)] = value
    return design


def _estimates(
    problem: Problem, design: Array, names: Iterable[str], method: str, settings: Settings
) -> dict[str, Estimate]:
    events = {name: problem.events[name] for name in names}
    # The sensitivity to a million cell densities is of use to the optimizer alone.
    settings = replace(settings, sensitivity=bool(problem.named.names) and not problem.cells)
    return estimate_all(problem.model.at(design).margins, events, method, settings) if events else {}
