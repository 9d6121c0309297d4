"""Topology optimization of a grid or a mesh: the single loop under continuation, delivery, and the check."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..fem.continuum import StructureError
from ..optimize.advice import listing
from ..optimize.check import true_offsets
from ..optimize.design import Design, DesignModel
from ..optimize.linearized import linear_estimates
from ..optimize.obstacles import obstacle_warning
from ..optimize.outcome import Monitor, Options, Outcome
from ..optimize.strategies import conclude
from ..reliability.model import Array
from .analysis import Analysis
from .continuation import Continuation, corrects
from .delivery import Candidates, Search, Trial, estimator, risks
from .densities import Densities
from .layout import Layout
from .relaxed import Relaxation
from .stage import Stage

METHODS = ("auto", "single-loop", "deterministic")
SEARCH_TOLERANCE = 1e-6
CORRECTIONS = 4  # of the targets on 0/1 designs
RIDGE_GAINS = (-1e-6, 2.0, 20.0)
SMALL_LOSS = 0.015  # of the objective from grey to 0/1, beyond which other level sets are tried
RERUN_LOSS = 0.1  # beyond which a stress is tightened
LOSS = 0.2  # and beyond which the user is told
AGREED = 0.002  # in beta


def shape(
    model: DesignModel, options: Options, monitor: Monitor, *, analysis: Analysis, layout: Layout
) -> Outcome:
    """The 0/1 optimum, checked by simulation.

    The design of `model` is the named variables and then one physical density per cell, which `analysis`
    turns into responses. `analysis` is left at its exact stage.
    """
    if options.method not in METHODS:
        raise StructureError(
            f"a topology is optimized by the methods {listing(METHODS)}, not by {options.method}"
        )
    if options.optimizer != "mma":
        raise StructureError(
            f"a topology has too many variables for {options.optimizer}; its optimizer is mma"
        )
    if options.starts > 1:
        raise StructureError("a topology has one start, a uniform density, so --starts does not apply")
    densities = Densities(layout)
    if stranded := analysis.unsupported(~densities.void):
        raise StructureError(f"the void regions leave no design. {stranded[0]}")
    margins = model.at(model.space.start).margins
    method = options.method
    if margins.size == 0:
        options = replace(options, method="deterministic")
    # BLAS's idle threads spin on the cores that the kernels need, and their number changes its sums.
    with threadpool_limits(1, "blas"):
        try:
            run = Continuation(Relaxation(model, densities, analysis), options)
            search, chosen = _delivered(model, run, densities, monitor)
        finally:
            analysis.stage = Stage()
        design = search.candidates.design(chosen.count)
        # One model serves the cost, the estimates and the check, so its tight solves are made once.
        state = model.at(design)
        outcome = replace(_outcome(search, chosen, run, design, state), search_calls=margins.tally.calls)
        return replace(conclude(replace(model, at=lambda _: state), options, outcome), method=method)


def _delivered(
    model: DesignModel, run: Continuation, densities: Densities, monitor: Monitor
) -> tuple[Search, Trial]:
    """The best 0/1 design. Under a stress limit the run goes on while that fails, or is far too heavy."""
    while True:
        run.finish(monitor)
        run.analysis.stage = Stage(tolerance=SEARCH_TOLERANCE)
        search, chosen = _corrected(*_choose(model, run, densities, run.loop.design))
        candidates, grey = search.candidates, run.history[-1, 0] if len(run.history) else np.inf
        cost = chosen.cost if search.excess(chosen) <= 0 else np.inf
        if cost < run.best[0]:
            run.best = np.concatenate([[cost], run.loop.design])
        # A heavy level set passes by burying the peak that the grey design's own outline has.
        judged = candidates.design(chosen.count if cost == np.inf else candidates.nominal)[
            len(model.space.names) :
        ]
        if cost <= grey + RERUN_LOSS * abs(grey) or not run.tighten(judged, cost == np.inf):
            break
    run.analysis.stage = Stage(tolerance=SEARCH_TOLERANCE)
    return (
        _corrected(*_choose(model, run, densities, run.best[1:])) if run.best[0] < cost else (search, chosen)
    )


def _choose(
    model: DesignModel, run: Continuation, densities: Densities, variables: Array
) -> tuple[Search, Trial]:
    """The best of the plain level sets or, if that falls short, of those that favour thin members."""
    grey, found = run.history[-1, 0] if len(run.history) else np.inf, []
    for gain in RIDGE_GAINS[: 1 if run.stress else None]:  # a gain digs out inner corners, where stress peaks
        candidates = Candidates(model, run.options, run.analysis, densities, variables, gain)
        search = Search(candidates, run.loop.offsets)
        found.append((search, chosen := search.best(candidates.nominal)))
        if search.excess(chosen) <= 0 and chosen.cost - grey <= SMALL_LOSS * abs(grey):
            break
    return min(found, key=lambda pair: (max(pair[0].excess(pair[1]), 0), pair[1].cost))


def _corrected(search: Search, chosen: Trial) -> tuple[Search, Trial]:
    """Chooses again with the targets corrected, until the simulation of the chosen candidate agrees."""
    candidates = search.candidates
    model, options = candidates.model, candidates.options
    for _ in range(CORRECTIONS if corrects(model, options) and chosen.cost < np.inf else 0):
        options.settings.progress("correcting the targets by simulation")
        margins = model.at(candidates.design(chosen.count)).margins
        before, search = search, Search(candidates, true_offsets(margins, model.targets, options.settings))
        if np.abs(search.offsets - before.offsets).max() <= AGREED and before.excess(chosen) <= 0:
            return before, chosen
        previous, chosen = chosen, search.best(chosen.count)
        # Between designs so alike the offsets hardly change, and another simulation would only add noise.
        if abs(search.excess(chosen) - search.excess(previous)) < 0.05:
            break
    return search, chosen


def _outcome(search: Search, chosen: Trial, run: Continuation, design: Array, state: Design) -> Outcome:
    """The figures and the status of the chosen design, before the check."""
    model, options = search.candidates.model, search.candidates.options
    cost = state.cost(risks(model, state.margins, options)).value
    count = len(run.history)
    grey = float(run.history[-1, 0]) if count else cost
    facts = {"candidates": search.candidates.judged, "grey_cost": grey}
    outcome = Outcome(design, cost, "not_verified", options.method, count, details={"topology": facts})
    if model.targets and options.method != "deterministic" and not corrects(model, options):
        outcome = replace(
            outcome, estimates=linear_estimates(state.margins, model.targets, estimator(options))
        )
    warnings, status = [], outcome.status
    if search.excess(chosen) > 0:
        missed, first = search.missed(chosen), len(model.constraint_names)
        names = search.candidates.conditions
        found = {
            "targets": [names[row] for row in missed if row >= first],
            "constraints": [names[row] for row in missed if row < first],
            "bounds": [],
        }
        warnings = [*run.analysis.unsupported(design[len(model.space.names) :] > 0), obstacle_warning(found)]
        status, outcome = "infeasible", replace(outcome, details={**outcome.details, "obstacles": found})
    elif cost > grey + LOSS * abs(grey):
        warnings.append(
            f"The 0/1 design ({abs(cost):.4g}) is much worse than the grey one ({abs(grey):.4g}), whose "
            "members are thinner than the cells or min_size allow. Refine the cells or allow more material."
        )
    if 0 < count < run.full_length:
        status = status if run.settled else "not_converged"
        end = "a longer run may find a better design" if run.settled else "it did not settle"
        warnings.append(
            f"max_iterations cut the continuation from {run.full_length} steps to {count}; {end}."
        )
    return replace(outcome, status=status, warnings=tuple(warnings))
