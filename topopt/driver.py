"""Topology optimization of a grid or a mesh: the single loop under continuation, delivery, and the check."""

from collections.abc import Mapping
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
            while True:
                run.finish(monitor)
                analysis.stage = Stage(tolerance=SEARCH_TOLERANCE)
                candidates = Candidates(model, options, analysis, densities, run.loop.design)
                search, chosen = _choose(candidates, run.loop.offsets)
                solid = candidates.design(chosen.count)[len(model.space.names) :]
                if search.excess(chosen) <= 0 or not run.tighten(solid):
                    break
        finally:
            analysis.stage = Stage()
        design = candidates.design(chosen.count)
        # One model serves the cost, the estimates and the check, so its tight solves are made once.
        state = model.at(design)
        outcome = replace(_outcome(search, chosen, run, design, state), search_calls=margins.tally.calls)
        return replace(conclude(replace(model, at=lambda _: state), options, outcome), method=method)


def _choose(candidates: Candidates, offsets: Mapping[str, float]) -> tuple[Search, Trial]:
    """The best candidate, with the targets corrected until the simulation of that one agrees."""
    model, options = candidates.model, candidates.options
    search = Search(candidates, offsets)
    chosen = search.best(candidates.nominal)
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
    facts = {"candidates": search.candidates.judged, "grey_cost": run.history[-1, 0] if count else cost}
    outcome = Outcome(design, cost, "not_verified", options.method, count, details={"topology": facts})
    if model.targets and options.method != "deterministic" and not corrects(model, options):
        outcome = replace(
            outcome, estimates=linear_estimates(state.margins, model.targets, estimator(options))
        )
    if search.excess(chosen) > 0:
        missed, first = search.missed(chosen), len(model.constraint_names)
        names = search.candidates.conditions
        found = {
            "targets": [names[row] for row in missed if row >= first],
            "constraints": [names[row] for row in missed if row < first],
            "bounds": [],
        }
        stranded = run.analysis.unsupported(design[len(model.space.names) :] > 0)
        details = {**outcome.details, "obstacles": found}
        return replace(
            outcome, status="infeasible", warnings=(*stranded, obstacle_warning(found)), details=details
        )
    if 0 < count < run.full_length:
        warning = f"max_iterations cut the continuation from {run.full_length} iterations to {count}"
        if not run.settled:
            return replace(outcome, status="not_converged", warnings=(f"{warning}, and it did not settle.",))
        return replace(outcome, warnings=(f"{warning}; a longer run may find a better design.",))
    return outcome
