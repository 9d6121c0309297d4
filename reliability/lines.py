"""Exact integration along one direction, and fixed quasi-random points across it.

Where loads are the only random variables, no component has a part of its own and conditional
probabilities are steps. Along a line the event is a union of intervals whose ends move smoothly with
beta and alpha, so its probability there is a smooth integrand of the remaining variables.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from .cubature import CHUNK, Integral, Rule
from .diagram import Diagram
from .events import AtLeast, Component, Event, Not, fold, walk
from .linear import density
from .model import Array
from .placement import find_modes, mixture_rules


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


def _stretches(along: Array, across: Array, beta: Array, z: Array) -> tuple[Array, Array, Array]:
    """On the line through each column of `z`: the planes in order, their crossings, and the mass between."""
    crossing = (beta - z.T @ across.T) / along
    order = np.argsort(crossing, axis=1)
    t = np.pad(np.take_along_axis(crossing, order, axis=1), ((0, 0), (1, 1)))
    t[:, 0], t[:, -1] = -np.inf, np.inf
    # Phi(t), less 1 for positive t: differences then keep their digits in both tails.
    positive = t > 0
    below = np.where(positive, -1.0, 1.0) * ndtr(-np.abs(t))
    return order, t[:, 1:-1], np.diff(below, axis=1) + np.diff(positive, axis=1)


def _sums(order: Array, t: Array, mass: Array, inside: Array, along: Array) -> tuple[Array, Array, Array]:
    """Each line's integrand, from the event's probability `inside` on each stretch."""
    mass = mass * inside
    before = np.cumsum(mass, axis=1)[:, :-1]
    after = np.cumsum(mass[:, ::-1], axis=1)[:, -2::-1]
    gradient, joint = np.empty_like(t), np.empty_like(t)
    np.put_along_axis(gradient, order, -np.diff(inside, axis=1) * density(t), axis=1)
    np.put_along_axis(joint, order, np.where(along[order] > 0, after, before), axis=1)
    return mass.sum(axis=1), (gradient / along).T, joint.T


def _along(event: Event, along: Array, across: Array, beta: Array, z: Array) -> tuple[Array, Array, Array]:
    """The integrand where every component is a plane that the lines cross."""
    order, t, mass = _stretches(along, across, beta, z)
    return _sums(order, t, mass, _occurs(event, order, along > 0).astype(np.int8), along)


def _along_with_lone(
    diagram: Diagram, lone: Array, along: Array, across: Array, beta: Array, z: Array
) -> tuple[Array, Array, Array]:
    """The integrand where the `lone` components enter the diagram with their own probabilities."""
    order, t, mass = _stretches(along, across, beta[~lone], z)
    fail, safe = np.empty((2, len(beta), *mass.shape))
    crossed = np.argsort(order, axis=1).T[:, :, None] < np.arange(mass.shape[1])
    fail[~lone], safe[~lone] = (failed := crossed == (along > 0)[:, None, None]), ~failed
    p, q = ndtr(-beta[lone, None]), ndtr(beta[lone, None])
    fail[lone], safe[lone] = p[:, None], q[:, None]
    rows = np.array(diagram.indices)
    inside, slopes = diagram.derivatives(fail[rows].reshape(len(rows), -1), safe[rows].reshape(len(rows), -1))
    gradient, joint = np.empty((2, len(beta), len(mass)))
    pf, gradient[~lone], joint[~lone] = _sums(order, t, mass, inside.reshape(mass.shape), along)
    slopes = np.einsum("ijk,jk->ij", slopes.reshape(fail.shape), mass)[np.argsort(rows)][lone]
    gradient[lone], joint[lone] = -density(beta[lone, None]) * slopes, p * (pf + q * slopes)
    return pf, gradient, joint


def lone_components(alpha: Array) -> Array:
    """Which components share no variable with another, such as the chance that a zone is damaged."""
    used = np.abs(alpha) > 1e-9
    return np.asarray(~used[:, used.sum(axis=0) > 1].any(axis=1))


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


def _integrand(
    event: Event, diagram: Diagram, lone: Array, along: Array, across: Array
) -> tuple[Callable[[Array, Array], tuple[Array, Array, Array]], int]:
    """The integrand as a function of beta and the points across, and the size of its work for one line."""
    along = np.where(np.abs(along) < 1e-12, 1e-12, along)  # a parallel plane is crossed far away
    if lone.any():
        width = (len(along) + 1) * (len(lone) + diagram.size) // 4
        return partial(_along_with_lone, diagram, lone, along, across), width
    gates = sum(isinstance(part, AtLeast) for part in walk(event))
    return partial(_along, event, along, across), len(along) * (2 + gates // 8)


def single_line_rule(event: Event, diagram: Diagram, alpha: Array, lone: Array) -> Rule | None:
    """The exact rule, if all components but the `lone` ones depend on one and the same direction."""
    planes = alpha[~lone]
    if not len(planes) or np.abs(along := planes @ planes[0]).min() < 1 - 1e-14:
        return None
    integrand, width = _integrand(event, diagram, lone, np.sign(along), planes[:, :0])
    if width > 20 * CHUNK:
        return None

    def integrate(beta: Array) -> Integral:
        pf, gradient, joint = integrand(beta, np.zeros((0, 1)))
        return Integral(float(pf[0]), gradient[:, 0], joint[:, 0])

    return Rule(integrate, "exact integration along the only shared direction", width)


def line_rules(
    event: Event, diagram: Diagram, beta: Array, axes: Array, lone: Array
) -> Callable[[int], Rule]:
    """Rules of any size. `axes` holds the directions of the components that are not `lone`."""
    loadings = np.zeros((len(beta), axes.shape[1]))
    loadings[~lone] = axes
    mixture, weights = find_modes(diagram, beta, loadings, lone.astype(float))
    e = _direction(axes, weights[~lone])
    basis = np.linalg.qr(np.column_stack([e, np.eye(len(e))]))[0][:, 1:]
    integrand, width = _integrand(event, diagram, lone, axes @ e, axes @ basis)
    description = "exact integration along one direction, quasi-random points across it"
    return mixture_rules(
        integrand, beta, replace(mixture, centres=basis.T @ mixture.centres), width, description
    )
