"""Bounds on the probability of an event of components 0, 1, ... Each gives its upper bound as pf."""

from functools import cache

import numpy as np
from scipy.special import ndtr

from .diagram import Literals, cut_sets, event_vector, joint_states
from .events import Component, Event, Not, all_of, fold, walk
from .linear import LinearSystem, NotApplicable, SystemProbability, correlation, density
from .model import Array
from .msr import make_plan
from .orthant import bivariate, given

MAX_LP_COMPONENTS = 13
MAX_SUMMED_CUT_SETS = 1000
MAX_PAIRED_CUT_SETS = 45
_SLACK = 1e-6  # the pair probabilities' relative error, which could make a singular program infeasible


def _bounded(low: float, high: float, gradient: Array, method: str) -> SystemProbability:
    if high >= 1:
        high, gradient = 1.0, np.zeros_like(gradient)
    return SystemProbability(
        float(high), gradient, method=method, bounds=(float(np.clip(low, 0, high)), float(high))
    )


def first_order_bounds(event: Event, beta: Array, alpha: Array) -> SystemProbability:
    """Bounds from the components' own probabilities, gate by gate.

    In general they are those of Boole, Fréchet and Rüger. Where no correlation is negative and there is
    no `not`, failures attract each other, so independence bounds a series from above and a parallel
    system from below.
    """
    attract = correlation(alpha).min() >= -1e-12 and not any(isinstance(part, Not) for part in walk(event))

    def combine(part: Event, inner: list[tuple[float, float, Array]]) -> tuple[float, float, Array]:
        if isinstance(part, Component):
            p = float(ndtr(-beta[part.index]))
            return p, p, -density(beta[part.index]) * (np.arange(len(beta)) == part.index)
        if isinstance(part, Not):
            p = float(ndtr(beta[part.event.index])) if isinstance(part.event, Component) else np.nan
            return p, p, -inner[0][2]
        lows, highs, slopes = (np.array(column) for column in zip(*inner, strict=True))
        n, k = len(inner), part.k
        # Without its j likeliest parts, k - j of the rest must occur; and likewise for the complement.
        order = np.argsort(highs, kind="stable")
        uppers = np.cumsum(highs[order])[n - k :] / np.arange(1, k + 1)
        taken = int(uppers.argmin()) + 1
        high, slope = uppers[taken - 1], slopes[order[: n - k + taken]].sum(axis=0) / taken
        low = max(0.0, ((np.cumsum(np.sort(lows)[::-1])[k - 1 :] - (k - 1)) / np.arange(1, n - k + 2)).max())
        if attract and k == n:
            low = max(low, lows.prod())
        if attract and k == 1 and highs.max() < 1:
            logs = np.log1p(-highs)
            high, slope = -np.expm1(logs.sum()), np.exp(logs.sum() - logs) @ slopes
        return low, min(high, 1.0), slope * (high < 1)

    return _bounded(*fold(event, combine), "first-order-bound")


def _intersection(literals: Literals, beta: Array, alpha: Array) -> tuple[float, Array]:
    """The probability of a cut set, and its gradient."""
    rows, fails = np.array(literals).T
    signs, gradient = 2.0 * fails - 1, np.zeros(len(beta))
    b, a = signs * beta[rows], signs[:, None] * alpha[rows]
    if len(rows) == 1:
        pf, slopes = float(ndtr(-b[0])), -density(b)
    elif len(rows) == 2:
        pf, slopes = float(bivariate(b[0], b[1], a[0] @ a[1])), -density(b) * given(b, b[::-1], a[0] @ a[1])
    else:
        parts = (Component(row, "") for row in range(len(rows)))
        plan, found = make_plan(all_of(*parts), LinearSystem(range(len(rows)), b, a))
        pf, slopes = (result := plan.probability(found)).pf, result.gradient
    np.add.at(gradient, rows, signs * slopes)
    return pf, gradient


def cut_set_sum(event: Event, beta: Array, alpha: Array) -> SystemProbability:
    """The sum of the cut sets' probabilities; the largest of them is the lower bound."""
    parts = [_intersection(cut, beta, alpha) for cut in cut_sets(event, MAX_SUMMED_CUT_SETS)]
    each = [0.0] + [pf for pf, _ in parts]
    return _bounded(max(each), sum(each), sum((slopes for _, slopes in parts), 0 * beta), "cut-set-sum")


def ditlevsen_bounds(event: Event, beta: Array, alpha: Array) -> SystemProbability:
    """Ditlevsen's bounds on the union of the cut sets, the likeliest first.

    sum max(0, P_i - sum_(j<i) P_ij)  <=  pf  <=  sum (P_i - max_(j<i) P_ij)
    """
    cuts = cut_sets(event)
    if not (series := all(len(cut) == 1 for cut in cuts)) and len(cuts) > MAX_PAIRED_CUT_SETS:
        raise NotApplicable(
            f"Ditlevsen's bounds need every pair of the event's {len(cuts):,} cut sets, and the limit is "
            f"{MAX_PAIRED_CUT_SETS} cut sets unless the event is a series system"
        )
    both = cache(lambda literals: _intersection(literals, beta, alpha))  # many pairs have the same union
    singles = sorted(((*both(cut), cut) for cut in cuts), key=lambda one: -one[0])
    rows, fails = np.array([cut[0] for *_, cut in singles], int).reshape(-1, 2).T
    signs = 2.0 * fails - 1
    b, a = signs * beta[rows], signs[:, None] * alpha[rows]
    low, high, gradient = 0.0, 0.0, np.zeros(len(beta))
    for i, (pf, slopes, cut) in enumerate(singles):
        unions = [tuple(sorted({*cut, *earlier})) for *_, earlier in singles[:i]]
        if series:
            pairs = bivariate(b[i], b[:i], a[:i] @ a[i])
        else:
            pairs = np.array([both(union)[0] for union in unions])
        low, high, gradient = low + max(0.0, pf - pairs.sum()), high + pf, gradient + slopes
        if i:
            high -= pairs.max()
            gradient -= both(unions[pairs.argmax()])[1]
    return _bounded(low, high, gradient, "ditlevsen")


def lp_bounds(event: Event, beta: Array, alpha: Array) -> SystemProbability:
    """The narrowest bounds that the probabilities of components and of pairs allow (Song and Der Kiureghian).

    The unknowns are the probabilities p of the joint states, and c . p is minimised and maximised.
    Each is measured in units of its own largest possible value, so that the solver's absolute
    tolerance does not swallow a small probability.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, vstack

    m = len(beta)
    if m > MAX_LP_COMPONENTS:
        raise NotApplicable(
            f"the linear program for {m} significant components has 2^{m} unknowns, and the limit is "
            f"2^{MAX_LP_COMPONENTS}; ditlevsen and msr take larger systems"
        )
    rare = joint_states(m) == (beta >= 0)
    i, j = np.triu_indices(m)
    known = [
        _intersection(tuple({(a, beta[a] >= 0), (b, beta[b] >= 0)}), beta, alpha)
        for a, b in zip(i.tolist(), j.tolist(), strict=True)
    ]
    totals = np.array([1.0] + [max(pf, 1e-300) for pf, _ in known])
    members = np.vstack([np.ones(2**m, bool), (rare[:, i] & rare[:, j]).T])
    unit = np.where(members, totals[:, None], 1.0).min(axis=0)
    matrix = csr_array(members * unit / totals[:, None])
    cost = event_vector(event, range(m)) * unit
    size = max(cost.max(), 1e-300)
    limits = np.repeat([1 + _SLACK, _SLACK - 1], len(totals))
    low, high = (
        linprog(side * cost / size, vstack([matrix, -matrix]), limits, bounds=(0, 2)) for side in (1, -1)
    )
    if not (low.success and high.success):
        raise NotApplicable(f"the linear program failed: {high.message if low.success else low.message}")
    prices = -size * np.subtract(*np.split(high.ineqlin.marginals, 2)) / totals
    gradient = prices[1:] @ np.array([slopes for _, slopes in known])
    return _bounded(size * low.fun - 1e-290, -size * high.fun, gradient, "lp-bounds")


BOUNDS = {
    "first-order-bound": first_order_bounds,
    "ditlevsen": ditlevsen_bounds,
    "lp-bounds": lp_bounds,
    "cut-set-sum": cut_set_sum,
}
