"""Exact integration along one direction, and fixed quasi-random points across it.

Where loads are the only random variables, no component has a part of its own and conditional
probabilities are steps. Along a line the event is a union of intervals whose ends move smoothly with
beta and alpha, so its probability there is a smooth integrand of the remaining variables.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr

from .cubature import Integral, Mixture, Rule, find_modes, mixture_rules
from .diagram import Diagram
from .events import AtLeast, Component, Event, Not, fold, walk
from .linear import density
from .model import Array


def _occurs(event: Event, order: Array, rising: Array) -> Array:
    """Whether `event` occurs on each stretch of each line, given the order in which planes are crossed.

    A gate counts its own components by one running sum. Only components may be negated.
    """
    lines, m = order.shape

    def count(literals: list[tuple[int, bool]]) -> Array:
        steps, first = np.zeros(m, np.int32), 0
        for index, fails in literals:
            steps[index] += 1 if rising[index] == fails else -1
            first += int(rising[index] != fails)
        counts = np.empty((lines, m + 1), np.int32)
        counts[:, 0], counts[:, 1:] = first, steps[order]
        return np.cumsum(counts, axis=1, out=counts)

    def combine(part: Event, inner: list[Array | tuple[int, bool]]) -> Array | tuple[int, bool]:
        if isinstance(part, Component):
            return part.index, True
        if isinstance(part, Not):
            return inner[0][0], False
        total = count([one for one in inner if isinstance(one, tuple)])
        for one in inner:
            if not isinstance(one, tuple):
                total += one
        return total >= part.k

    return np.asarray(fold(AtLeast(1, (event,)) if not isinstance(event, AtLeast) else event, combine))


def _along(event: Event, along: Array, across: Array, beta: Array, z: Array) -> tuple[Array, Array, Array]:
    """The probability of the event on the line through each column of `z`."""
    crossing = (beta - z.T @ across.T) / along
    order = np.argsort(crossing, axis=1)
    t = np.pad(np.take_along_axis(crossing, order, axis=1), ((0, 0), (1, 1)))
    t[:, 0], t[:, -1] = -np.inf, np.inf
    inside = _occurs(event, order, along > 0)
    # Phi(t), less 1 for positive t: differences then keep their digits in both tails.
    positive = t > 0
    below = np.where(positive, -1.0, 1.0) * ndtr(-np.abs(t))
    mass = inside * (np.diff(below, axis=1) + np.diff(positive, axis=1))
    before = np.cumsum(mass, axis=1)[:, :-1]
    after = np.cumsum(mass[:, ::-1], axis=1)[:, -2::-1]
    jump = np.diff(inside.astype(np.int8), axis=1)
    gradient, joint = np.empty_like(crossing), np.empty_like(crossing)
    np.put_along_axis(gradient, order, -jump * density(t[:, 1:-1]), axis=1)
    np.put_along_axis(joint, order, np.where(along[order] > 0, after, before), axis=1)
    return mass.sum(axis=1), (gradient / along).T, joint.T


def _direction(alpha: Array, weights: Array) -> Array:
    """The direction that crosses the planes most squarely: it maximises sum w_i log |alpha_i . e|."""
    weights = weights / max(weights.sum(), 1e-300) + 0.01 / len(weights)
    e = np.zeros(alpha.shape[1])
    for row in np.argsort(-weights, kind="stable"):
        e += weights[row] * alpha[row] * (1 if alpha[row] @ e >= 0 else -1)
    for _ in range(20):
        cosines = alpha @ (e := e / np.linalg.norm(e))
        e = e + 0.3 * (weights / np.copysign(np.maximum(np.abs(cosines), 0.05), cosines)) @ alpha
    return np.asarray(e / np.linalg.norm(e))


def _nonzero(along: Array) -> Array:
    """A plane parallel to the lines is crossed far away."""
    return np.where(np.abs(along) < 1e-12, 1e-12, along)


def single_line_rule(event: Event, alpha: Array) -> Rule:
    """The exact rule for components that all depend on one variable."""

    def integrate(beta: Array) -> Integral:
        pf, gradient, joint = _along(event, alpha[:, 0], alpha[:, 1:], beta, np.zeros((0, 1)))
        return Integral(float(pf[0]), gradient[:, 0], joint[:, 0])

    return Rule(integrate, "exact integration along the only direction")


def line_rules(event: Event, diagram: Diagram, beta: Array, alpha: Array) -> Callable[[int], Rule]:
    """Rules of any size for `event`, whose components are the rows of `alpha`."""
    mixture, weights = find_modes(diagram, beta, alpha, np.zeros(len(beta)))
    e = _direction(alpha, weights)
    basis = np.linalg.qr(np.column_stack([e, np.eye(len(e))]))[0][:, 1:]
    integrand = partial(_along, event, _nonzero(alpha @ e), alpha @ basis)
    gates = sum(isinstance(part, AtLeast) for part in walk(event))
    return mixture_rules(
        integrand,
        beta,
        Mixture(basis.T @ mixture.centres, mixture.shares),
        len(beta) * (2 + gates // 8),
        "exact integration along one direction, quasi-random points across it",
    )
