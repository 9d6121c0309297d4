"""Runs a named strategy from one start, and checks where it ends."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..reliability.estimate import Estimate
from ..reliability.events import components
from ..reliability.margins import Margins
from ..reliability.model import Array
from .advice import target_warnings
from .allocation import LARGE, Goal
from .calibration import calibrate
from .check import STEERING_COV, aim, check_targets, verdict_warnings
from .correction import Corrected, Strategy
from .cycles import Stage, cycles
from .design import DesignModel
from .exploration import explore
from .linearized import linear_estimates
from .obstacles import obstacle_warning, obstacles
from .outcome import Monitor, Options, Outcome, Status
from .program import FEASIBLE, Iterate, Program, Solution
from .readings import Estimator
from .single_loop import single_loop
from .subset_shift import SubsetShift

METHODS = ("auto", "deterministic", "single-loop", "sora", "pma", "ria", "subset-sora", "collaborative")

# The estimators that the strategies' own planes amount to.
PLANES = ("form", "msr")


def _strategy(program: Program, margins: Margins, options: Options, monitor: Monitor) -> Strategy:
    """What solves a program with planes in the place of the limit states."""
    large = any(len(system.slots) > LARGE for system in program.slots.systems.values())
    tolerance = 1e-4 if large or margins.budget is not None else 1e-6
    kind = "single-loop" if options.method == "auto" else options.method.removeprefix("subset-")
    stage: Stage | None = None
    if kind == "collaborative":
        from .collaborative import collaborative_stage

        kind, stage = "sora", collaborative_stage(options, monitor)
    elif program.at_means or not len(program.slots.which):
        kind = "sora"
    elif kind == "single-loop" and options.optimizer == "mma":
        return partial(single_loop, options=options, monitor=monitor, tolerance=tolerance)
    return partial(cycles, kind, options=options, monitor=monitor, tolerance=tolerance, stage=stage)


def _spent(solution: Solution, options: Options) -> bool:
    """Whether the user's limit on iterations forbids another attempt."""
    return options.max_iterations is not None and solution.iterations >= options.max_iterations


def _from_any_start(
    program: Program, start: Array, strategy: Strategy, options: Options, dear: bool
) -> Solution:
    """A start from which no feasible design is reached does not show that there is none."""
    best = strategy(program, Iterate(start))
    for share in (0.5,) if dear else (0.5, 0.95, 0.05):
        other = program.low + share * (program.high - program.low)
        if best.feasible or _spent(best, options) or np.allclose(other, start, rtol=1e-9, atol=0):
            continue
        found = strategy(program, Iterate(other))
        slack = 1.01 if best.trouble and not found.trouble else 0.99
        closer = found.feasible or found.evaluation.violation < slack * best.evaluation.violation
        best = replace(found if closer else best, iterations=best.iterations + found.iterations)
    return best


def _estimator(options: Options, margins: Margins, program: Program) -> tuple[Estimator, list[Goal]]:
    """The estimator that corrects the planes, and the goals that it is asked about."""
    name = options.reliability
    if name == "auto" or (name is None and options.method == "auto"):
        return Estimator(None, options.settings), list(program.goals)
    if name in (None, "subset") and options.method == "subset-sora":
        return SubsetShift("subset", options.settings), list(program.goals)
    if name is not None and name not in PLANES:
        return Estimator(name, options.settings), list(program.goals)
    return Estimator("auto", options.settings), [
        goal for goal in program.goals if goal.name in program.unmodelled
    ]


def _optimum(
    program: Program, start: Array, margins: Margins, options: Options, monitor: Monitor
) -> Corrected:
    """Solves with planes, then explores with the better estimator, and calibrates by simulation."""
    strategy, dear = _strategy(program, margins, options, monitor), margins.budget is not None
    estimator, goals = _estimator(options, margins, program)
    if program.unmodelled:
        found = explore(program, Iterate(start), goals, strategy, estimator, monitor)
    else:
        first = _from_any_start(program, start, strategy, options, dear)
        found, betas = Corrected(program, first, {}), first.evaluation.betas
        # A goal without scatter is certain or impossible, and its planes are exact.
        goals = [
            goal for goal in goals if first.shortfalls.level[program.slots.system(goal.name).slots].any()
        ]
        if program.at_means or not goals:
            return found
        near = (goal.name for goal in goals if goal.beta is None or betas[goal.name] < goal.beta + 0.1)
        estimator = replace(estimator, near=frozenset(near))
        frugal = dear and estimator.method is None  # simulated gradients would cost too many calls
        if not frugal and not first.trouble:
            found = explore(program, first, goals, strategy, estimator, monitor)
        last, simulating = found.solution, options.method in ("auto", "subset-sora")
        if last.trouble and simulating and not dear and not _spent(last, options):
            options.settings.progress("the linearized model does not settle; going on without it")
            program = replace(program, unmodelled=frozenset(goal.name for goal in goals))
            strategy = _strategy(program, margins, options, monitor)
            last = replace(last, iterate=Iterate(last.iterate.design))
            found = explore(program, last, goals, strategy, estimator, monitor)
    if estimator.method is None and not found.solution.trouble and (found.solution.feasible or dear):
        found = calibrate(found, goals, strategy, estimator, dear)
    return found


def _judged(program: Program, margins: Margins, options: Options) -> Outcome:
    """The outcome where no variable is free to move."""
    model, design = program.model, program.low
    estimator, goals = _estimator(options, margins, program)
    estimates: dict[str, Estimate] = {}
    missed = []
    if program.at_means:
        means = margins.variables.means[None]
        values = (
            program.slots.sign * margins.model.values(means, program.slots.which)[0] if program.goals else []
        )
        missed = [name for name, value in zip(program.slots.names, values, strict=True) if not value >= 0]
    else:
        plain = [goal for goal in program.goals if goal not in goals]
        estimates = Estimator("form", options.settings).estimates(
            program, plain, design, 0, STEERING_COV, False
        )
        estimates |= estimator.estimates(program, goals, design, 0, STEERING_COV, False)
        missed = [t.name for t in model.targets if not estimates[t.name].pf <= aim(t, estimates[t.name])]
    state = model.at(design)
    risks = [estimates.pop(goal.name).beta for goal in program.goals if goal.beta is None]
    cost = state.cost(program.risk_probabilities(risks)[0]).value
    broken = [
        name
        for name, value in zip(model.constraint_names, state.constraints()[0], strict=True)
        if not value <= 1e-9
    ]
    outcome = Outcome(design, cost, "not_verified", options.method, 0, estimates)
    if not missed and not broken:
        return outcome
    found = {"targets": missed, "constraints": broken, "bounds": []}
    return replace(
        outcome, status="infeasible", warnings=(obstacle_warning(found),), details={"obstacles": found}
    )


def search(model: DesignModel, options: Options, monitor: Monitor, start: Array | None = None) -> Outcome:
    """The strategy's optimum, unchecked: `not_verified` here means converged and feasible as it sees it."""
    if options.method not in METHODS:
        raise ValueError(f"there is no method {options.method!r}; there are {', '.join(METHODS)}")
    space = model.space
    start = np.clip(space.start if start is None else start, space.low, space.high).astype(float)
    margins = model.at(start).margins
    if options.method == "deterministic" or margins.size == 0 or not (model.targets or model.risks):
        program = Program.deterministic(model)
    else:
        program = Program.of(model, start)
        rough = {goal.name for goal in program.goals if not margins.rough.isdisjoint(components(goal.event))}
        program = replace(program, unmodelled=frozenset(rough))
    if (space.low == space.high).all():
        return replace(_judged(program, margins, options), search_calls=margins.tally.calls)

    found = _optimum(program, start, margins, options, monitor)
    solution = found.solution
    status: Status = "not_verified"
    warnings, details = [], {}
    if solution.trouble:
        status = "not_converged"
        warnings.append(
            f"The method {options.method} {solution.trouble}. This is its last design, not an optimum."
        )
    elif not solution.feasible:
        status = "infeasible"
        details["obstacles"] = obstacles(found.program, solution)
        warnings.append(obstacle_warning(details["obstacles"]))
    elif found.stalled:
        warnings.append("The search was stopped because its cost no longer fell; a lighter design may exist.")
    return Outcome(
        design=solution.iterate.design,
        cost=solution.evaluation.cost,
        status=status,
        method=options.method,
        iterations=solution.iterations,
        estimates=found.estimates(),
        search_calls=margins.tally.calls,
        warnings=tuple(warnings),
        details=details,
    )


def _advice(model: DesignModel, margins: Margins) -> list[str]:
    if not target_warnings(model.targets):
        return []
    which = np.unique([index for target in model.targets for index in components(target.event)])
    medians = margins.values(np.zeros((1, margins.size)), which)[0]
    return target_warnings(model.targets, set(which[medians <= 0].tolist()))


def conclude(model: DesignModel, options: Options, outcome: Outcome) -> Outcome:
    """Checks the design of `outcome` by simulation, and sets its status."""
    state = model.at(outcome.design)
    estimates = dict(outcome.estimates)
    by_planes = (
        options.method not in ("auto", "subset-sora")
        if options.reliability is None
        else options.reliability in PLANES
    )
    if by_planes and state.margins.size:
        smooth = [t for t in model.targets if state.margins.rough.isdisjoint(components(t.event))]
        estimates |= linear_estimates(state.margins, smooth, sensitivity=True) if smooth else {}
    near = [t.name for t in model.targets if t.name in estimates and estimates[t.name].pf > t.pf / 2]
    verdicts = check_targets(state.margins, model.targets, options.settings, near)
    holds = bool((state.constraints()[0] <= FEASIBLE).all())
    status, met = outcome.status, holds and all(verdict.verified for verdict in verdicts.values())
    if status == "not_verified" and met:
        status = "verified"
    elif status == "infeasible" and met and verdicts:
        status, details = "not_converged", {k: v for k, v in outcome.details.items() if k != "obstacles"}
        warning = "The search took this design for infeasible, but it passes the check. It is not an optimum."
        outcome = replace(outcome, warnings=(warning,), details=details)
    advice = [] if options.method == "deterministic" else _advice(model, state.margins)
    warnings = (*outcome.warnings, *verdict_warnings(model.targets, verdicts), *advice)
    return replace(outcome, status=status, estimates=estimates, verdicts=verdicts, warnings=warnings)


def solve(model: DesignModel, options: Options, monitor: Monitor, start: Array | None = None) -> Outcome:
    """The optimum from one start, with continuous variables, checked by simulation."""
    return conclude(model, options, search(model, options, monitor, start))
