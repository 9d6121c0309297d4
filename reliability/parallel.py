"""The probability of one parallel system, and of any event from the approximations for one."""

import numpy as np
from scipy.special import ndtr, ndtri_exp

from .compounding import appearances, compound_event
from .conditioning import condition, conditional_marginals, hohenbichler
from .diagram import build_diagram
from .events import AtLeast, Component, Event, all_of, negation, walk
from .genz import cell_integral
from .linear import NotApplicable, SystemProbability, correlation, density
from .model import Array
from .orthant import bivariate, given

APPROXIMATIONS = ("scm", "scm-modified", "pcm", "hohenbichler")
MAX_COMPONENTS = 120
MAX_WORK = 40_000  # the sum of the squared sizes of the parallel systems that an event is split into


def _approximate(beta: Array, rho: Array, method: str, fails: Array | None = None) -> tuple[float, Array]:
    """The index of a parallel system, and d P / d beta."""
    if method in ("scm", "scm-modified"):
        # A failure compounded with a survival is a slab, and no half-space: like goes with like first.
        kinds = np.zeros(len(beta)) if fails is None else fails
        groups = (np.flatnonzero(kinds == kind) for kind in np.unique(kinds))
        event = all_of(*(all_of(*(Component(int(row), "") for row in rows)) for rows in groups))
        return compound_event(event, beta, rho, method == "scm-modified")
    step = {"pcm": conditional_marginals, "hohenbichler": hohenbichler}[method]
    logarithm, slopes = condition(beta, rho, step)
    return float(-ndtri_exp(logarithm)), np.exp(logarithm) * slopes


def parallel_probability(beta: Array, alpha: Array, method: str = "genz") -> tuple[float, Array]:
    """P(alpha_i . u >= beta_i for every i), and its derivatives in beta.

    This is for the many calls of a search through failure sequences: `genz` takes 1024 fixed points and
    does not refine, which is good to about 0.5 %. The other methods are those of `APPROXIMATIONS`.
    """
    if method not in ("genz", *APPROXIMATIONS):
        raise ValueError(f"unknown method {method!r}; choose from genz, {', '.join(APPROXIMATIONS)}")
    beta, alpha = np.asarray(beta, float), np.asarray(alpha, float)
    if np.isnan(beta).any():
        raise ValueError("every component needs a beta that is a number")
    gradient, rows = np.zeros(len(beta)), np.flatnonzero(ndtr(beta) > 0)
    if not len(rows) or ndtr(-beta.max()) == 0:
        return float(not len(rows)), gradient
    if method == "genz" and len(rows) == 2:
        b, rho = np.clip(beta[rows], -40, 40), alpha[rows[0]] @ alpha[rows[1]]
        gradient[rows] = -density(b) * given(b, b[::-1], rho)
        return float(bivariate(b[0], b[1], rho)), gradient
    if method == "genz":
        pf, gradient[rows] = cell_integral(beta[rows], alpha[rows])
        return pf, gradient
    index, gradient[rows] = _approximate(beta[rows], correlation(alpha[rows]), method)
    return float(ndtr(-index)), gradient


def approximate_event(event: Event, beta: Array, alpha: Array, method: str) -> SystemProbability:
    """An event of components 0, 1, ... by one of `APPROXIMATIONS`.

    Compounding follows a tree of series and parallel systems in which no component appears twice.
    Otherwise a series system is the complement of a parallel one, and any other event is a sum of
    disjoint parallel systems.
    """
    rho = correlation(alpha)
    plain = all(part.k in (1, len(part.events)) for part in walk(event) if isinstance(part, AtLeast))
    if method.startswith("scm") and plain and appearances(event) == len(beta) <= MAX_COMPONENTS:
        index, gradient = compound_event(event, beta, rho, method == "scm-modified")
        return SystemProbability(float(ndtr(-index)), gradient, method=method, survival=float(ndtr(index)))
    if (diagram := build_diagram(event)).size == 0:
        return SystemProbability(float(diagram.root), np.zeros(len(beta)), method=method)
    if (
        complement := diagram.count_paths() > 1
        and (other := build_diagram(negation(event))).count_paths() == 1
    ):
        diagram = other
    count = diagram.count_paths()
    if len(beta) > MAX_COMPONENTS or count > MAX_WORK or sum(len(p) ** 2 for p in diagram.paths()) > MAX_WORK:
        raise NotApplicable(
            f"{method} would split this event of {len(beta)} components into {count:,} parallel systems; "
            f"its limits are {MAX_COMPONENTS} components and {MAX_WORK:,} for the sum of the squared sizes"
        )
    indices, gradient = [], np.zeros(len(beta))
    for path in diagram.paths():
        rows, fails = np.array(path).T
        signs = 2.0 * fails - 1
        index, slopes = _approximate(
            signs * beta[rows], np.outer(signs, signs) * rho[np.ix_(rows, rows)], method, fails
        )
        indices.append(index)
        gradient[rows] += signs * slopes
    inside = min(float(ndtr(-np.array(indices)).sum()), 1.0)
    outside = float(ndtr(indices[0])) if count == 1 else 1 - inside
    if complement:
        return SystemProbability(outside, -gradient, method=method, survival=inside)
    return SystemProbability(inside, gradient, method=method, survival=outside)
