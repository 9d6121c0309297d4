"""The commands that work on a problem file."""

import json
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from .checkpoint import Recorder
from .describe import check
from .folder import KEPT, staged
from .jobs import analyze, run
from .loading import load
from .mistakes import InputError
from .options import design_options
from .problem import Problem
from .progress import Display, announce_compilation, display
from .workplace import working


def carry_out(arguments: Namespace) -> tuple[bool, str]:
    """Whether the command has its answer, and what it prints."""
    problem = load(arguments.file, arguments.set, allow_code=arguments.allow_code)
    if any(part.compiled for part in problem.parts):
        announce_compilation()
    with display(problem.objective.sign if problem.objective else 1.0) as shown:
        shown.say(f"{arguments.command}: {problem.title}")
        if arguments.command == "check":
            with working(problem, 0, None, None, None, shown.say):
                return True, check(problem)
        out = Path(arguments.out or Path(arguments.file).stem + ".out")
        if arguments.command == "sweep":
            return _sweep(problem, arguments, out, shown)
        given = vars(arguments)
        shared = {name: given[name] for name in ("method", "seed", "workers", "scheduler")}
        if arguments.command == "run":
            own = {name: given[name] for name in ("reliability", "optimizer", "starts", "resume")}
            result = run(problem, out=out, callback=shown.step, progress=shown.say, **shared, **own)
        else:
            own = {name: given[name] for name in ("design", "cov", "max_calls")}
            result = analyze(problem, out=out, progress=shown.say, **shared, **own)
    text = f"{result!r}\nReport: {out / 'report.html'}"
    if result.status != "verified" and (out / KEPT).is_dir():
        text += f"\nThe last verified result is kept in {out / KEPT}"
    return result.status in ("verified", "analyzed"), result.to_json() if arguments.json else text


def _sweep(problem: Problem, arguments: Namespace, out: Path, shown: Display) -> tuple[bool, str]:
    from .sweep import parse_betas, sweep

    try:
        betas = parse_betas(arguments.beta)
    except ValueError as error:
        raise InputError(f"--beta {arguments.beta}: {error}") from None
    options = design_options(
        problem, arguments.method, arguments.reliability, arguments.optimizer, arguments.starts
    )
    with working(problem, arguments.seed, out, arguments.workers, arguments.scheduler, shown.say) as settings:
        options = replace(options, settings=settings)
        found = sweep(problem, betas, options, targets=arguments.target, monitor=Recorder(shown.step))
    with staged(out) as scratch:
        found.write(scratch)
    text = f"{found.table()}\nTable and plot: {out / 'sweep.csv'}, {out / 'sweep.png'}"
    return found.verified, json.dumps(found.to_dict(), indent=1, allow_nan=False) if arguments.json else text
