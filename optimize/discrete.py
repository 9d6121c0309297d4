"""Discrete sizes, alone or beside continuous variables.

Few combinations are enumerated, which is exact for any model. More go to branch and bound on the
continuous relaxation, which is exact where that has a single local optimum. Either way, a design is
accepted only by the user's own method, with its discrete sizes held.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from ..reliability.events import components
from ..reliability.methods import simulate
from ..reliability.model import Array, ModelError
from .check import PILOT_CALLS, STEERING, true_offsets
from .design import DesignModel
from .outcome import Monitor, Options, Outcome
from .starts import Search, spread, succeeded

# The most combinations that are enumerated: if the cost is known beforehand, and if each needs a search.
SORTED, SEARCHED = 3000, 40
# The most relaxations that branch and bound solves: by FORM, and if each needs simulation or a dear model.
NODES, DEAR_NODES = 1000, 40
# The most iterations of them all; after PATIENCE, a design within GAP of the continuous optimum will do.
ITERATIONS, PATIENCE, GAP = 3000, 800, 0.005
# The relaxations aim this far below each target's beta, as FORM's error changes with the design.
SLACK = 0.02
# Around the continuous optimum, the most designs that are priced, and that are then simulated.
NEARBY, NEARBY_TRIED = 2000, 100


class _Sizes:
    """The discrete variables of a model. A box gives the first and the last choice left to each."""

    def __init__(
        self, search: Search, model: DesignModel, options: Options, monitor: Monitor, start: Array
    ) -> None:
        self.search, self.model, self.options, self.monitor, self.start = (
            search,
            model,
            options,
            monitor,
            start,
        )
        self.places = np.array(list(model.space.choices))
        self.lists = [np.array(sizes) for sizes in model.space.choices.values()]
        self.counts = np.array([len(sizes) for sizes in self.lists])
        self.judged: dict[tuple[int, ...], Outcome | None] = {}
        self.best: Outcome | None = None
        self.iterations = 0

    def values(self, picks: Array) -> Array:
        return np.array([sizes[pick] for sizes, pick in zip(self.lists, picks, strict=True)])

    def positions(self, design: Array) -> Array:
        """Each variable's place in its list, with a fraction between two sizes."""
        pairs = zip(design[self.places], self.lists, strict=True)
        return np.array([np.interp(value, sizes, np.arange(len(sizes))) for value, sizes in pairs])

    def design(self, picks: Array, rest: Array) -> Array:
        design = np.array(rest, float)
        design[self.places] = self.values(picks)
        return design

    def within(self, model: DesignModel, first: Array, last: Array) -> DesignModel:
        space = model.space
        return replace(
            model,
            space=replace(
                space, low=self.design(first, space.low), high=self.design(last, space.high), choices={}
            ),
        )

    def judge(self, picks: Array, start: Array) -> bool:
        """Whether the user's method finds a feasible design with these sizes."""
        key = tuple(picks.tolist())
        if key not in self.judged:
            self.note(
                key,
                _attempt(self.search, start, self.within(self.model, picks, picks), self.options, Monitor()),
            )
        found = self.judged[key]
        return found is not None and succeeded(found)

    def note(self, key: tuple[int, ...], found: Outcome | None) -> None:
        self.judged[key] = found
        self.iterations += found.iterations if found else 0
        if found and succeeded(found) and found.cost < self.ceiling:
            self.best = found
            self.options.settings.progress(
                f"discrete sizes: {found.cost:.6g} after {len(self.judged)} designs"
            )

    @property
    def ceiling(self) -> float:
        """What a design must undercut."""
        return math.inf if self.best is None else self.best.cost - 1e-9 * abs(self.best.cost)


def _attempt(
    search: Search, start: Array, model: DesignModel, options: Options, monitor: Monitor
) -> Outcome | None:
    """None where the model is undefined, as a truss is with too many members left out."""
    try:
        return search(model, options, monitor, np.clip(start, model.space.low, model.space.high))
    except ModelError:
        return None


def discrete_search(
    search: Search, model: DesignModel, options: Options, monitor: Monitor, start: Array | None
) -> Outcome:
    """The cheapest design with every discrete variable on one of its choices, not yet checked."""
    space = model.space
    sizes = _Sizes(search, model, options, monitor, space.start if start is None else start)
    count = math.prod(sizes.counts.tolist())
    margins = model.at(sizes.start).margins
    rough = any(not margins.rough.isdisjoint(components(target.event)) for target in model.targets)
    dear = rough or margins.budget is not None
    priced = not model.risks and not np.delete(space.high - space.low, sizes.places).any()
    by_simulation = options.method == "auto" and options.reliability in (None, "auto") and margins.size > 0
    details: dict[str, object] = {"method": "enumeration", "combinations": float(min(count, 10**300))}
    warnings: list[str] = []
    closest = None
    if priced and count <= (SEARCHED if dear else SORTED):
        _in_order_of_cost(sizes, 0 * sizes.counts, sizes.counts - 1, screen=by_simulation and not dear)
    elif count <= SEARCHED and not dear:
        every = list(itertools.product(*map(range, sizes.counts)))
        held = [sizes.within(model, np.array(picks), np.array(picks)) for picks in every]
        for key, found in zip(
            every, spread(partial(_attempt, search, sizes.start), held, model, options, monitor), strict=True
        ):
            sizes.note(key, found)
    else:
        closest = _relaxed(sizes)
        cheap = (
            not dear and options.method != "subset-sora" and (by_simulation or options.reliability is None)
        )
        bound = _branch_and_bound(sizes, closest, by_simulation and not dear, NODES if cheap else DEAR_NODES)
        details |= {"method": "branch and bound", "complete": bound is None}
        if priced and by_simulation and not dear and model.targets and succeeded(closest):
            _around(sizes, closest)
        if bound is not None and sizes.best is not None:
            _trim(sizes)
            warnings.append(
                "The search among the discrete sizes stopped at its limit. Another choice may be "
                f"better by up to {max(sizes.best.cost - bound, 0):.3g} in the objective."
            )
    best = sizes.best or _failure(sizes, closest or _relaxed(sizes), bool(details.get("complete", True)))
    return replace(
        best,
        iterations=sizes.iterations,
        warnings=(*best.warnings, *warnings),
        details={**best.details, "discrete": details | {"designs_judged": len(sizes.judged)}},
    )


def _relaxed(sizes: _Sizes) -> Outcome:
    """The optimum if any size between the smallest and the largest could be had."""
    model = sizes.within(sizes.model, 0 * sizes.counts, sizes.counts - 1)
    found = sizes.search(model, sizes.options, sizes.monitor, sizes.start)
    sizes.iterations += found.iterations
    return found


def _failure(sizes: _Sizes, relaxed: Outcome, complete: bool) -> Outcome:
    """The listed design next to the relaxation's, with what stands in its way."""
    picks = np.rint(sizes.positions(relaxed.design)).astype(int)
    sizes.judge(picks, relaxed.design)
    found = sizes.judged[tuple(picks.tolist())]
    if found is None:
        raise ModelError(
            "no choice of the discrete sizes was found at which the model is defined and feasible"
        )
    if succeeded(found):
        return found
    if complete and relaxed.status == "infeasible":
        return replace(found, status="infeasible", warnings=relaxed.warnings, details=relaxed.details)
    note = (
        "No choice of the discrete sizes is feasible."
        if complete
        else "The search among the discrete sizes stopped at its limit before it found a feasible choice."
    )
    return replace(
        found, status=found.status if complete else "not_converged", warnings=(note, *found.warnings)
    )


def _in_order_of_cost(
    sizes: _Sizes, first: Array, last: Array, screen: bool, floor: float = -math.inf, limit: int | None = None
) -> None:
    """The first feasible design of a box, in order of cost from `floor` up, is its optimum."""
    every = [np.array(picks) for picks in itertools.product(*map(range, first, last + 1))]
    costs = np.array([_price(sizes, picks) for picks in every])
    order = np.argsort(costs, kind="stable")
    for index in order[(costs[order] >= floor) & (costs[order] < sizes.ceiling)][:limit]:
        picks = every[index]
        if not (screen and _hopeless(sizes, picks)) and sizes.judge(picks, sizes.start):
            return


def _around(sizes: _Sizes, root: Outcome) -> None:
    """Tries the designs around the true continuous optimum, which FORM's bounds may have cut off."""
    position = sizes.positions(root.design)
    for radius in (8, 4, 2, 1, 0):
        first = np.maximum(np.floor(position + 1e-6).astype(int) - radius, 0)
        last = np.minimum(np.ceil(position - 1e-6).astype(int) + radius, sizes.counts - 1)
        if math.prod((last - first + 1).tolist()) <= NEARBY:
            _in_order_of_cost(sizes, first, last, True, root.cost - 1e-3 * abs(root.cost), NEARBY_TRIED)
            return


def _price(sizes: _Sizes, picks: Array) -> float:
    """The cost of a design; infinite where it is undefined or breaks a deterministic constraint."""
    try:
        design = sizes.model.at(sizes.design(picks, sizes.model.space.low))
        cost = design.cost(np.zeros(0)).value
        return cost if math.isfinite(cost) and (design.constraints()[0] <= 1e-9).all() else math.inf
    except ModelError:
        return math.inf


def _hopeless(sizes: _Sizes, picks: Array) -> bool:
    """Whether a short simulation shows a target to be missed by five standard errors."""
    margins, settings = (
        sizes.model.at(sizes.design(picks, sizes.model.space.low)).margins,
        sizes.options.settings,
    )
    short = replace(
        settings, seed=(*settings.seed, STEERING), cov=0.1, max_calls=PILOT_CALLS, sensitivity=False
    )
    for target in sizes.model.targets:
        found = simulate(margins, target.event, short)
        if found.cov is not None and found.pf * math.exp(-5 * found.cov) > target.pf:
            return True
    return False


def _branch_and_bound(sizes: _Sizes, root: Outcome, linearize: bool, limit: int) -> float | None:
    """Dives to a listed design from the box with the lowest bound, again and again.

    With `linearize` the relaxations use FORM, on targets corrected by simulation at `root`. Returns the
    lowest bound that is left open, or None if there is none.
    """
    model, options = sizes.model, sizes.options
    if root.status == "infeasible":
        return None
    if linearize:
        offsets = true_offsets(model.at(root.design).margins, model.targets, options.settings)
        eased = tuple(replace(t, pf=float(ndtr(offsets[t.name] + SLACK - t.beta))) for t in model.targets)
        model, options = (
            replace(model, targets=eased),
            replace(options, method="single-loop", reliability=None),
        )
    sizes.judge(np.ceil(sizes.positions(root.design) - 1e-6).astype(int), root.design)
    order = itertools.count()
    boxes = [(-math.inf, next(order), 0 * sizes.counts, sizes.counts - 1, root.design)]
    while boxes and boxes[0][0] < sizes.ceiling:
        bound, _, first, last, design = heapq.heappop(boxes)
        while True:
            close = sizes.ceiling - root.cost <= GAP * abs(root.cost)
            if (limit := limit - 1) < 0 or sizes.iterations > (PATIENCE if close else ITERATIONS):
                return max(min([bound, *(box[0] for box in boxes[:1])]), min(root.cost, sizes.ceiling))
            found = _attempt(sizes.search, design, sizes.within(model, first, last), options, Monitor())
            sizes.iterations += found.iterations if found else 0
            if found and succeeded(found):
                # FORM's expected loss is not the true one, so with it in the cost the bound gets a margin.
                bound, design = (
                    found.cost - 0.01 * abs(found.cost) * bool(linearize and model.risks),
                    found.design,
                )
            if (found and found.status == "infeasible") or bound >= sizes.ceiling:
                break
            position = np.clip(sizes.positions(design), first, last)
            if np.abs(position - np.rint(position)).max() < 1e-4:
                position = np.rint(position)
                sizes.judge(position.astype(int), design)
                if (first == last).all() or bound >= sizes.ceiling:
                    break
            (first, last), other = _halves(sizes, position, first, last, design)
            heapq.heappush(boxes, (bound, next(order), *other, design))
    return None


def _halves(
    sizes: _Sizes, position: Array, first: Array, last: Array, design: Array
) -> list[tuple[Array, Array]]:
    """A box split at the variable whose rounding changes the cost most; the nearer half comes first."""
    below = np.minimum(np.floor(position).astype(int), np.maximum(last - 1, first))
    gaps = sizes.values(np.minimum(below + 1, last)) - sizes.values(below)
    slopes = np.abs(sizes.model.at(design).cost(np.zeros(len(sizes.model.risks))).gradient[sizes.places])
    stakes = np.nan_to_num(slopes * gaps, posinf=0)
    fraction = position - below
    doubt = np.minimum(fraction, 1 - fraction)
    score = (stakes + 0.01 * stakes.max() + 1e-300) * np.where(doubt < 1e-4, 1e-9, doubt)
    split = np.arange(len(first)) == np.argmax(np.where(last > first, score, -1))
    halves = [(first, np.where(split, below, last)), (np.where(split, below + 1, first), last)]
    return halves if fraction[split][0] < 0.5 else halves[::-1]


def _trim(sizes: _Sizes) -> None:
    """Moves single variables to the next size for as long as that gives a better design."""
    before = None
    while (best := sizes.best) is not before and best is not None:
        before = best
        for picks in _cheaper_neighbours(sizes, best):
            if sizes.judge(picks, best.design) and sizes.best is not best:
                break


def _cheaper_neighbours(sizes: _Sizes, best: Outcome) -> Iterator[Array]:
    picks = np.rint(sizes.positions(best.design)).astype(int)
    slopes = sizes.model.at(best.design).cost(np.zeros(len(sizes.model.risks))).gradient[sizes.places]
    moved = np.clip(picks - np.sign(slopes).astype(int), 0, sizes.counts - 1)
    savings = slopes * (sizes.values(picks) - sizes.values(moved))
    for index in np.argsort(-savings, kind="stable")[: (savings > 0).sum()]:
        yield np.where(np.arange(len(picks)) == index, moved, picks)
